"""What an expression works on: numbers, text, times and truths, each a column or one constant for all rows."""

from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Codes, first_of, without_unused
from fastpop.errors import InputError
from fastpop.tables.columns import densely, for_output, narrow_type, numpy_type, to_arrow, without_gaps
from fastpop.tables.labels.encoding import EXACT_FLOATS, Labels, as_labels
from fastpop.tables.output import coded
from fastpop.tables.table import Table, find_header, require_header

AGGREGATES = ("count", "sum", "min", "max")


class Truth(NamedTuple):
    """A comparison with a missing value is neither true nor false, so ``not`` leaves it unmatched."""

    true: Any
    false: Any

    @classmethod
    def unless(cls, missing: Any, holds: Any) -> "Truth":
        if not np.ndim(missing) and not missing:  # numpy combines an array with a constant byte by byte
            return cls(np.asarray(holds)[()], np.logical_not(holds))
        return cls(holds & ~missing, np.logical_not(holds) & ~missing)

    @property
    def missing(self) -> Any:
        return ~(self.true | self.false)

    def both(self, other: "Truth") -> "Truth":
        return Truth(self.true & other.true, self.false | other.false)

    def either(self, other: "Truth") -> "Truth":
        return Truth(self.true | other.true, self.false & other.false)

    def negated(self) -> "Truth":
        return Truth(self.false, self.true)


class Numbers(NamedTuple):
    """Whole numbers may have fewer than 64 bits, which is quicker. Whatever could overflow widens them first."""

    values: Any  # a constant stays a Python number, so that it takes on the precision of a column beside it
    missing: Any = np.False_

    @property
    def whole(self) -> bool:
        return np.asarray(self.values).dtype.kind in "iu"

    @property
    def is_signed(self) -> bool:
        return np.asarray(self.values).dtype.kind == "i"

    def widened(self) -> "Numbers":
        if isinstance(self.values, int) or not self.is_signed:
            return self
        return self._replace(values=self.values.astype(np.int64, copy=False))

    def floats(self) -> Any:
        return np.where(self.missing, np.nan, np.asarray(self.values, np.float64))


class Text(NamedTuple):
    codes: Any
    labels: Labels
    ordered: bool = False  # the labels are categories, in their order

    @classmethod
    def constant(cls, text: str) -> "Text":
        return cls(np.int32(0), Labels.of([text]))

    @property
    def missing(self) -> Any:
        return self.codes < 0

    def spread(self, by_label: Array) -> Any:
        """Return each row's entry. That of a missing row means nothing."""
        return np.append(by_label, np.zeros(1, by_label.dtype))[self.codes]

    def rows(self) -> pa.Array:
        codes = np.atleast_1d(self.codes)
        return self.labels.text.take(pa.array(codes, mask=codes < 0))


class Times(NamedTuple):
    """Dates, durations or periods, which pandas compares."""

    values: pd.Series

    @property
    def missing(self) -> Any:
        return self.values.isna().to_numpy()


Value: TypeAlias = Truth | Numbers | Text | Times
NO_VALUE = Numbers(0, np.True_)


def read_column(column: pd.Series) -> Value:
    column = densely(column)
    dtype = column.dtype
    if isinstance(dtype, pd.IntervalDtype) or getattr(getattr(dtype, "pyarrow_dtype", None), "ordered", False):
        column = to_arrow(column).to_pandas()
        column = column.astype(pd.CategoricalDtype(ordered=True))
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        categories = Labels(as_labels(pd.Series(column.cat.categories)))
        if not pa.types.is_temporal(categories.values.type):
            return Text(column.cat.codes.to_numpy(), categories, ordered=True)
    if isinstance(dtype, pd.PeriodDtype):
        return Times(column.reset_index(drop=True))
    if dtype.kind in "biuf":
        return _read_numbers(column)
    codes, labels = Labels.encode(column)
    kind = labels.values.type
    rows = pa.array(codes, mask=codes < 0)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_duration(kind):
        return Times(labels.values.take(rows).to_pandas(date_as_object=False))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return _read_numbers(pd.Series(labels.values.take(rows), dtype=pd.ArrowDtype(kind)))
    text = Text(codes, labels)
    return as_numbers(text, "") if pa.types.is_decimal(kind) else text


def _read_numbers(column: pd.Series) -> Numbers:
    native = numpy_type(column.dtype)
    if native.kind == "f":  # pandas compares Arrow's narrow floats in full precision, and others in their own
        values = column.to_numpy(np.float64 if isinstance(column.dtype, pd.ArrowDtype) else native, na_value=np.nan)
        return Numbers(values, np.isnan(values))
    kind = native if native.kind == "i" or native == np.uint64 else np.int64
    if not column.hasnans:
        return Numbers(column.to_numpy(kind))
    return Numbers(column.fillna(native.type(0).item()).to_numpy(kind), column.isna().to_numpy())


def read_whole(column: pa.ChunkedArray) -> Numbers:
    """Read a column of signed integers, without the way through pandas."""
    parts = [without_gaps(part).to_numpy() for part in column.chunks] or [np.zeros(0, np.int8)]
    values = np.concatenate(parts, dtype=np.result_type(*map(narrow_type, parts)), casting="unsafe")
    return Numbers(values, column.is_null().to_numpy()) if column.null_count else Numbers(values)


