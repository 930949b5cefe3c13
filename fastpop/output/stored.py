"""A run's tables, in memory or in its folder. They become DataFrames only when they are asked for."""

import hashlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from fastpop.errors import FastpopWarning, Finding, Findings, InputError
from fastpop.output.folder import RECORD, is_unchanged, part_path, stamp, table_files, table_path
from fastpop.output.formats import Kinds, as_arrow, read_csv, restore
from fastpop.population.pieces import ParquetRows, Piece, StoredRows, checksum_of, joined_pieces
from fastpop.report.record import Record, Stamp, StoredPart
from fastpop.tables.output import to_frame

USER_DEPTH = 4  # calls from a warning up to the user's line, through a property of the result

Pieces = dict[int, Piece]  # by the number of their part
Loader = Callable[[], pd.DataFrame | Pieces]


class Tables(Mapping[str, pd.DataFrame]):
    """A DataFrame that has been handed out may have been edited, so from then on it is the table."""

    def __init__(self, loaders: Mapping[str, Loader]) -> None:
        self._tables: dict[str, Any] = dict(loaders)

    def __getitem__(self, name: str) -> pd.DataFrame:
        if not self._is_held(name):
            frame = self.copy_of(name)
            for finding in self.changes(name):
                warnings.warn(str(finding), FastpopWarning, stacklevel=USER_DEPTH)
            self._tables[name] = frame
        return self._tables[name]

    def copy_of(self, name: str) -> pd.DataFrame:
        """Return a table without keeping it."""
        loaded = self._load(name)
        return (
            loaded.copy(deep=False) if isinstance(loaded, pd.DataFrame) else to_frame(joined_pieces([*loaded.values()]))
        )

    def _load(self, name: str) -> Any:
        return self._tables[name] if self._is_held(name) else self._tables[name]()

    def _is_held(self, name: str) -> bool:
        return isinstance(self._tables[name], pd.DataFrame)

    def pieces(self, name: str) -> Pieces:
        loaded = self._load(name)
        return {0: Piece(as_arrow(loaded))} if isinstance(loaded, pd.DataFrame) else loaded

    def changes(self, name: str) -> list[Finding]:
        """Return a warning for each file of a table that is not as the run wrote it."""
        return []

    def paths(self, name: str) -> list[Path]:
        return []

    def checksum(self, name: str) -> str | Callable[[], str]:
        """Rows in memory are hashed only if that is called for."""
        return partial(checksum_of, list(self.pieces(name).values()))

    def __contains__(self, name: object) -> bool:
        return name in self._tables

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __reduce__(self) -> tuple[type, tuple[dict[str, pd.DataFrame]]]:
        """A pickle holds the tables themselves, so that it outlives their folder."""
        return Tables, (dict(self),)

    def __repr__(self) -> str:
        return f"<tables: {', '.join(self)}>"


def held_parts(parts: Mapping[int, pa.Table | pd.DataFrame]) -> pd.DataFrame | Pieces:
    tables = list(parts.values())
    if isinstance(tables[0], pd.DataFrame):
        return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)
    return {number: Piece(as_arrow(table)) for number, table in parts.items()}


