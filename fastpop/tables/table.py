"""An input table that knows its name, so that every complaint about it can say where."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Floats, Ints, plain
from fastpop.errors import InputError, nearest, refuse_each
from fastpop.tables.bands import Bands
from fastpop.tables.labels import Labels, encode_sorted, recode, repeats


def fold(name: object) -> str:
    """Return a header as it is compared: without letter case or padding, and with accents composed."""
    return unicodedata.normalize("NFC", " ".join(str(name).split())).casefold()


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    name: str
    totals_stated: bool = False  # the user has said which rows are totals

    def __len__(self) -> int:
        return len(self.frame)

    def only(self, kept: Array, after: str) -> "Table":
        """Keep the marked rows. Messages count the rows that are left, so the name says so."""
        if kept.all():
            return self
        is_renumbered = not kept[: np.count_nonzero(kept)].all() and not self.name.endswith(")")
        name = f"{self.name} ({after})" if is_renumbered else self.name
        return replace(self, frame=self.frame[kept].reset_index(drop=True), name=name)

    def find(self, name: str) -> str | None:
        """Return the header that ``name`` means: itself, or the only one that differs in case or padding."""
        if name in self.frame.columns:
            return name
        alike = [header for header in self.frame.columns if fold(header) == fold(name)]
        return alike[0] if len(alike) == 1 else None

    def column(self, name: str) -> pd.Series:
        return self.frame[self.header(name)]

    def header(self, name: str) -> str:
        header = self.find(name)
        if header is None:
            raise InputError(f"{self.name} has no column {name!r}. {nearest(name, self.frame.columns)}")
        return header

    def others(self, known: Sequence[str]) -> list[str]:
        """Return the headers that none of the ``known`` names means."""
        taken = {self.find(name) for name in known}
        return [header for header in self.frame.columns if header not in taken]

    def labels(self, name: str, *, sort: bool = False) -> tuple[Codes, Labels]:
        """Encode a column of identifiers or categories, in which no value may be missing."""
        codes, labels = (encode_sorted if sort else Labels.encode)(self.column(name))
        refuse_each(f"{self.name}, column {name!r}, has no value in", "Fill it in.", codes < 0, row_name)
        return codes, labels

    def identifiers(self, name: str) -> Labels:
        """Return a column in which every row has its own value."""
        codes, labels = self.labels(name)
        if len(labels) < len(codes):
            problem = f"{self.name}, column {name!r}, repeats an identifier"
            refuse_each(
                problem, "Give each row its own.", repeats(codes), lambda i: f"{labels[codes[i]]} in {row_name(i)}"
            )
        return labels

    def require_unique(self, name: str) -> None:
        column = self.column(name)
        if column.dtype not in (np.int32, np.int64) or not pd.Index(column).is_unique:
            self.identifiers(name)

    def bands(self, name: str) -> tuple[Codes, Bands]:
        codes, labels = self.labels(name)
        bands = Bands.parse(labels.text.to_pylist(), f"{self.name}, column {name!r}")
        return recode(codes, bands.ranks), bands

    def numbers(self, name: str) -> Floats:
        """Return a column as numbers, with NaN where a value is missing."""
        column = self.column(name)
        if column.dtype.kind in "biuf":
            return plain(column.to_numpy(np.float64, na_value=np.nan), np.float64)
        codes, labels = Labels.encode(column)
        values = np.append(labels.numbers, np.nan)[codes]
        problem = f"{self.name}, column {name!r}, must hold numbers, but has"
        unreadable = np.isnan(values) & (codes >= 0)
        refuse_each(problem, "Correct it.", unreadable, lambda i: f"{labels[codes[i]]!r} in {row_name(i)}")
        return values

    def counts(self, name: str, *, allow_missing: bool = False) -> Floats:
        """Return a column of counts or weights, which must be finite and not negative."""
        values = self.numbers(name)
        bad = (values < 0) | np.isinf(values) | (np.isnan(values) & (not allow_missing))
        refuse_each(
            f"{self.name}, column {name!r}, must hold finite numbers of 0 or more, but has",
            "Correct it.",
            bad,
            lambda i: f"{'no value' if np.isnan(values[i]) else f'{values[i]:g}'} in {row_name(i)}",
        )
        return values

    def whole_counts(self, name: str, most: int = 2**15 - 1) -> Ints:
        values = self.counts(name)
        problem = f"{self.name}, column {name!r}, must hold whole numbers up to {most:,}, but has"
        bad = (values != np.floor(values)) | (values > most)
        refuse_each(problem, "Correct it.", bad, lambda i: f"{values[i]:g} in {row_name(i)}")
        return values.astype(np.int64)


def with_named_index(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A named index is data: users often keep the zone or the identifier there."""
    if frame.columns.nlevels > 1:
        raise InputError(f"The columns of {name} have {frame.columns.nlevels} levels. Give each column one name.")
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"There are two columns called {twice!r} in {name}. Rename one.")
    named = [own for own in frame.index.names if own is not None and own not in frame.columns]
    if len(set(named)) < len(named):
        raise InputError(f"Two levels of the index of {name} have one name. Rename one.")
    return frame.reset_index(named) if named else frame


def row_name(position: int) -> str:
    """Rows are counted from 1, below the header."""
    return f"row {position + 1}"
