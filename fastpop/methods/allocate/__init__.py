"""Persons into households and dwellings (Husby et al. 2018, section 3.2)."""

from collections.abc import Mapping, Sequence

import numpy as np

from fastpop.methods.allocate.allocation import Allocation
from fastpop.methods.allocate.encoding import encode_members, head_keys
from fastpop.methods.job import Plan
from fastpop.methods.zoned import KeptRows
from fastpop.tables.conditions import Evaluator
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.table import row_name
from fastpop.tables.zones import Zones


def allocate(
    *,
    households: TableSource,
    persons: TableSource,
    members: Mapping[str, Mapping[str, str]],
    head: Sequence[Sequence[str]] = (),
    zone: str | None = None,
    adult: str | None = None,
    seed: int | None = None,
    workers: int | None = None,
) -> Plan:
    """Put every person in a household of their zone, changing the households' make-up as little as possible.

    Parameters
    ----------
    households, persons : DataFrame, file name or project file
    members : mapping
        For each person column, its categories or bands, each with the household column that counts such members,
        head aside.
    head : list of pairs
        A person column and the household column that describes the head. The last pair is dropped first.
    zone : str
        The zone column of both tables. Without it they are one zone.
    adult : str
        A condition on persons. Others head a household only when no adult is free.

    The result's ``tables`` also has ``zones`` and ``make_up``, which hold the paper's validation.
    """
    inputs, text = Inputs(), [zone] if zone else []
    findings = inputs.findings
    homes = inputs.load(households, "households", text=text, labels=["household_id"])
    people = inputs.load(persons, "persons", text=text, labels=["person_id"])
    inputs.release()
    with findings.catching():
        zones = Zones(zone, [homes, people])
        kept = (
            KeptRows(homes, zones, "household_id", ["size"]),
            KeptRows(people, zones, "person_id", ["household_id", "role"]),
        )
    with findings.catching():
        keys = head_keys(homes, people, head, findings)
    with findings.catching():
        grown = np.ones(len(people), bool)
        if adult is not None:
            grown, unknown = Evaluator(people).matches(adult, "adult")
            findings.warn_each(
                f"{people.name} has persons with a missing value, who do not count as adult", "", unknown, row_name
            )
    encoded = encode_members(homes, people, members, findings)
    return Plan("allocate", Allocation(zones, *kept, keys, grown, encoded), inputs, seed, workers)
