"""A result's tables, which become DataFrames only when they are asked for."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from fastpop.errors import FastpopWarning, Finding, Findings, InputError
from fastpop.methods.earlier import EarlierTable
from fastpop.output.folder import read_record
from fastpop.output.formats import read_csv, read_parquet_part
from fastpop.output.formulas import restore
from fastpop.output.ownership import RECORD, is_unchanged, stamp, table_files, table_path
from fastpop.tables.output import to_frame

USER_DEPTH = 6  # calls from a warning up to the user's line, through Tables and a property of the result
Loader = Callable[[], pd.DataFrame]


class Tables(Mapping[str, pd.DataFrame]):
    """Tables that become DataFrames when first asked for."""

    def __init__(self, loaders: Mapping[str, Loader]) -> None:
        self._tables: dict[str, Any] = dict(loaders)

    def __getitem__(self, name: str) -> pd.DataFrame:
        if not isinstance(self._tables[name], pd.DataFrame):
            self._tables[name] = self._tables[name]()
        return self._tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self._tables

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the tables themselves, so that it outlives their folder."""
        return {"_tables": dict(self)}

    def __repr__(self) -> str:
        return f"<tables: {', '.join(self)}>"


def join_parts(parts: list[pa.Table | pd.DataFrame]) -> pd.DataFrame:
    if isinstance(parts[0], pd.DataFrame):
        return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
    return to_frame(pa.concat_tables(parts, promote_options="default"))


class StoredRun:
    """Reads the tables of the run that a folder held when this was made, and of no later one."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.record = read_record(folder)
        self._stamp = stamp(folder / RECORD)
        self._files = table_files(folder, self.record)

    def tables(self, label: str, names: Iterable[str], text: Mapping[str, list[str]]) -> Tables:
        return Tables({name: partial(self._read, label, name, text.get(name, [])) for name in names})

    def files(self, label: str, name: str) -> list[Path]:
        path = table_path(self.record, label, name)
        return [self.folder / file for file in self._files if path in (file, file.rpartition("/")[0])]

    def changes(self, files: Iterable[Path]) -> list[Finding]:
        """Hold files against their sizes and checksums in the record. One may have been edited on purpose."""
        findings = Findings()
        for path in files:
            then = self._files.get(path.relative_to(self.folder).as_posix())
            if then and path.is_file() and ((now := stamp(path)).size, now.crc32) != (then.size, then.crc32):
                how = (
                    f"it has {now.size:,} bytes, not {then.size:,}" if now.size != then.size else "its checksum differs"
                )
                advice = "Unless you edited it, it is damaged or cut short: copy it again, or repeat the run."
                findings.warn(f"{path} is not as the run wrote it: {how}", advice)
        return list(findings)

    def _warn_of_changes(self, files: Iterable[Path]) -> None:
        for finding in self.changes(files):
            warnings.warn(str(finding), FastpopWarning, stacklevel=USER_DEPTH)

    def parts(self, names: list[str]) -> list[dict[str, EarlierTable]]:
        """Return the Parquet parts of some tables, area by area."""
        self._require_same_run(names[0])
        areas: dict[str, dict[str, EarlierTable]] = {}
        for name in names:
            for path in self.files("", name) or [self.folder / table_path(self.record, "", name)]:
                if not path.is_file():
                    raise InputError(f"{path} has been removed. Run the project again.")
                areas.setdefault(path.name, {})[name] = EarlierTable(path)
            self._warn_of_changes(self.files("", name))
        return list(areas.values())

    def _read(self, label: str, name: str, text: list[str]) -> pd.DataFrame:
        path = table_path(self.record, label, name)
        files = self.files(label, name)
        try:
            if not files:
                raise FileNotFoundError(path)
            if self.record.format == "parquet":
                with ThreadPoolExecutor() as threads:
                    table = pa.concat_tables(threads.map(read_parquet_part, files), promote_options="default")
            else:
                table = read_csv(files[0], text)
                table = table if name in self.record.names else restore(table)
        except (OSError, pa.ArrowException) as error:
            self._require_same_run(name)
            fault = "has been removed" if isinstance(error, FileNotFoundError) else f"is damaged ({error})"
            raise InputError(f"All or part of {self.folder / path} {fault}. Run the project again.") from None
        self._require_same_run(name)
        self._warn_of_changes(files)
        return to_frame(table)

    def _require_same_run(self, name: str) -> None:
        if not is_unchanged(self.folder / RECORD, self._stamp):
            raise InputError(
                f"The run of this result is no longer in {self.folder}, and its table {name} had not been read. "
                "Give each run a folder of its own, or use a result's tables before the next run."
            )
