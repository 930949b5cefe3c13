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
from fastpop.tables.files.options import File
from fastpop.tables.files.reading import read_file
from fastpop.tables.table import Table, with_named_index


class Nested(ABC):
    """Another project, whose result stands where a table goes."""

    name: str

    @abstractmethod
    def result(self) -> tuple[pd.DataFrame, list[Finding], dict[str, str]]:
        """Return the table, the run's warnings, and the checksums of its inputs."""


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
        self._checksums: dict[str, str | Callable[[], str]] = {}
        self._files: dict[str, Table] = {}

    def load(self, source: TableSource, key: str, *, text: Iterable[str] = (), labels: Iterable[str] = ()) -> Table:
        """Load the table given as ``key``. In a file, ``text`` columns stay as typed, as do ``labels`` columns
        unless they hold plain integers."""
        if isinstance(source, Nested):
            frame, findings, checksums = source.result()
            self.findings.extend(replace(f, problem=f"{source.name}: {f.problem}") for f in findings)
            self._checksums |= {f"{source.name}: {name}": value for name, value in checksums.items()}
            return Table(frame, f"the result of {source.name}")
        if isinstance(source, pd.DataFrame):
            self._checksums[key] = partial(_frame_checksum, source.copy(deep=False))
            return Table(with_named_index(source, f"the {key} table"), f"the {key} table")
        if not isinstance(source, str | os.PathLike | Mapping):
            raise InputError(f"{key} must be a DataFrame or a file name, not {type(source).__name__}.")
        file = File.describe(source, key)
        text = sorted(text)
        labels = sorted(labels)
        request = repr((file, text, labels))
        if request not in self._files:
            path = Path(file.file)
            if isinstance(source, AlreadyRead):
                self._files[request] = source.table
                self.findings.extend(source.findings)
            else:
                self._files[request] = Table(read_file(file, text, labels, self.findings), path.name)
            self._checksums[f"{key}: {path.name}"] = file_checksum(path)
        return self._files[request]

    def record(self, name: str, checksum: str) -> None:
        self._checksums[name] = checksum

    def release(self) -> None:
        """Let go of the tables once they are encoded."""
        self._files.clear()

    def checksums(self) -> dict[str, str]:
        """Return a SHA-256 for each input. DataFrames are hashed only now, since most callers never ask."""
        return {name: value if isinstance(value, str) else value() for name, value in self._checksums.items()}


def file_checksum(path: Path) -> str:
    digest = hashlib.sha256()
    for part in sorted(path.rglob("*.parquet")) if path.is_dir() else [path]:
        with part.open("rb") as stream:
            hashlib.file_digest(stream, lambda: digest)
    return digest.hexdigest()


def _frame_checksum(frame: pd.DataFrame) -> str:
    try:
        rows = pd.util.hash_pandas_object(frame)
    except TypeError:  # cells that hold lists
        rows = pd.util.hash_pandas_object(frame.astype(str))
    return hashlib.sha256(repr(list(frame.columns)).encode() + rows.to_numpy().tobytes()).hexdigest()