def as_numbers(value: Value, what: str) -> Numbers:
    if isinstance(value, Numbers):
        return value
    if isinstance(value, Truth):
        return Numbers(np.asarray(value.true, np.int8), value.missing)
    if isinstance(value, Times):
        raise InputError(f"{what} holds dates or times. Compare it with quoted text, or take a part such as .dt.year.")
    numbers = value.labels.numbers
    if (code := first_of(np.flatnonzero(np.isnan(numbers)))) is not None:
        raise InputError(
            f"{what} is used as a number, but holds the text {value.labels[code]!r}. "
            "Compare text with quoted text, and numbers with numbers."
        )
    whole = ((numbers % 1 == 0) & (np.abs(numbers) < EXACT_FLOATS)).all()
    return Numbers(value.spread(numbers.astype(np.int64) if whole else numbers), value.missing)


def as_text(value: Value) -> Text:
    if isinstance(value, Text):
        return value
    is_constant = np.ndim(value[0]) == 0
    codes, labels = Labels.encode(as_column(value, 1 if is_constant else len(value[0])))
    return Text(codes[0] if is_constant else codes, labels)


def as_truth(value: Value, what: str) -> Truth:
    if isinstance(value, Truth):
        return value
    numbers = as_numbers(value, what)
    if not np.all(numbers.missing | (numbers.values == 0) | (numbers.values == 1)):
        raise InputError(f"{what} is neither true nor false. Compare it with something.")
    return Truth.unless(numbers.missing, numbers.values == 1)


def as_column(value: Value, rows: int) -> pd.Series:
    if isinstance(value, Times):
        return value.values
    missing = np.broadcast_to(value.missing, rows)
    values = np.broadcast_to(value.widened().values if isinstance(value, Numbers) else value[0], rows)
    if isinstance(value, Text) and value.ordered:
        return pd.Series(pd.Categorical.from_codes(values, pd.Index(value.labels.values.to_pandas()), ordered=True))
    if isinstance(value, Text):
        return value._replace(codes=values).rows().to_pandas()
    if not missing.any() or values.dtype.kind == "f":
        return pd.Series(np.where(missing, np.nan, values) if missing.any() else values.copy())
    return pd.Series(pd.array(values)).mask(missing)


def as_array(value: Value, rows: int) -> pa.Array:
    """As ``as_column``, for Arrow. Whole numbers stay narrow, and text has a dictionary."""
    if isinstance(value, Text) and not value.ordered:
        text = _with_labels_in_use(value, rows)
        return coded(text.codes, text.labels.text)
    if isinstance(value, Numbers) and value.is_signed:
        mask = np.broadcast_to(value.missing, rows) if np.any(value.missing) else None
        return pa.array(np.broadcast_to(value.values, rows), mask=mask)
    return for_output(as_column(value, rows))


def as_stored(value: Value, rows: int) -> Value:
    """Return what a column of this value would be read as. So a constant is in each row, and a truth is 0 or 1."""
    if isinstance(value, Truth):
        value = as_numbers(value, "")
    if isinstance(value, Numbers) and value.is_signed:
        return value._replace(values=np.broadcast_to(value.values, rows))
    if isinstance(value, Text) and not value.ordered:
        return _with_labels_in_use(value, rows)
    return read_column(as_column(value, rows))


def _with_labels_in_use(text: Text, rows: int) -> Text:
    """A label that no row has could be taken for a fault: text among numbers, or a formula."""
    codes, is_used = without_unused(np.broadcast_to(text.codes, rows), len(text.labels))
    return Text(codes, text.labels.take(np.flatnonzero(is_used)))


def take(value: Value, rows: Array) -> Value:
    """Return the value of these rows."""
    if isinstance(value, Times):
        return Times(value.values.take(rows).reset_index(drop=True))
    if isinstance(value, Text):
        return value._replace(codes=value.codes[rows] if np.ndim(value.codes) else value.codes)
    return type(value)(*(part[rows] if np.ndim(part) else part for part in value))


class Scope:
    """Converts each column once, when it is first named."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._converted: dict[str, Value] = {}
        self._defined: dict[str, Value] = {}

    @cached_property
    def names(self) -> list[str]:
        return self.table.headers

    def has(self, name: str) -> bool:
        return find_header(name, self.names) is not None

    def read(self, name: str) -> Value:
        header = require_header(name, self.names, self.table.name)
        if header in self._defined:
            return self._defined[header]
        if header not in self._converted:
            self._converted[header] = read_column(self.table.narrow(header).values)
        return self._converted[header]

    def define(self, name: str, value: Value) -> None:
        """From now on the value stands for a column, in place of any that has this name."""
        self._defined[name] = as_stored(value, len(self.table))
        if name not in self.names:
            self.names.append(name)

    def release(self) -> None:
        """Let go of the converted columns."""
        self._converted.clear()


def aggregate(name: str, members: Value, household_of: Codes, households: int, what: str) -> Numbers:
    """Missing values are passed over. The least or greatest of none is missing."""
    numbers = as_numbers(as_truth(members, what) if name == "count" else members, what)
    known = ~np.broadcast_to(numbers.missing, len(household_of)) if np.any(numbers.missing) else slice(None)
    values = np.broadcast_to(numbers.values, len(household_of))[known].astype(np.int64 if numbers.whole else float)
    homes = household_of[known]
    results = np.zeros(households, values.dtype)
    if name in ("count", "sum"):
        np.add.at(results, homes, values)
        return Numbers(results)
    results[homes] = values
    (np.minimum if name == "min" else np.maximum).at(results, homes, values)
    return Numbers(results, np.bincount(homes, minlength=households) == 0)
