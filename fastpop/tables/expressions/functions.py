"""The functions of one value, each of which may be written ``name(x, ...)`` or, as in pandas, ``x.name(...)``.

Further arguments are constants.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.errors import InputError, require_between, require_choice
from fastpop.tables.columns import is_text
from fastpop.tables.expressions.operations import WIDEST_WHOLE, choose, relabelled
from fastpop.tables.expressions.values import Numbers, Text, Times, Truth, Value, as_numbers, as_text, read_column
from fastpop.tables.labels.bands import match_labels
from fastpop.tables.labels.encoding import Labels, recode

DATE_PARTS = ("year", "quarter", "month", "day", "dayofweek", "hour", "minute", "days")
WIDEST_TEXT = 100  # that zfill pads to: no identifier is longer


def _isna(value: Value) -> Truth:
    return Truth(value.missing, ~value.missing)


def _notna(value: Value) -> Truth:
    return _isna(value).negated()


def _abs(value: Value) -> Numbers:
    numbers = as_numbers(value, "abs()").widened()
    return numbers._replace(values=np.abs(numbers.values))


def _round(value: Value, decimals: int = 0) -> Numbers:
    numbers = as_numbers(value, "round()").widened()
    rounded = numbers._replace(values=np.round(numbers.values, decimals))
    return rounded if decimals > 0 else _int(rounded)


def _clip(value: Value, lower: float | None = None, upper: float | None = None) -> Numbers:
    numbers = as_numbers(value, "clip()").widened()
    return numbers._replace(values=np.clip(numbers.values, lower, upper))


def _int(value: Value) -> Numbers:
    numbers = as_numbers(value, "int()")
    if numbers.whole:
        return numbers
    values = np.where(numbers.missing, 0, numbers.values)
    if not np.all(np.abs(values) < WIDEST_WHOLE):
        raise InputError("a value is too large to be a whole number.")
    return numbers._replace(values=values.astype(np.int64))


def _float(value: Value) -> Numbers:
    return Numbers(as_numbers(value, "float()").floats(), value.missing)


def _bool(value: Value) -> Truth:
    return Truth.unless(value.missing, as_numbers(value, "bool()").values != 0)


def _str(value: Value) -> Text:
    return as_text(value)._replace(ordered=False)


def _astype(value: Value, kind: str) -> Value:
    conversions = {
        "int": "int",
        "uint": "int",
        "float": "float",
        "bool": "bool",
        "boolean": "bool",
        "str": "str",
        "string": "str",
    }
    name = kind.lower().rstrip("_0123456789")
    if name in ("category", "object"):
        return value
    require_choice("The type", name, conversions)
    return FUNCTIONS[conversions[name]](value)


def _on_text(change: Callable[..., pa.Array]) -> Callable[..., Value]:
    """Make a function of the distinct labels into one of the rows."""

    def apply(value: Value, *arguments: Any, na: bool | None = None, **options: Any) -> Value:
        text = as_text(value)
        changed = change(text.labels.text, *arguments, **options)
        if is_text(changed):
            return relabelled(text.codes, changed)
        by_row = text.spread(changed.to_numpy(zero_copy_only=False))
        if not pa.types.is_boolean(changed.type):
            return Numbers(by_row.astype(np.int64), text.missing)
        truth = Truth.unless(text.missing, by_row)
        return truth if na is None else choose(text.missing, Truth(np.bool_(na), np.bool_(not na)), truth)

    return apply


def _any_of(test: Callable[..., pa.Array]) -> Callable[..., pa.Array]:
    def apply(text: pa.Array, parts: str | Sequence[str]) -> pa.Array:
        return reduce(pc.or_, (test(text, part) for part in ([parts] if isinstance(parts, str) else parts)))

    return apply


def _contains(text: pa.Array, pat: str, case: bool = True, regex: bool = True) -> pa.Array:
    return (pc.match_substring_regex if regex else pc.match_substring)(text, pat, ignore_case=not case)


def _zfill(text: pa.Array, width: int) -> pa.Array:
    require_between(0, WIDEST_TEXT, width=width)
    return pc.utf8_lpad(text, width, "0")


def _slice(text: pa.Array, start: int | None = None, stop: int | None = None) -> pa.Array:
    return pc.utf8_slice_codeunits(text, start or 0, 2**31 - 1 if stop is None else stop)


def _bands(value: Value, labels: Sequence[str]) -> Text:
    """A value that is in none of the bands has no value."""
    if isinstance(labels, str):
        raise InputError("bands() needs a list, as in bands(age, ['0-17', '18-64', '65+']).")
    bands = Labels.of(list(map(str, labels)))
    codes, values = Labels.encode(pd.Series(np.atleast_1d(as_numbers(value, "bands()").floats())))
    return Text(recode(codes, match_labels(bands, values, "bands()")), bands)


def date_part(value: Value, name: str) -> Value:
    require_choice("A part of a date", name, DATE_PARTS)
    if not isinstance(value, Times) or not hasattr(value.values.dt, name):
        raise InputError(f".dt.{name} needs a column of dates or times that have such a part.")
    return _int(read_column(getattr(value.values.dt, name).where(~value.missing)))


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "isna": _isna,
    "isnull": _isna,
    "isnan": _isna,
    "notna": _notna,
    "notnull": _notna,
    "abs": _abs,
    "round": _round,
    "clip": _clip,
    "bands": _bands,
    "int": _int,
    "float": _float,
    "bool": _bool,
    "str": _str,
    "astype": _astype,
    "len": _on_text(pc.utf8_length),
    "lower": _on_text(pc.utf8_lower),
    "upper": _on_text(pc.utf8_upper),
    "strip": _on_text(pc.utf8_trim_whitespace),
    "zfill": _on_text(_zfill),
    "slice": _on_text(_slice),
    "isdigit": _on_text(pc.utf8_is_digit),
    "startswith": _on_text(_any_of(pc.starts_with)),
    "endswith": _on_text(_any_of(pc.ends_with)),
    "contains": _on_text(_contains),
    "match": _on_text(lambda text, pat, case=True: _contains(text, f"^(?:{pat})", case)),
    "fullmatch": _on_text(lambda text, pat, case=True: _contains(text, f"^(?:{pat})$", case)),
}
