"""Identifiers for a model that takes only distinct whole numbers."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastpop.arrays import Ints
from fastpop.errors import Findings
from fastpop.population.roster import Chunk, Roster
from fastpop.tables.output import new_ids

KEYS = {"households": "household_id", "persons": "person_id"}


class Identifiers(NamedTuple):
    """By table and column."""

    keys: dict[str, dict[str, Ints]]
    replaced: dict[str, dict[str, pa.ChunkedArray]]  # the old identifiers, where they are not the keys


class Numbering:
    """Identifiers that are such numbers stay. Others are replaced by 1, 2, ..., and kept in a further column."""

    def __init__(self, source: Roster, findings: Findings) -> None:
        self.source = source
        columns = {"households": source.household_ids["households"], "persons": source.person_id}
        self._next = {unit: 1 for unit, name in columns.items() if name and not _are_fit(source, unit, name)}
        for unit in self._next:
            findings.warn(
                f"The {unit}' {columns[unit]} is not a distinct whole number, which ActivitySim needs, so they are "
                f"numbered from 1",
                f"The column source_{KEYS[unit]} has the old identifiers.",
            )

    def kept_columns(self, unit: str) -> list[str]:
        return [f"source_{KEYS[unit]}"] if unit in self._next else []

    def identifiers(self, chunk: Chunk) -> Identifiers:
        """Chunks must come in order."""
        given = {"households": chunk.households[self.source.household_ids["households"]], "persons": chunk.person_ids}
        keys = {unit: {KEYS[unit]: self._keys(unit, ids)} for unit, ids in given.items()}
        keys["persons"]["household_id"] = keys["households"]["household_id"].take(chunk.household_of)
        return Identifiers(keys, {unit: dict.fromkeys(self.kept_columns(unit), ids) for unit, ids in given.items()})

    def _keys(self, unit: str, ids: pa.ChunkedArray) -> Ints:
        if unit not in self._next:
            return np.asarray(ids.cast(pa.int64()))
        self._next[unit] += len(ids)
        return new_ids(self._next[unit] - len(ids), len(ids))


def _are_fit(source: Roster, unit: str, name: str) -> bool:
    """Identifiers that rise, as fastpop's own do, are known to be distinct without being held."""
    last = np.zeros(0, np.int64)
    is_rising = True
    for column in source.column(unit, name):
        try:
            ids = column.cast(pa.int64())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return False
        if ids.null_count:
            return False
        following = np.append(last, ids.to_numpy())
        is_rising = is_rising and bool((following[1:] > following[:-1]).all())
        last = following[-1:]
    if is_rising:
        return True
    every = np.concatenate([np.asarray(column.cast(pa.int64())) for column in source.column(unit, name)])
    return len(np.unique(every)) == len(every)
