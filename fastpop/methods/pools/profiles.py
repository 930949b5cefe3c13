"""The distinct persons of a table, so that conditions and tables are looked up once for all who are alike."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from fastpop.arrays import Codes, first_of
from fastpop.errors import InputError
from fastpop.kernels.households.seats import AGES
from fastpop.tables.labels.band_labels import band, read_bands
from fastpop.tables.labels.bands import has_ranges
from fastpop.tables.labels.encoding import Labels, encode_sorted
from fastpop.tables.table import Table


class Profiles:
    """Attributes
    ----------
    of : each row's profile. Profiles are sorted, so that they do not depend on the order of the rows.
    rows : a row that has each profile.
    youngest, oldest, tapers : the ages that a profile allows, and whether its band is open.
    """

    def __init__(self, table: Table, names: Iterable[str], max_age: int) -> None:
        self.table = table
        headers = dict.fromkeys([*map(table.header, names), *filter(None, map(table.find, ("sex", "age")))])
        columns = {header: encode_sorted(table.frame[header]) for header in headers}
        key = np.zeros(len(table), np.int64)
        span = 1
        for codes, labels in columns.values():
            if span * (len(labels) + 1) >= 2**62:
                key = pd.factorize(key, sort=True)[0]
                span = len(table)
            key = key * (len(labels) + 1) + codes + 1
            span = span * (len(labels) + 1)
        of, distinct = pd.factorize(key, sort=True)
        self.of = of.astype(np.int32)
        self.rows = np.empty(len(distinct), np.int64)
        self.rows[of] = np.arange(len(table))
        self._columns = {header: (codes[self.rows], labels) for header, (codes, labels) in columns.items()}
        self.sex = self.column("sex")[0].astype(np.int32) if table.find("sex") else np.zeros(len(self), np.int32)
        self._read_ages(max_age)

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, name: str) -> tuple[Codes, Labels]:
        """Return each profile's code (-1 where missing), and the labels."""
        return self._columns[self.table.header(name)]

    def _read_ages(self, max_age: int) -> None:
        codes, labels = self.column("age") if self.table.find("age") else (np.full(len(self), -1), Labels.of([]))
        where = f"{self.table.name}, column 'age'"
        self.banded = has_ranges(labels)
        read_bands(
            [text for text, value in zip(labels.text.to_pylist(), labels.numbers, strict=True) if np.isnan(value)],
            where,
        )
        ends = [
            band(text, where) if np.isnan(value) else (value // 1, value // 1)
            for text, value in zip(labels.text.to_pylist(), labels.numbers, strict=True)
        ]
        lows, highs = np.array([*ends, (0, AGES - 1)], float).T
        lows[lows == -np.inf] = 0
        self.has_age = codes >= 0
        self.tapers = (highs == np.inf)[codes]
        highs = np.where(highs == np.inf, np.maximum(max_age, lows + 4), highs)
        if (code := first_of(np.flatnonzero((lows < 0) | (highs >= AGES)))) is not None:
            raise InputError(f"{where}, has {labels[code]}. Ages lie from 0 to {AGES - 1}; leave an unknown one empty.")
        self.youngest = lows[codes].astype(np.int32)
        self.oldest = highs[codes].astype(np.int32)
