"""The arguments of allocate, and their preparation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fastpop.arrays import Flags
from fastpop.errors import Findings
from fastpop.methods.allocate.allocation import Allocation
from fastpop.methods.allocate.encoding import encode_members
from fastpop.methods.job import CommonArguments
from fastpop.methods.zoned import KeptRows
from fastpop.tables.counting.matching import match_keys, read_pairs
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.table import Table, row_name


@dataclass(frozen=True, kw_only=True)
class Arguments(CommonArguments):
    """See :func:`fastpop.allocate`."""

    households: TableSource
    persons: TableSource
    members: Mapping[str, Mapping[str, str]]
    head: Sequence[Sequence[str]] = ()
    zone: str | None = None
    adult: str | None = None


def prepare(given: Arguments, inputs: Inputs) -> Allocation:
    findings = inputs.findings
    text = [given.zone] if given.zone else []
    households = inputs.load_records(given.households, "households", Wanted(text, labels=["household_id"]))
    persons = inputs.load_records(given.persons, "persons", Wanted(text, labels=["person_id"]))
    inputs.release()
    with findings.catching():
        zones = Level.gather(given.zone, [households, persons])
        kept_households = KeptRows(households, zones, "household_id", ["size"])
        kept_persons = KeptRows(persons, zones, "person_id", ["household_id", "role"])
    with findings.catching():
        pairs = [
            (of_household, theirs) for theirs, of_household in read_pairs(given.head, "head", "person", "household")
        ]
        keys = match_keys(households, persons, pairs, "heads", findings)
    with findings.catching():
        is_adult = _adults(persons, given.adult, findings)
    members = encode_members(households, persons, given.members, findings)
    return Allocation(zones, kept_households, kept_persons, keys, is_adult, members)


def _adults(persons: Table, condition: str | None, findings: Findings) -> Flags:
    if condition is None:
        return np.ones(len(persons), bool)
    is_adult, unknown = Evaluator(persons, findings).matches(condition, "adult")
    problem = f"{persons.name} has persons with a missing value, who do not count as adult"
    findings.warn_each(problem, "", unknown, row_name)
    return is_adult
