"""An input table, whose columns are asked for by their role.

The guards belong to the role, so every method that reads a count, a weight, a capacity, an amount, a label or an
identifier gets them all.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Floats, Ints, plain
from fastpop.errors import Findings, InputError, nearest, refuse_each
from fastpop.tables.columns import Narrow
from fastpop.tables.labels.band_labels import read_band
from fastpop.tables.labels.bands import MOST_BANDS, Bands, note_bands
from fastpop.tables.labels.codes import codes_among, is_code
from fastpop.tables.labels.encoding import Labels, encode_sorted, recode, repeats, respellings
from fastpop.tables.readings import Reading, as_toml, named

# What the US Census Bureau writes for an estimate or a margin of error that it does not give.
CENSUS_CODES = (-999_999_999, -888_888_888, -666_666_666, -555_555_555, -333_333_333, -222_222_222)
LEAST_CODE_OF_COUNTS = 999  # 98 or 777 is too often a true count, and -1 a true coordinate
WEIGHTS = re.compile(
    r"((hh|h|p|household|person|sample|survey|final)_?)?(weights?|wgt|wt)|p?wgtp|perwt|ipondi|gewicht|poids"
)
LEVEL_MARK = "\x1f"  # joins the rows of a header until they are melted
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


def require_header(name: str, headers: Collection[str], table: str, key: str | None = None) -> str:
    """``key`` is the table's own key that names the column."""
    header = find_header(name, headers)
    if header is None:
        problem = f": {key} names {name!r}, which is not a column" if key else f" has no column {name!r}"
        raise InputError(
            f"{table}{problem}. {nearest(name, [str(each).replace(LEVEL_MARK, ', ') for each in headers])}"
        )
    return header


class Stated(NamedTuple):
    """What the user has said of a table, and so is not to be guessed. Columns are named as ``fold`` gives them."""

    totals: bool = False  # which rows are totals
    summed: frozenset[str] = frozenset()  # the columns whose rows may be added together
    adds_repeats: bool = False  # and so may rows that no column tells apart
    missing: frozenset[str] | None = frozenset()  # the columns whose marks for no value are known; None for all
    relabelled: frozenset[str] = frozenset()  # the labels that ``relabel`` names
    filtered: frozenset[str] = frozenset()  # the names that ``where`` reads
    match_case: bool = False


class Marks(NamedTuple):
    """What the columns of a text file were written with."""

    unsure: Mapping[str, str] = {}  # an example from each whose decimal mark could also mark thousands
    decimals: Collection[str] = ()  # those that plainly have decimals
    dashes: Mapping[str, str] = {}  # the dash of each in which that was read as no value
    withheld: bool = False  # some figure has a mark for no value, so not every gap is an empty cell


class Geometry(NamedTuple):
    column: str
    crs: str | None  # the reference system, as "EPSG:25832" where it has such a code
    described: dict[str, Any]  # as GeoParquet describes the column, beside its encoding
    has_axes: bool  # the table's x and y are in that system too


