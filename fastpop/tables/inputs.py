"""Loads the tables of one run, whatever form they are given in, and keeps what was found on the way."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from fastpop.errors import Finding, Findings, InputError
from fastpop.tables.files.containers import files_of
from fastpop.tables.files.options import File
from fastpop.tables.files.reading import read_file
from fastpop.tables.table import Table, with_named_index


class Origin:
    """What a run was made from."""

    def __init__(self, checksums: Mapping[str, str] | None = None) -> None:
        self._checksums: dict[str, str | Callable[[], str]] = dict(checksums or {})
        self.paths: list[Path] = []  # which the run must never replace

    def record(self, name: str, checksum: str | Callable[[], str]) -> None:
        self._checksums[name] = checksum

    def record_file(self, name: str, path: Path) -> None:
        self._checksums[name] = file_checksum(path)
        self.paths += files_of(path.absolute())

    def include(self, other: "Origin", prefix: str) -> None:
        self._checksums |= {f"{prefix}: {name}": value for name, value in other._checksums.items()}
        self.paths += other.paths

    def checksums(self) -> dict[str, str]:
        """Return a SHA-256 for each input. DataFrames are hashed only now, since most callers never ask."""
        return {name: value if isinstance(value, str) else value() for name, value in self._checksums.items()}

    def __getstate__(self) -> dict[str, Any]:
        return {"_checksums": self.checksums(), "paths": self.paths}


class Nested(ABC):
    """Another project, whose result stands where a table goes."""

    name: str

    @abstractmethod
    def result(self) -> tuple[pd.DataFrame, list[Finding], Origin]:
        """Return the table, the run's warnings, and what it was made from."""


class AlreadyRead(dict[str, Any]):
    """A file's options, with the table that they gave and what was found in reading it."""

    def __init__(self, options: Mapping[str, Any], table: Table, findings: Findings) -> None:
        super().__init__(options)
        self.table = table
        self.findings = findings


TableSource: TypeAlias = pd.DataFrame | str | os.PathLike[str] | Mapping[str, object] | Nested


class Inputs:
    def __init__(self) -> None:
        self.findings = Findings()
        self.origin = Origin()
        self._files: dict[str, Table] = {}

    def load(self, source: TableSource, key: str, *, text: Iterable[str] = (), labels: Iterable[str] = ()) -> Table:
        """Load the table given as ``key``. In a file, ``text`` columns stay as typed, as do ``labels`` columns
        unless they hold plain integers."""
        if isinstance(source, Nested):
            frame, findings, origin = source.result()
            self.findings.extend(replace(f, problem=f"{source.name}: {f.problem}") for f in findings)
            self.origin.include(origin, f"{key}: {source.name}")
            return Table(frame, f"the result of {source.name}")
        if isinstance(source, pd.DataFrame):
            self.origin.record(key, partial(_frame_checksum, source.copy(deep=False)))
            return Table(with_named_index(source, f"the {key} table"), f"the {key} table")
        if not isinstance(source, str | os.PathLike | Mapping):
            raise InputError(f"{key} must be a DataFrame or a file name, not {type(source).__name__}.")
        file = File.describe(source, key)
        text = sorted(text, key=str)
        labels = sorted(labels, key=str)
        request = repr((file, text, labels))
        if request not in self._files:
            path = Path(file.file)
            if isinstance(source, AlreadyRead):
                self._files[request] = source.table
                self.findings.extend(source.findings)
            else:
                self._files[request] = Table(read_file(file, text, labels, self.findings), path.name)
            self.origin.record_file(f"{key}: {path.name}", path)
        if file != File(file.file):
            self.origin.record(f"{key}: options", hashlib.sha256(repr(replace(file, file="")).encode()).hexdigest())
        return self._files[request]

    def release(self) -> None:
        """Let go of the tables once they are encoded."""
        self._files.clear()


def file_checksum(path: Path) -> str:
    digest = hashlib.sha256()
    for part in files_of(path):
        if part != path:  # a folder's name may hold a column, as in year=2030
            digest.update(part.relative_to(path).as_posix().encode(errors="replace"))
        with part.open("rb") as stream:
            hashlib.file_digest(stream, lambda: digest)
    return digest.hexdigest()


def _frame_checksum(frame: pd.DataFrame) -> str:
    try:
        rows = pd.util.hash_pandas_object(frame)
    except (TypeError, ValueError):  # cells that hold lists, or bytes
        rows = pd.util.hash_pandas_object(frame.astype(object).map(repr))
    types = [
        (str(kind), list(getattr(kind, "categories", ())), getattr(kind, "ordered", None)) for kind in frame.dtypes
    ]
    return hashlib.sha256(
        repr((list(frame.columns), frame.index.names, types)).encode() + rows.to_numpy().tobytes()
    ).hexdigest()
