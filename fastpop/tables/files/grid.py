"""A file's cells as text, before it is known which rows are the table, and which of its columns are numbers."""

import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Flags, without_unused
from fastpop.errors import InputError
from fastpop.tables.files.options import File, Wanted
from fastpop.tables.files.restating import plan_relabelling, relabelled
from fastpop.tables.readings import Reading, as_toml
from fastpop.tables.table import Marks, fold


class TextColumn(NamedTuple):
    """A column. Work on its distinct values is quicker than work on its rows."""

    codes: Codes
    values: pa.Array  # without padding; null for an empty cell

    @classmethod
    def of(cls, column: pa.Array) -> "TextColumn":
        coded = pc.dictionary_encode(column)
        values = pc.utf8_trim_whitespace(coded.dictionary)
        return cls(coded.indices.to_numpy(), pc.if_else(pc.equal(values, ""), None, values))

    def text(self, row: int) -> str:
        return str(self.values[self.codes[row]].as_py() or "")

    def filled(self) -> Flags:
        if not self.values.null_count:
            return np.ones(len(self.codes), bool)
        return np.asarray(self.values.is_valid().to_numpy(zero_copy_only=False)[self.codes])

    def rows(self, rows: Array | slice) -> "TextColumn":
        """Keep these rows, and only their values."""
        codes, is_used = without_unused(self.codes[rows], len(self.values))
        return TextColumn(codes, self.values.filter(pa.array(is_used)))


class Grid(NamedTuple):
    columns: list[TextColumn]
    separator: str
    lengths: Array | None = None  # the fields of each row, where they differ
    is_partial: bool = False  # some columns were not read, so a row that looks empty may not be

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[str]], separator: str) -> "Grid":
        columns = [TextColumn.of(pa.array(column, pa.large_string())) for column in zip_longest(*rows, fillvalue="")]
        return cls(columns, separator, np.fromiter(map(len, rows), np.int64, len(rows)))

    def row(self, row: int) -> list[str]:
        return [column.text(row) for column in self.columns]


# Decides which columns of a text file are numbers, and how those are written.


NO_VALUE = ["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "(X)", "*****"]
DASHES = ["-", "--", "\u2013", "\u2014"]  # which most statistical offices write for 0, and some for no value
SUPPRESSED = [*DASHES, "N", "X", "x", "np", ".", "..", "...", "…", ":", "*", "**", "***"]  # only among numbers
MARKS = [*NO_VALUE, *SUPPRESSED]
SPACES = " \u00a0\u202f\u2009'\u2019"  # which can only separate thousands
WHOLE = r"^-?(0|[1-9][0-9]{0,17})$"
PLAIN = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"  # a number as programs write it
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
    return all(pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py() for part in parts)


def _first(values: pa.Array, pattern: str) -> str | None:
    found = values.filter(pc.match_substring_regex(values, pattern))
    return found[0].as_py() if len(found) else None


def _without(values: pa.Array, marks: list[str]) -> pa.Array:
    return pc.if_else(pc.is_in(values, pa.array(marks, values.type)), None, values)


def typed_values(
    distinct: dict[str, pa.Array], separator: str, file: File, wanted: Wanted, reading: Reading
) -> tuple[dict[str, pa.Array], Marks]:
    """Take each column's distinct values as text."""
    as_text = set(map(fold, [*wanted.text, *file.text]))
    as_labels = set(map(fold, wanted.labels))
    stated = [file.decimal] if file.decimal else [mark for mark in OTHER if mark != file.thousands]
    patterns = {mark: _pattern(mark, OTHER[mark] + SPACES + re.escape(file.thousands or "")) for mark in stated}
    if file.plain_numbers:
        stated = ["."]
        patterns = {".": PLAIN}
    typed = dict(distinct)
    for name, labels in plan_relabelling(file, typed, wanted, reading).items():
        typed[name] = relabelled(typed[name], labels, name, reading)
    undecided: dict[str, tuple[pa.Array, list[str]]] = {}  # each with the decimal marks that could read it
    dashes: dict[str, str] = {}
    withheld = False
    for name, values in typed.items():
        if fold(name) in as_text:
            continue
        missing = file.marks_of(name)
        if not missing and values.null_count < len(values) and _all(values, WHOLE):  # the commonest column
            typed[name] = values.cast(pa.int64())
            continue
        known = _without(values, [*(() if file.plain_numbers else NO_VALUE), *(missing or ())])
        guesses_marks = missing != [] and fold(name) not in as_labels and not file.plain_numbers
        numbers = _without(known, SUPPRESSED) if guesses_marks else known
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
        withheld |= numbers.null_count > values.null_count
        if numbers.null_count > known.null_count:
            found = known.filter(numbers.is_null()).drop_null().to_pylist()
            dashes.update((name, mark) for mark in found if mark in DASHES)
            reading.guess(
                f"{found[0]!r} among numbers is read as no value", f"missing = {as_toml(found)}", "missing = []"
            )

    shown = {marks[0] for numbers, marks in undecided.values() if len(marks) == 1 and _first(numbers, "[.,]")}
    unsure: dict[str, str] = {}
    decimals = []
    for name, (numbers, marks) in undecided.items():
        example = _first(numbers, "[.,]")
        decimal = marks[0]
        if example is not None:
            decimal = reading.decimal = (
                marks[0] if len(marks) == 1 else _settle(example, name, shown, separator, reading)
            )
            unsure |= {name: example} if len(marks) > 1 and decimal in example else {}
            decimals += [name] * (len(marks) == 1 and _first(numbers, f"[{decimal}]") is not None)
        typed[name] = _parse(numbers, decimal)
    return typed, Marks(unsure, decimals, dashes, withheld)


def _settle(example: str, name: str, shown: set[str], separator: str, reading: Reading) -> str:
    """Return the decimal mark of a column such as 1,234, from the other columns or else the separator."""
    if len(shown) == 1:
        return min(shown)
    if "." in example and separator != ";":
        return "."
    problem = f"column {name!r} has {example}, whose mark may be for decimals or for thousands"
    if separator != ",":
        raise InputError(f'{reading.table}: {problem}. Give the table decimal = "." or decimal = ",".')
    reading.guess(f"{problem}. It is read as thousands", 'decimal = "."', 'decimal = ","')
    return "."


def _parse(numbers: pa.Array, decimal: str) -> pa.Array:
    if decimal == "," or not _all(numbers, "^[0-9.eE+-]*$"):
        numbers = pc.replace_substring_regex(pc.replace_substring(numbers, "\u2212", "-"), f"[^0-9{decimal}eE+-]", "")
        numbers = pc.replace_substring(numbers, decimal, ".")
    return numbers.cast(pa.int64() if _all(numbers, WHOLE) else pa.float64())
