"""Identifiers for a model that takes only distinct whole numbers."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array
from fastpop.errors import Findings
from fastpop.output.source import Chunk, Source
from fastpop.tables.output import new_ids, to_frame

KEYS = {"households": "household_id", "persons": "person_id"}
Columns = dict[str, Array | pd.Series]


class Identifiers(NamedTuple):
    households: Columns
    persons: Columns


class Numbering:
    """Identifiers that are such numbers stay. Others are replaced by 1, 2, ..., and kept in a further column."""

    def __init__(self, source: Source, findings: Findings) -> None:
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
        households = self._identify("households", chunk.households[self.source.household_ids["households"]])
        persons = self._identify("persons", chunk.person_ids)
        return Identifiers(households, persons | {"household_id": households["household_id"][chunk.household_of]})

    def frames(self, chunk: Chunk, identifiers: Identifiers) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the households and persons with their identifiers."""
        households, persons = (to_frame(table).reset_index(drop=True) for table in (chunk.households, chunk.persons))
        if not len(persons):
            persons = pd.DataFrame(columns=self.source.columns["persons"], dtype=float)
        return households.assign(**identifiers.households), persons.assign(**identifiers.persons)

    def _identify(self, unit: str, ids: pa.Array | pa.ChunkedArray) -> Columns:
        if unit not in self._next:
            return {KEYS[unit]: np.asarray(ids.cast(pa.int64()))}
        self._next[unit] += len(ids)
        return {f"source_{KEYS[unit]}": ids.to_pandas(), KEYS[unit]: new_ids(self._next[unit] - len(ids), len(ids))}


def _are_fit(source: Source, unit: str, name: str) -> bool:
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
        following = np.append(last, ids)
        is_rising = is_rising and bool((np.diff(following) > 0).all())
        last = following[-1:]
    if is_rising:
        return True
    every = np.concatenate([np.asarray(column.cast(pa.int64())) for column in source.column(unit, name)])
    return len(np.unique(every)) == len(every)
