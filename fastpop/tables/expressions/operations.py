"""What an expression can do: comparisons, arithmetic, joins, choices and functions."""

import ast
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from fastpop.arrays import Array, first_of
from fastpop.errors import InputError, nearest, require_between, require_choice
from fastpop.tables.columns import is_text, narrow_type
from fastpop.tables.expressions.values import Numbers, Text, Times, Truth, Value, as_numbers, as_text, read_column
from fastpop.tables.labels.bands import match_labels
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, positions, recode

COMPARISONS: dict[type, tuple[Callable[[Any, Any], Any], str]] = {  # each with Arrow's name for it
    ast.Eq: (operator.eq, "equal"),
    ast.NotEq: (operator.ne, "not_equal"),
    ast.Lt: (operator.lt, "less"),
    ast.LtE: (operator.le, "less_equal"),
    ast.Gt: (operator.gt, "greater"),
    ast.GtE: (operator.ge, "greater_equal"),
}
ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
WIDEST_WHOLE = 2.0**62  # safely within 64 bits


def compare(sign: type, a: Value, b: Value, names: tuple[str, str]) -> Truth:
    holds, arrow_name = COMPARISONS[sign]
    missing = _either(a.missing, b.missing)
    if isinstance(a, Times) or isinstance(b, Times):
        return Truth.unless(missing, _compare_times(holds, a, b, names))
    if sign not in (ast.Eq, ast.NotEq) and (ranks := _ranks(a, b, names)):
        return Truth.unless(missing, holds(*ranks))
    if isinstance(a, Text) and isinstance(b, Text):
        return Truth.unless(missing, _compare_texts(arrow_name, a, b))
    return Truth.unless(missing, holds(as_numbers(a, names[0]).values, as_numbers(b, names[1]).values))


def _either(a: Any, b: Any) -> Any:
    """As ``a | b``, which is slow where one is a constant."""
    if not np.ndim(a):
        a, b = b, a
    return a if not np.ndim(b) and not b else a | b


def _compare_times(holds: Callable[[Any, Any], Any], a: Value, b: Value, names: tuple[str, str]) -> Any:
    sides: list[Any] = []
    for side, name in zip((a, b), names, strict=True):
        if isinstance(side, Times):
            sides.append(side.values)
        elif isinstance(side, Text) and not np.ndim(side.codes):
            sides.append(side.labels[0])
        else:
            raise InputError(f"{name} is compared with dates or times. Write one as text, such as '2020-12-31'.")
    try:
        operator.lt(*sides)  # which refuses text that is no date, where == would only be false
        return holds(*sides).to_numpy(bool)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot compare {names[0]} with {names[1]} ({error}).") from None


def _ranks(a: Value, b: Value, names: tuple[str, str]) -> list[Any]:
    """Return both sides' positions among the ordered categories of either, or nothing if they compare by value."""
    ordered = [side for side in (a, b) if isinstance(side, Text) and side.ordered]
    if not ordered:
        return []
    categories = ordered[0].labels
    ranks = []
    for side, name in zip(map(as_text, (a, b)), names, strict=True):
        found = categories.find(side.labels)
        if (code := first_of(np.flatnonzero(found < 0))) is not None:
            if not np.isnan(categories.numbers).any():
                return []
            hint = nearest(side.labels[code], categories.text.to_pylist())
            raise InputError(f"{name} is compared with ordered categories, which lack {side.labels[code]!r}. {hint}")
        ranks.append(side.spread(found))
    return ranks


def _compare_texts(arrow_name: str, a: Text, b: Text) -> Any:
    def holds(*sides: Any) -> Array:
        return np.asarray(pc.call_function(arrow_name, sides).fill_null(False).to_numpy(zero_copy_only=False))

    if not np.ndim(b.codes):
        return a.spread(holds(a.labels.text, b.rows()[0]))
    if not np.ndim(a.codes):
        return b.spread(holds(a.rows()[0], b.labels.text))
    return holds(a.rows(), b.rows())


def calculate(sign: type, a: Numbers, b: Numbers) -> Numbers:
    """Whole numbers stay whole unless they would overflow. Floats keep their precision, as in pandas."""
    operation = ARITHMETIC[sign]
    missing = _either(a.missing, b.missing)
    values = operation(*(side.values * 1.0 for side in (a, b)))
    if a.whole and b.whole and sign not in (ast.Div, ast.Pow):
        is_small = all(np.all(missing | (np.abs(operand) < WIDEST_WHOLE)) for operand in (a.values, b.values, values))
        if is_small:
            return Numbers(operation(*(np.asarray(side.values).astype(np.int64) for side in (a, b))), missing)
    return Numbers(values if np.ndim(values) else float(values), missing | np.isnan(values))


def join(a: Text, b: Text) -> Text:
    is_constant = not (np.ndim(a.codes) or np.ndim(b.codes))
    first, second = np.broadcast_arrays(np.atleast_1d(a.codes), np.atleast_1d(b.codes))
    pair_of, examples = number_alike([first + 1, second + 1], len(first))
    sides = a._replace(codes=first[examples]).rows(), b._replace(codes=second[examples]).rows()
    joined = relabelled(pair_of, pc.binary_join_element_wise(*sides, ""))
    return joined._replace(codes=joined.codes[0]) if is_constant else joined


def relabelled(codes: Any, labels: pa.Array) -> Text:
    """Return text from labels that may repeat, or be null."""
    encoded = pc.dictionary_encode(labels)
    return Text(recode(codes, positions(encoded.indices)), Labels(encoded.dictionary))


def choose(chosen: Any, a: Value, b: Value) -> Value:
    """Return ``a`` where ``chosen``, and elsewhere ``b``."""
    if isinstance(a, Times) or isinstance(b, Times):
        raise InputError("a choice cannot be between dates or times. Take a part, such as .dt.year.")
    if isinstance(a, Truth) and isinstance(b, Truth):
        return Truth(_select(chosen, a.true, b.true, bool), _select(chosen, a.false, b.false, bool))
    if isinstance(a, Text) or isinstance(b, Text):
        first = as_text(a)
        second = as_text(b)
        shifted = np.where(second.missing, -1, second.codes.astype(np.int64) + len(first.labels))
        labels = pa.concat_arrays([first.labels.text, second.labels.text])
        return relabelled(np.where(chosen, first.codes, shifted), labels)
    yes = as_numbers(a, "")
    no = as_numbers(b, "")
    has_gaps = np.any(yes.missing) or np.any(no.missing)
    missing = _select(chosen, yes.missing, no.missing, bool) if has_gaps else np.False_
    if yes.is_signed and no.is_signed and np.ndim(chosen):
        sides = np.asarray(yes.values), np.asarray(no.values)
        kind = np.result_type(*(side.dtype if side.ndim else narrow_type(side) for side in sides))
        return Numbers(_select(chosen, *sides, kind), missing)
    return Numbers(np.where(chosen, yes.widened().values, no.widened().values), missing)


def _select(chosen: Any, yes: Any, no: Any, kind: DTypeLike) -> Any:
    """As ``np.where``, whose branch on each row takes several times as long as this arithmetic on bits.

    Constants are spread over the rows, since numpy combines one with an array of truths byte by byte.
    """
    shape = np.broadcast_shapes(*map(np.shape, (chosen, yes, no)))
    yes, no = (np.asarray(side, kind) if np.ndim(side) else np.full(shape, side, kind) for side in (yes, no))
    selected = chosen * (yes ^ no)
    selected ^= no
    return selected


# The functions of one value, each of which may be written ``name(x, ...)`` or, as in pandas, ``x.name(...)``.
#
# Further arguments are constants.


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