@dataclass(frozen=True)
class Table:
    """Attributes
    ----------
    held : its index, with the columns that are in memory. A table on a shelf or in parts has none there.
    geometry : what its file says of its geometry, if it has one.
    """

    held: pd.DataFrame
    name: str
    reading: Reading = field(default_factory=Reading)
    stated: Stated = field(default_factory=Stated)
    marks: Marks = field(default_factory=Marks)
    geometry: Geometry | None = None
    is_melted: bool = False

    def __len__(self) -> int:
        return len(self.held)

    @property
    def index(self) -> pd.Index:
        return self.held.index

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

    @property
    def frame(self) -> pd.DataFrame:
        """All columns at once. Where a table may be larger than the memory, ask for one ``column`` at a time."""
        return self.held

    @property
    def headers(self) -> list[str]:
        return list(self.held.columns.to_numpy(object))  # which is many times as quick as iterating over the index

    def narrow(self, header: str) -> Narrow:
        return Narrow(self.held[header])

    def with_column(self, header: str, column: pd.Series) -> Self:
        frame = self.held.copy(deep=False)
        frame[header] = column
        return replace(self, held=frame)

    def without(self, headers: Iterable[str]) -> Self:
        return replace(self, held=self.held.drop(columns=list(headers)))

    def with_headers(self, headers: Sequence[str]) -> Self:
        return replace(self, held=self.held.set_axis(list(headers), axis=1))

    def with_rows(self, kept: Array) -> Self:
        return replace(self, held=self.held[kept].reset_index(drop=True))

    def last_value(self, header: str) -> object:
        return self.column(header).iloc[-1]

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

    def _in_role(self, name: str, role: str) -> str:
        header = self.header(name)
        self.reading.roles.setdefault(str(header), role)
        return header

    def labels(self, name: str, *, sort: bool = False, allow_missing: bool = False) -> tuple[Codes, Labels]:
        """Encode a column of categories or zones. A word that is typed in several ways is one label."""
        header = self._in_role(name, "label")
        codes, labels = self._encoded(name, sort, allow_missing)
        if not self.stated.match_case and (usual := respellings(labels, codes)) is not None:
            is_usual = usual == np.arange(len(labels))
            merged = {labels[code]: labels[usual[code]] for code in np.flatnonzero(~is_usual).tolist()}
            what = f"in column {header!r}, {named(list(merged))} is read as {named(list(merged.values()))}"
            self.reading.guess(what, f"relabel = {as_toml({header: merged})}", "match_case = true")
            return recode(codes, (np.cumsum(is_usual) - 1)[usual]), labels.take(np.flatnonzero(is_usual))
        return codes, labels

    def references(self, name: str, *, allow_missing: bool = False) -> tuple[Codes, Labels]:
        """Encode a column of identifiers, which may repeat."""
        self._in_role(name, "identifier")
        return self._encoded(name, False, allow_missing)

    def _encoded(self, name: str, sort: bool, allow_missing: bool) -> tuple[Codes, Labels]:
        codes, labels = (encode_sorted if sort else Labels.encode)(self.column(name))
        if not allow_missing:
            refuse_each(f"{self.name}, column {name!r}, has no value in", "Fill it in.", codes < 0, row_name)
        return codes, labels

    def identifiers(self, name: str) -> Labels:
        """Return a column in which every row has its own value."""
        codes, labels = self.references(name)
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

    def amounts(self, name: str, *, role: str = "amount") -> Floats:
        """Return a column of measures, such as ages, incomes or coordinates, with NaN where a value is missing."""
        self.guard_amounts(name, role=role)
        return self.numbers(name)

    def guard_amounts(self, name: str, is_counted: Array | slice = slice(None), *, role: str = "amount") -> None:
        """For a caller that reads the column in its own way. Only a code that is counted does harm."""
        header = self._in_role(name, role)
        self._doubt_mark(header, self.marks.decimals)
        self._doubt_codes(header, is_counted, LEAST_CODE_OF_COUNTS if role == "coordinate" else 0)

    def guard_bands(self, name: str, labels: Labels, band_of: Codes) -> None:
        """For amounts that are put in bands. ``band_of`` is each row's among the ``labels``, or -1."""
        bands = [read_band(text) for text in labels.text.to_pylist()] if len(labels) <= MOST_BANDS else []
        if any(band and band[0] < band[1] for band in bands):
            self.guard_amounts(name, np.array([*(np.isinf(band or 0).any() for band in bands), False])[band_of])

    def weights(self, name: str | None, *, is_survey: bool = False) -> Floats:
        """Without a ``name``, each row has 1. A survey that seems to have weights must decline them, with ""."""
        if name:
            return self.counts(name, role="weight", beside=self.marks.decimals)
        for header in self.headers if is_survey and name is None else ():
            column = self.narrow(header).values if WEIGHTS.fullmatch(fold(header)) else None
            if column is not None and column.dtype.kind in "iuf" and column.nunique() > 1:
                answers = {
                    "it is the survey's weight": f"give the project weight = {as_toml(header)}",
                    "all rows are to count alike": 'give it weight = ""',
                }
                self.reading.doubt(f"column {header!r} is not used", answers)
        return np.ones(len(self))

    def capacities(self, name: str, *, shares: bool = False) -> Floats:
        """Return a column of dwellings, seats or sizes."""
        values = self.counts(name, role="capacity", allow_missing=True, shares=shares)
        if (lacking := np.isnan(values)).any():
            header = self.header(name)
            answers = {"it has none": f"give the table derive = {as_toml({header: f'`{header}`.fillna(0)'})}"}
            what = f"column {header!r} has no value in {lacking.sum():,} rows, first in {row_name(lacking.argmax())}"
            self.reading.doubt(what, answers | {"not": "fill it in, or put an estimate in place of that 0"})
        return np.nan_to_num(values)

    def whole_capacities(self, name: str, most: int, findings: Findings) -> Floats:
        values = self.capacities(name)
        problem = f"{self.name}, column {name!r}, has decimals, which are rounded down"
        findings.warn_each(problem, "For shares, name it as weight.", values != np.floor(values), row_name)
        return np.floor(np.minimum(values, most))

    def counts(
        self,
        name: str,
        *,
        allow_missing: bool = False,
        shares: bool = False,
        signed: bool = False,
        beside: Collection[str] = (),
        role: str = "count",
    ) -> Floats:
        """Return a column of counts, which must be finite and not negative.

        Only ``shares`` may be written as percentages, and only ``signed`` figures may be below 0. The
        columns ``beside`` it are of the same kind, so their decimals show what its mark is for.
        """
        header = self._in_role(name, role)
        self._doubt_mark(header, beside)
        self._doubt_codes(header, slice(None), least=LEAST_CODE_OF_COUNTS)
        if dash := self.marks.dashes.get(header):
            answers = {
                "it stands for 0": f"give the table relabel = {as_toml({dash: '0'})}",
                "the figure is withheld": f"give it missing = {as_toml([dash])}",
            }
            self.reading.doubt(f"{dash!r} stands among counts", answers)
        values = self.figures(name) if allow_missing else self.numbers(name)
        if self.is_in_percent(name) and (not shares or (values > 1).any()):
            raise InputError(
                f"{self.name}, column {name!r}, has percentages where counts are needed. "
                "Give counts. A control can also use the table as shares, with rescale = true."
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

    def _doubt_mark(self, header: str, beside: Collection[str]) -> None:
        example = self.marks.unsure.get(header)
        if example is not None and not any(self.find(name) in self.marks.decimals for name in beside):
            mark, other = (".", ",") if "." in example else (",", ".")
            self.reading.doubt(
                f"column {header!r} has {example}, which may have decimals, but three digits follow every {mark!r}",
                {"it marks thousands": f'give the table decimal = "{other}"', "not": f'give it decimal = "{mark}"'},
            )

    def _doubt_codes(self, header: str, is_counted: Array | slice, least: float) -> None:
        if self.stated.missing is None or fold(header) in self.stated.missing:
            return
        column = self.narrow(header).values
        if column.dtype.kind not in "iuf" or not (is_code(column.min()) or is_code(column.max())):
            return
        values = self.numbers(header)
        codes = [code for code in codes_among(values) if abs(code) >= least and not (least and code in CENSUS_CODES)]
        if np.isin(values[is_counted], codes).any():
            texts = [f"{code:.0f}" for code in codes]
            answers = {
                "it stands for no value": f"give the table missing = {as_toml({header: texts})}",
                "it is a true value": f"give it missing = {as_toml({header: []})}",
            }
            self.reading.doubt(f"column {header!r} has {', '.join(texts)}, which is far from its other values", answers)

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


def row_name(position: int | np.integer) -> str:
    """Rows are counted from 1, below the header."""
    return f"row {position + 1}"
