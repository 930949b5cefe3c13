"""Links persons to their households."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fastpop.arrays import Codes
from fastpop.errors import refuse_each
from fastpop.tables.labels.encoding import Labels, repeats
from fastpop.tables.table import Table


def link_persons(households: Table, persons: Table, household_id: str) -> Codes:
    """Return the row of each person's household."""
    codes, labels = persons.labels(household_id)
    found = households.identifiers(household_id).find(labels)
    problem = f"{persons.name} has persons whose {household_id} is not in {households.name}"
    refuse_each(problem, "Add the households, or remove the persons.", found < 0, labels.__getitem__)
    return found[codes]


def households_of(persons: Table, household_id: str, required: Iterable[str | None]) -> Table:
    """Return the households of a flat file, with the columns in which each one's persons agree.

    The ``required`` columns must be among those.
    """
    household_of, labels = persons.labels(household_id)
    firsts = np.flatnonzero(~repeats(household_of))
    needed = [persons.header(name) for name in required if name is not None]
    shared = []
    for header in persons.frame.columns:
        codes = Labels.encode(persons.frame[header])[0]
        differs = np.bincount(household_of, codes != codes[firsts][household_of], len(labels))
        if header in needed:
            refuse_each(
                f"In {persons.name}, households are copied whole, but their persons differ in {header!r}",
                "Give a column that holds for the whole household, or remove household_id to copy persons one by one.",
                differs,
                labels.__getitem__,
            )
        if not differs.any():
            shared.append(header)
    return replace(persons, frame=persons.frame[shared].iloc[firsts], name=f"the households of {persons.name}")
