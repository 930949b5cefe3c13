"""An input table that knows its name, so that every complaint about it can say where."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Floats, Ints, plain
from fastpop.errors import InputError, nearest, refuse_each
from fastpop.tables.labels.bands import Bands, note_bands
from fastpop.tables.labels.encoding import Labels, encode_sorted, recode, repeats
from fastpop.tables.narrowing import Narrow
from fastpop.tables.readings import Reading, as_toml

# What the US Census Bureau writes for an estimate or a margin of error that it does not give.
CENSUS_CODES = (-999_999_999, -888_888_888, -666_666_666, -555_555_555, -333_333_333, -222_222_222)
PERCENTAGE = r"^([+-]?\d+)(?:[.,](\d+))?[\s\xa0]*%$"


def fold(name: object) -> str:
    """Return a header as it is compared: without letter case or padding, and with accents composed."""
    return unicodedata.normalize("NFC", " ".join(str(name).split())).casefold()


def find_header(name: str, headers: Collection[str]) -> str | None:
    """Return the header that ``name`` means: itself, or the only one that differs in case or padding."""
    if name in headers:
        return name
    alike = [header for header in headers if fold(header) == fold(name)]
    return alike[0] if len(alike) == 1 else None


def require_header(name: str, headers: Collection[str], table: str) -> str:
    header = find_header(name, headers)
    if header is None:
        raise InputError(f"{table} has no column {name!r}. {nearest(name, headers)}")
    return header


class Stated(NamedTuple):
    """What the user has said of a table, and so is not to be guessed. Columns are named as ``fold`` gives them."""

    totals: bool = False  # which rows are totals
    summed: frozenset[str] = frozenset()  # the columns whose rows may be added together
    adds_repeats: bool = False  # and so may rows that no column tells apart
    missing: frozenset[str] | None = frozenset()  # the columns whose marks for no value are known; None for all


class Geometry(NamedTuple):
    column: str
    crs: str | None  # the reference system, as "EPSG:25832" where it has such a code
    described: dict[str, Any]  # as GeoParquet describes the column, beside its encoding


@dataclass(frozen=True)
class Table:
    """Attributes
    ----------
    unsure_marks : an example from each column of a text file whose decimal mark could also mark thousands.
    geometry : what its file says of its geometry, if it has one.
    """

    frame: pd.DataFrame
    name: str
    reading: Reading = field(default_factory=Reading)
    stated: Stated = field(default_factory=Stated)
    unsure_marks: Mapping[str, str] = field(default_factory=dict)
    geometry: Geometry | None = None

    def __len__(self) -> int:
        return len(self.frame)

    def only(self, kept: Array, reason: str) -> "Table":
        """Keep the marked rows. Messages count the rows that are left, so the name says why some are gone."""
        if kept.all():
            return self
        rows = int(np.count_nonzero(kept))
        self.reading.leave_out(len(kept) - rows, reason)
        self.reading.rows = rows
        is_renumbered = not kept[:rows].all() and not self.name.endswith(")")
        name = f"{self.name} (less the rows {reason})" if is_renumbered else self.name
        return replace(self.with_rows(kept), name=name)

    # A table on a shelf has no columns in its frame, and overrides the next six. Code that may meet one uses these.

    @property
    def headers(self) -> list[str]:
        return list(self.frame.columns.to_numpy(object))  # which is many times as quick as iterating over the index

    def narrow(self, header: str) -> Narrow:
        return Narrow(self.frame[header])

    def with_column(self, header: str, column: pd.Series) -> Self:
        frame = self.frame.copy(deep=False)
        frame[header] = column
        return replace(self, frame=frame)

    def without(self, headers: Iterable[str]) -> Self:
        return replace(self, frame=self.frame.drop(columns=list(headers)))

    def with_headers(self, headers: Sequence[str]) -> Self:
        return replace(self, frame=self.frame.set_axis(list(headers), axis=1))

    def with_rows(self, kept: Array) -> Self:
        return replace(self, frame=self.frame[kept].reset_index(drop=True))

    def find(self, name: str) -> str | None:
        return find_header(name, self.headers)

    def column(self, name: str) -> pd.Series:
        return self.narrow(self.header(name)).widened()

    def header(self, name: str) -> str:
        return require_header(name, self.headers, self.name)

    def others(self, known: Sequence[str]) -> list[str]:
        """Return the headers that none of the ``known`` names means."""
        taken = {self.find(name) for name in known}
        return [header for header in self.headers if header not in taken]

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
        note_bands(self.reading, name, labels)
        return recode(codes, bands.ranks), bands

    def is_in_percent(self, name: str) -> bool:
        column = self.column(name)
        if column.dtype.kind in "biuf":
            return False
        return bool(pc.any(pc.match_substring_regex(Labels.encode(column)[1].text, PERCENTAGE)).as_py())

    def numbers(self, name: str) -> Floats:
        """Return a column as numbers, with NaN where a value is missing. 60% is 0.6."""
        column = self.column(name)
        if column.dtype.kind in "biuf":
            return plain(column.to_numpy(np.float64, na_value=np.nan), np.float64)
        codes, labels = Labels.encode(column)
        numbers = labels.numbers
        if np.isnan(numbers).any():
            hundredths = pc.replace_substring_regex(labels.text, PERCENTAGE, r"\1.\2e-2")
            numbers = np.where(np.isnan(numbers), Labels(hundredths).numbers, numbers)
        values = np.append(numbers, np.nan)[codes]
        unreadable = np.isnan(values) & (codes >= 0)
        refuse_each(
            f"{self.name}, column {name!r}, must hold numbers, but has",
            self._advice_on(labels[codes[unreadable.argmax()]]) if unreadable.any() else "",
            unreadable,
            lambda i: f"{labels[codes[i]]!r} in {row_name(i)}",
        )
        return values

    def figures(self, name: str) -> Floats:
        """As ``numbers``, for a published table, in which the Census Bureau's codes stand for no value."""
        values = self.numbers(name)
        if not (values <= max(CENSUS_CODES)).any():
            return values
        is_code = np.isin(values, CENSUS_CODES)
        if codes := [f"{code:.0f}" for code in np.unique(values[is_code])]:
            what = f"column {name!r} has {' and '.join(codes)}, which is read as the Census Bureau's code for no value"
            self.reading.guess(what, f"missing = {as_toml(codes)}")
        return np.where(is_code, np.nan, values)

    def counts(self, name: str, *, allow_missing: bool = False, shares: bool = False, signed: bool = False) -> Floats:
        """Return a column of counts or weights, which must be finite and not negative.

        Only ``shares`` may be written as percentages, and only ``signed`` figures may be below 0.
        """
        values = self.figures(name) if allow_missing else self.numbers(name)
        if not shares and self.is_in_percent(name):
            raise InputError(
                f"{self.name}, column {name!r}, has percentages where counts are needed. "
                "Give counts, or let a control use the table as shares, with rescale = true."
            )
        bad = ((values < 0) & (not signed)) | np.isinf(values) | (np.isnan(values) & (not allow_missing))
        first = values[bad.argmax()] if bad.any() else 0
        refuse_each(
            f"{self.name}, column {name!r}, must hold finite numbers{'' if signed else ' of 0 or more'}, but has",
            self._advice_on(f"{first:.15g}") if allow_missing and first < 0 else "Correct it.",
            bad,
            lambda i: f"{'no value' if np.isnan(values[i]) else f'{values[i]:.15g}'} in {row_name(i)}",
        )
        return values

    @staticmethod
    def _advice_on(mark: str) -> str:
        return f"Correct it, or if it stands for no value, give the table missing = {as_toml([mark])}."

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
    require_distinct_headers(list(frame.columns), name)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if len(set(named)) < len(named):
        raise InputError(f"Two levels of the index of {name} have one name. Rename one.")
    return frame.reset_index(named) if named else frame


def require_distinct_headers(headers: Sequence[str], name: str) -> None:
    for header, count in Counter(headers).items():
        if count > 1:
            raise InputError(f"There are two columns called {header!r} in {name}. Rename one.")


def row_name(position: int) -> str:
    """Rows are counted from 1, below the header."""
    return f"row {position + 1}"
