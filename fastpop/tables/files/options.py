"""How a user says what a file does not make plain."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from fastpop.errors import InputError, require_between
from fastpop.tables.arguments import as_path, build
from fastpop.tables.table import fold

BACKSLASH_HINT = "Within double quotes a backslash starts an escape. Write a path as 'C:\\data' or as \"C:/data\"."


@dataclass(frozen=True)
class Melt:
    rows: str | list[str]
    columns: str | list[str]


@dataclass(frozen=True, kw_only=True)
class Shaping:
    """The options of any table, even one that is not read from a file. They are described at :func:`read_table`."""

    rename: dict[str, str] = field(default_factory=dict)
    relabel: dict[str, str | dict[str, str]] = field(default_factory=dict)
    missing: list[str] | dict[str, list[str]] | None = None
    keep: list[str] | None = None
    melt: Melt | None = None
    totals: list[str] | None = None
    sum_over: list[str] | None = None
    derive: dict[str, str] = field(default_factory=dict)
    where: str | None = None
    match_case: bool = False

    def marks_of(self, column: str) -> list[str] | None:
        """Return a column's marks for no value, or None if none are stated."""
        if not isinstance(self.missing, dict):
            return self.missing
        return next((marks for name, marks in self.missing.items() if fold(name) == fold(column)), None)

    @property
    def header_rows(self) -> int:
        return len(listed(self.melt.columns)) if self.melt else 1


class Wanted(NamedTuple):
    """The columns that a method has a use for. They are read even if ``keep`` leaves them out."""

    keys: Sequence[str] = ()  # zones and identifiers, which stay as typed
    categories: Sequence[str] = ()  # and so do these
    labels: Sequence[str] = ()  # and these, unless they hold plain integers
    read: Sequence[str] = ()  # by expressions

    @property
    def text(self) -> list[str]:
        return [*self.keys, *self.categories]


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


@dataclass(frozen=True)
class File(Shaping):
    """One file, or several whose rows follow each other."""

    file: str | list[str]
    text: list[str] = field(default_factory=list)
    sheet: str | None = None
    member: str | list[str] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    thousands: str | None = None
    plain_numbers: bool = False
    header: int | list[int] | None = None
    skip: int | None = None
    notes: int | None = None
    comment: str | None = None
    fill: list[str] | None = None
    layer: str | None = None
    value_labels: bool | list[str] = True
    block: int | None = None

    def __post_init__(self) -> None:
        if [] in (self.file, self.member, self.header):
            raise InputError("file, member and header cannot be empty lists.")
        for row in listed(self.header):
            require_between(1, 10**9, header=row, block=self.block)
        require_between(0, 10**9, skip=self.skip, notes=self.notes)
        for key, mark in {"separator": self.separator, "thousands": self.thousands, "comment": self.comment}.items():
            if mark is not None and (len(mark) != 1 or mark in '"\r\n' or mark.isalnum()):
                raise InputError(f"{self.name}: {key} must be one sign, such as ';', not {mark!r}.")
        if self.decimal and self.decimal == self.thousands:
            raise InputError(f"{self.name}: decimal and thousands are both {self.decimal!r}. Change one.")

    @classmethod
    def describe(cls, source: object, key: str) -> "File":
        options: dict[str, Any] = dict(source) if isinstance(source, Mapping) else {"file": source}
        if "file" in options:
            names = [os.fspath(name) if isinstance(name, os.PathLike) else name for name in listed(options["file"])]
            options["file"] = names[0] if len(names) == 1 else names
        return build(cls, options, key)

    @property
    def name(self) -> str:
        return " and ".join(Path(name).name for name in listed(self.file))

    @property
    def paths(self) -> list[Path]:
        return [as_path(name, "A table's file") for name in listed(self.file)]

    def parts(self) -> list["File"]:
        return [replace(self, file=name, member=member) for name in listed(self.file) for member in listed(self.member)]

    def stating(self, keys: str) -> str:
        """Show how to give the table with these keys."""
        return f'{{ file = "{self.name}", {keys} }}'
