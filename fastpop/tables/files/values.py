"""Decides which columns of a text file are numbers, and how those are written."""

import re
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from fastpop.errors import Findings, InputError
from fastpop.tables.files.grid import TextColumn
from fastpop.tables.files.options import File
from fastpop.tables.table import fold

NO_VALUE = ["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "(X)", "*****"]
SUPPRESSED = [
    "N",
    "X",
    "x",
    "np",
    "-",
    "--",
    "\u2013",
    ".",
    "..",
    "...",
    "…",
    ":",
    "*",
    "**",
    "***",
]  # only among numbers
MARKS = [*NO_VALUE, *SUPPRESSED]
SPACES = " \u00a0\u202f\u2009'\u2019"  # which can only separate thousands
WHOLE = r"^-?(0|[1-9][0-9]{0,17})$"
AS_TYPED = r"^[+-]?0[0-9]|^[+-]?[0-9]{19,}$"  # identifiers: a leading zero, or too long to be a number
SHORT_COLUMN = 500  # values: matching them all costs no more than compiling a pattern again
OTHER = {".": ",", ",": "."}


def _pattern(decimal: str, thousands: str) -> str:
    whole = f"([0-9]+|[1-9][0-9]{{0,2}}([{thousands}][0-9]{{3}})+)"
    return f"^[+\u2212-]?({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?$"


_ANY_NUMBER = re.compile("|".join(_pattern(decimal, OTHER[decimal] + SPACES) for decimal in OTHER))


def is_number(text: str) -> bool:
    return bool(_ANY_NUMBER.match(text))


def _all(values: pa.Array, pattern: str) -> bool:
    """The first few values settle most columns."""
    parts = (values[:8], values) if len(values) > SHORT_COLUMN else (values,)
    return all(pc.all(pc.match_substring_regex(own, pattern), min_count=0).as_py() for own in parts)


def _first(values: pa.Array, pattern: str) -> str | None:
    found = values.filter(pc.match_substring_regex(values, pattern))
    return found[0].as_py() if len(found) else None


def _without(values: pa.Array, marks: list[str]) -> pa.Array:
    return pc.if_else(pc.is_in(values, pa.array(marks, values.type)), None, values)


def typed_table(
    columns: dict[str, TextColumn],
    separator: str,
    file: File,
    text: Iterable[str],
    labels: Iterable[str],
    findings: Findings,
) -> pa.Table:
    as_text = {*map(fold, text), *map(fold, file.text)}
    as_labels = set(map(fold, labels))
    stated = [file.decimal] if file.decimal else [mark for mark in OTHER if mark != file.thousands]
    patterns = {mark: _pattern(mark, OTHER[mark] + SPACES + re.escape(file.thousands or "")) for mark in stated}
    typed = {name: _relabelled(column.values, file.relabel) for name, column in columns.items()}
    undecided: dict[str, tuple[pa.Array, list[str]]] = {}  # each with the decimal marks that could read it
    for name, values in typed.items():
        if fold(name) in as_text:
            continue
        if not file.missing and values.null_count < len(values) and _all(values, WHOLE):  # the commonest column
            typed[name] = values.cast(pa.int64())
            continue
        known = _without(values, [*NO_VALUE, *(file.missing or ())])
        numbers = known if file.missing is not None or fold(name) in as_labels else _without(known, SUPPRESSED)
        if numbers.null_count == len(numbers) > known.null_count:
            continue
        if _all(numbers, WHOLE):
            typed[name] = numbers.cast(pa.int64())
        elif fold(name) in as_labels:
            continue
        elif (marks := [mark for mark in stated if _all(numbers, patterns[mark])]) and not _first(numbers, AS_TYPED):
            undecided[name] = numbers, marks
        else:
            continue
        if numbers.null_count > known.null_count:
            mark = known.filter(numbers.is_null()).drop_null()[0].as_py()
            advice = "To settle it, write " + file.stating(f'missing = ["{mark}"]') + ", or missing = [] for text."
            findings.warn(f"{file.name} has {mark!r} among numbers, which is read as no value", advice)
    shown = {marks[0] for _, marks in undecided.values() if len(marks) == 1}
    for name, (numbers, marks) in undecided.items():
        decimal = marks[0] if len(marks) == 1 else _settle(numbers, name, shown, separator, file, findings)
        typed[name] = _parse(numbers, decimal)
    return pa.table({name: typed[name].take(column.codes) for name, column in columns.items()})


def _relabelled(values: pa.Array, relabel: dict[str, str]) -> pa.Array:
    if not relabel:
        return values
    old, new = (pa.array(list(side), values.type) for side in (relabel, relabel.values()))
    relabelled = pc.coalesce(new.take(pc.index_in(values, old)), values)
    return pc.if_else(pc.equal(relabelled, ""), None, relabelled)


def _settle(numbers: pa.Array, name: str, shown: set[str], separator: str, file: File, findings: Findings) -> str:
    """Return the decimal mark of a column such as 1,234, from the other columns or else the separator."""
    example = _first(numbers, "[.,]")
    if example is None or len(shown) == 1:
        return min(shown, default=".")
    if "." in example and separator != ";":
        return "."
    problem = f"{file.name}, column {name!r}, has {example}, whose mark may be for decimals or for thousands"
    advice = "To settle it, write " + file.stating('decimal = "."') + ' or decimal = ",".'
    if separator != ",":
        raise InputError(f"{problem}. {advice}")
    findings.warn(f"{problem}. It is read as thousands", advice)
    return "."


def _parse(numbers: pa.Array, decimal: str) -> pa.Array:
    if decimal == "," or not _all(numbers, "^[0-9.eE+-]*$"):
        numbers = pc.replace_substring_regex(pc.replace_substring(numbers, "\u2212", "-"), f"[^0-9{decimal}eE+-]", "")
        numbers = pc.replace_substring(numbers, decimal, ".")
    return numbers.cast(pa.int64() if _all(numbers, WHOLE) else pa.float64())
