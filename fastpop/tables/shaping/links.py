"""Links persons to their households."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from fastpop.arrays import Codes
from fastpop.errors import refuse_each
from fastpop.tables.labels.encoding import Labels, recode, repeats
from fastpop.tables.readings import as_toml, named
from fastpop.tables.table import Table, fold

LEAST_CROWD = 30  # persons: no family is so large
CROWD_GAP = 5  # times the next size. Institutions come in all sizes, and so leave no such gap


def link_persons(households: Table, persons: Table, household_id: str, *, may_lack: bool = False) -> Codes:
    """Return the row of each person's household. If they ``may_lack`` one, as some methods leave them, that is -1."""
    found = _link_alike(households.column(household_id), persons.column(household_id))
    if found is None:
        codes, labels = persons.references(household_id, allow_missing=may_lack)
        rows = households.identifiers(household_id).find(labels)
        problem = f"{persons.name} has persons whose {household_id} is not in {households.name}"
        refuse_each(problem, "Add the households, or remove the persons.", rows < 0, labels.__getitem__)
        found = recode(codes, rows)
    return _with_guard(persons, household_id, found)


def _with_guard(persons: Table, household_id: str, household_of: Codes) -> Codes:
    """Doubt a few households that are many times as large as any other: those in no household may share a code."""
    sizes = np.bincount(household_of + 1)[1:]
    largest = np.argsort(-sizes)[: len(sizes) // 100 + 2] if sizes.max(initial=0) >= LEAST_CROWD else sizes[:0]
    (gaps,) = np.nonzero(sizes[largest[:-1]] >= np.maximum(CROWD_GAP * sizes[largest[1:]], LEAST_CROWD))
    if len(gaps) and persons.stated.missing is not None and fold(household_id) not in persons.stated.missing:
        present, firsts = np.unique(household_of, return_index=True)
        rows = firsts[np.searchsorted(present, largest[: gaps[-1] + 1])]
        codes = persons.column(household_id).iloc[rows].tolist()
        answers = {
            "that is a code for no household": f"give the table where = {as_toml(f'`{household_id}` not in {codes}')}",
            "they do live together": f"give it missing = {as_toml({household_id: []})}",
        }
        persons.reading.doubt(f"{sizes.max():,} persons have the {household_id} {named(codes)}", answers)
    return household_of


def _link_alike(identifiers: pd.Series, of_persons: pd.Series) -> Codes | None:
    """One look-up serves where both tables spell the identifiers alike and nothing is amiss. Otherwise return None."""
    is_plain = identifiers.dtype.kind in "iu" or isinstance(identifiers.dtype, pd.StringDtype)
    if not is_plain or identifiers.dtype != of_persons.dtype or identifiers.hasnans or of_persons.hasnans:
        return None
    values = of_persons.array
    starts = np.flatnonzero(np.append(len(values) > 0, np.asarray(values[1:] != values[:-1], bool)))
    codes, labels = Labels.encode(pd.concat([identifiers, of_persons.take(starts)], ignore_index=True))
    if len(labels) != len(identifiers) or not np.array_equal(codes[: len(labels)], np.arange(len(labels))):
        return None
    return np.repeat(codes[len(labels) :], np.diff(starts, append=len(values)))


def households_of(persons: Table, household_id: str, required: Iterable[str | None]) -> Table:
    """Return the households of a flat file, with the columns in which each one's persons agree.

    The ``required`` columns must be among those.
    """
    household_of, labels = persons.references(household_id)
    _with_guard(persons, household_id, household_of)
    is_first = ~repeats(household_of)
    firsts = np.flatnonzero(is_first)
    needed = [persons.header(name) for name in required if name is not None]
    shared = []
    for header in persons.headers:
        codes = Labels.encode(persons.column(header))[0]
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
    households = persons.without(persons.others(shared)).with_rows(is_first)
    return replace(households, name=f"the households of {persons.name}")