class FolderTables(Tables):
    """Reads the run that a folder held when this was made, and no later one."""

    def __init__(self, folder: Path, record: Record, label: str, names: Iterable[str]) -> None:
        super().__init__({name: partial(self._open, name) for name in names})
        self._folder = folder
        self._record = record
        self._label = label
        self._stamp = stamp(folder / RECORD)
        self._present: dict[Path, Stamp] = {}

    def _files(self, name: str) -> dict[Path, Stamp | None]:
        table = table_path(self._record, self._label, name)
        files = table_files(self._record).items()
        return {self._folder / file: then for file, then in files if table in (file, file.rpartition("/")[0])}

    def _now(self, path: Path) -> Stamp:
        known = self._present.get(path)
        if known is None or not is_unchanged(path, known):
            self._present[path] = stamp(path)
        return self._present[path]

    def _edited(self, name: str) -> dict[Path, Stamp]:
        """Return the stamp that each had."""
        files = {path: then for path, then in self._files(name).items() if then and path.is_file()}
        return {path: then for path, then in files.items() if not self._now(path).has_content_of(then)}

    def changes(self, name: str) -> list[Finding]:
        findings = Findings()
        for path, then in self._edited(name).items():
            size = self._now(path).size
            how = f"it has {size:,} bytes, not {then.size:,}" if size != then.size else "its checksum differs"
            advice = "Unless you edited it, it is damaged or cut short: copy it again, or repeat the run."
            findings.warn(f"{path} is not as the run wrote it: {how}", advice)
        return list(findings)

    def paths(self, name: str) -> list[Path]:
        return list(self._files(name))

    def checksum(self, name: str) -> str | Callable[[], str]:
        if self._is_held(name):
            return super().checksum(name)
        contents = [(now.size, now.crc32) for path in self._files(name) if path.is_file() for now in [self._now(path)]]
        return hashlib.sha256(repr((contents, self._record.fingerprint)).encode()).hexdigest()

    def _open(self, name: str) -> Pieces:
        if not is_unchanged(self._folder / RECORD, self._stamp):
            raise InputError(
                f"The run of this result is no longer in {self._folder}, and its table {name} had not been read. "
                "Give each run a folder of its own, or use a result's tables before the next run."
            )
        table = table_path(self._record, self._label, name)
        parts = self._record.parts.get(table, [])
        if self._record.format == "csv":
            return self._open_csv(name, self._folder / table, parts)
        if not parts:
            raise InputError(f"{self._folder / table} has been removed. Run the project again.")
        files, edited = self._files(name), self._edited(name)
        pieces = {}
        for part in parts:
            layers = [self._beneath(file, then) for file, then in part.beneath]
            path = self._folder / part_path(table, part.number)
            if path in files:
                layers.append(ParquetRows(path, is_own=files[path] is not None and path not in edited))
            pieces[part.number] = Piece(*layers)
        return pieces

    def _beneath(self, file: str, then: Stamp) -> ParquetRows:
        path = self._folder.parent / file
        if not is_unchanged(path, then):
            raise InputError(
                f"{self._folder} has only the columns that its step added, and {path} no longer has the others. "
                "Run the chain again."
            )
        return ParquetRows(path, is_own=True)

    def _open_csv(self, name: str, path: Path, parts: list[StoredPart]) -> Pieces:
        """A file that has been edited is read whole, and only its text is known to be text."""
        kinds = self._record.kinds.get(table_path(self._record, self._label, name), {})
        is_neutralised = name not in self._record.names
        if not parts or self._edited(name):
            text = {column: kind for column, kind in kinds.items() if kind == "string"}
            whole = CsvRows(path, text, is_neutralised, None)
            return {0: Piece(whole.select(whole.column_names))}
        return {part.number: Piece(CsvRows(path, kinds, is_neutralised, part)) for part in parts}


class CsvRows(StoredRows):
    """The lines of one part of a file, or else all."""

    def __init__(self, path: Path, kinds: Kinds, is_neutralised: bool, part: StoredPart | None) -> None:
        super().__init__(path)
        self.kinds = kinds
        self.is_neutralised = is_neutralised
        self.part = part

    def _read(self, lines: tuple[int, int] | None, names: list[str] | None) -> pa.Table:
        with self.reading():
            table = read_csv(self.path, self.kinds, lines, names)
        return restore(table) if self.is_neutralised else table

    @cached_property
    def column_names(self) -> list[str]:
        return list(self._read((0, 0), None).column_names)

    def __len__(self) -> int:
        assert self.part is not None
        return self.part.rows

    def select(self, names: list[str], /) -> pa.Table:
        return self._read(self.part.lines if self.part else None, names).select(names)
