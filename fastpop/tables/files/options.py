"""How a user says what a file does not make plain."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from fastpop.errors import InputError, require_between
from fastpop.tables.keys import build

BACKSLASH_HINT = "Within double quotes a backslash starts an escape. Write a path as 'C:\\data' or as \"C:/data\"."


@dataclass(frozen=True)
class File:
    """The keys are described at :func:`read_table`."""

    file: str
    text: list[str] = field(default_factory=list)
    sheet: str | None = None
    member: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    thousands: str | None = None
    header: int | None = None
    skip: int | None = None
    notes: int | None = None
    comment: str | None = None
    fill: list[str] | None = None
    missing: list[str] | None = None
    rename: dict[str, str] = field(default_factory=dict)
    relabel: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_between(1, 10**9, header=self.header)
        require_between(0, 10**9, skip=self.skip, notes=self.notes)
        for key, mark in {"separator": self.separator, "thousands": self.thousands, "comment": self.comment}.items():
            if mark is not None and (len(mark) != 1 or mark in '"\r\n' or mark.isalnum()):
                raise InputError(f"{self.name}: {key} must be one sign, such as ';', not {mark!r}.")
        if self.decimal and self.decimal == self.thousands:
            raise InputError(f"{self.name}: decimal and thousands are both {self.decimal!r}. Change one.")

    @classmethod
    def describe(cls, source: str | os.PathLike[str] | Mapping[str, Any], key: str) -> "File":
        options = dict(source) if isinstance(source, Mapping) else {"file": source}
        if isinstance(options.get("file"), os.PathLike):
            options["file"] = os.fspath(options["file"])
        return build(cls, options, key)

    @property
    def name(self) -> str:
        return Path(self.file).name

    def stating(self, keys: str) -> str:
        """Show how to give the table with these keys."""
        return f'{{ file = "{self.name}", {keys} }}'
