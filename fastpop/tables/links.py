"""Links persons to their households."""

from fastpop.arrays import Codes
from fastpop.errors import refuse_each
from fastpop.tables.table import Table


def link_persons(households: Table, persons: Table, household_id: str) -> Codes:
    """Return the row of each person's household."""
    codes, labels = persons.labels(household_id)
    found = households.identifiers(household_id).find(labels)
    problem = f"{persons.name} has persons whose {household_id} is not in {households.name}"
    refuse_each(problem, "Add the households, or remove the persons.", found < 0, labels.__getitem__)
    return found[codes]
