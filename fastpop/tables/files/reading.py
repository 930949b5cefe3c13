"""Reads a table from a file, however it was saved."""

import csv
import os
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from fastpop.arrays import first_of
from fastpop.errors import Findings, InputError, nearest
from fastpop.limits import MAX_HELD_ROWS, require_within
from fastpop.tables.files.containers import files_of, is_workbook, unpacked
from fastpop.tables.files.delimited import read_delimited, read_some_columns
from fastpop.tables.files.features import Features, from_geoparquet, gis_format, read_gis
from fastpop.tables.files.grid import Grid, TextColumn
from fastpop.tables.files.layout import find_table
from fastpop.tables.files.options import BACKSLASH_HINT, File, Shaping, Wanted
from fastpop.tables.files.records import JSON_OBJECTS, read_json
from fastpop.tables.files.restating import restated, without_marks
from fastpop.tables.files.statistical import read_statistical, statistical_format
from fastpop.tables.files.values import typed_table
from fastpop.tables.files.workbooks import read_sheet
from fastpop.tables.narrowing import narrowed, with_widened
from fastpop.tables.output import to_frame
from fastpop.tables.readings import Reading
from fastpop.tables.table import Table, fold, with_named_index

# The options that each kind of file has a use for.
FOR_GRIDS = ("text", "decimal", "thousands", "plain_numbers", "header", "skip", "notes", "fill", "block")
FOR_TEXT = ("encoding", "separator", "comment")
START_BYTES = 1024  # which tell a file's format
READ_ERRORS = OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error, csv.Error, pa.ArrowException


class _Cells(NamedTuple):
    columns: dict[str, TextColumn]
    separator: str


def read_file(file: File, wanted: Wanted, findings: Findings, *, narrow: bool = False) -> Table:
    """The table is not yet shaped. With ``narrow``, its frame holds whole numbers in as few bytes as they need."""
    narrow &= file.melt is None
    table = _read_parts(file, wanted, findings, narrow and not (file.rename or file.relabel))
    if not narrow:
        return table
    frame, headers = narrowed(table.frame)
    pa.default_memory_pool().release_unused()
    return replace(table, frame=frame, narrowed=table.narrowed | headers)


def _read_parts(file: File, wanted: Wanted, findings: Findings, narrow: bool) -> Table:
    reading = Reading(file.name)
    names = [*(file.keep or ()), *file.text, *(file.fill or ()), *file.rename, *file.rename.values()]
    names += [name for names_wanted in wanted for name in names_wanted]
    names += [name for name, labels in file.relabel.items() if not isinstance(labels, str)]
    folded = set(map(fold, [*names, *(file.missing if isinstance(file.missing, dict) else ())]))

    def is_wanted(name: str) -> bool:
        return file.keep is None or file.melt is not None or fold(name) in folded

    parts = []
    narrowed_in = []
    for part in file.parts():  # each is narrowed before the next is read
        read = _read_part(part, is_wanted, reading, findings)
        headers: frozenset[str] = frozenset()
        if narrow and isinstance(read, pd.DataFrame):
            read, headers = narrowed(read)
        parts.append(read)
        narrowed_in.append(headers)
    geometry = first_of([part.geometry for part in parts if isinstance(part, Features) and part.shapes is not None])
    tables = [part.as_table() if isinstance(part, Features) else part for part in parts]
    for part, table in zip(file.parts()[1:], tables[1:], strict=True):
        if odd := first_of(sorted(set(map(str, table.columns)) ^ set(map(str, tables[0].columns)))):
            raise InputError(f"{part.name} and {file.parts()[0].name} cannot be joined: only one has {odd!r}.")
    grids = [table for table in tables if isinstance(table, _Cells)]
    if not grids:
        in_all = frozenset.intersection(*narrowed_in)
        frames = [
            with_widened(table, headers - in_all)
            for table, headers in zip(tables, narrowed_in, strict=True)
            if isinstance(table, pd.DataFrame)
        ]
        parts.clear()
        tables.clear()
        frame = _stacked(frames)
        return Table(restated(frame, file, wanted, reading), file.name, reading, geometry=geometry, narrowed=in_all)
    if len(grids) < len(parts):
        raise InputError(f"{file.name} cannot be joined, since only some are text or workbooks.")
    columns = grids[0].columns
    if len(grids) > 1:
        columns = {name: TextColumn.stacked([grid.columns[name] for grid in grids]) for name in columns}
    typed = typed_table(columns, grids[0].separator, file, wanted, reading)
    frame = without_marks(to_frame(typed.table), file, wanted, file.name)
    return Table(frame, file.name, reading, unsure_marks=typed.unsure_marks)


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Take the frames apart column by column, so that a large table is never held twice."""
    if len(frames) == 1:
        return frames[0]
    headers = list(frames[0].columns)
    columns = {header: pd.concat([frame.pop(header) for frame in frames], ignore_index=True) for header in headers}
    return pd.DataFrame(columns, copy=False)


def _read_part(
    file: File, is_wanted: Callable[[str], bool], reading: Reading, findings: Findings
) -> _Cells | pd.DataFrame | Features:
    grid = read_source(file, is_wanted, reading, findings)
    if not isinstance(grid, Grid):
        return grid
    stated = replace(file, header=1, notes=file.notes or 0) if grid.is_partial else file
    columns = find_table(grid, stated, reading, findings)
    for name in file.keep or () if not (grid.is_partial or file.melt) else ():
        if fold(name) not in map(fold, [*columns, *file.derive]):
            raise InputError(f"{file.name}: keep names {name!r}, which is not a column. {nearest(name, columns)}")
    return _Cells({name: column for name, column in columns.items() if is_wanted(name)}, grid.separator)


def read_source(
    file: File, is_wanted: Callable[[str], bool], reading: Reading, findings: Findings
) -> Grid | pd.DataFrame | Features:
    """Read one file by the format that its first bytes show."""
    (path,) = file.paths
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        if not str(path).isprintable():
            raise InputError(f"There is no file {str(path)!r}. {BACKSLASH_HINT}")
        raise InputError(f"There is no file {path}. Paths in a project file are relative to that file.")
    try:
        if is_parquet(path):
            _warn_of_unused(file, "Parquet", [], findings)
            return _read_parquet(path, file, is_wanted)
        with path.open("rb") as stream:
            start = stream.read(START_BYTES)
        if statistical := statistical_format(start):
            _warn_of_unused(file, statistical[0], ["encoding", "value_labels"], findings)
            return read_statistical(path, file, *statistical)
        if kind := gis_format(path, start):
            _warn_of_unused(file, kind, ["encoding", "layer", "member"], findings)
            return read_gis(path, file, kind)
        if is_workbook(path):
            _warn_of_unused(file, "a workbook", [*FOR_GRIDS, "sheet"], findings)
            return read_sheet(path, file)
        return _read_text(path, file, is_wanted, reading, findings)
    except InputError:
        raise
    except READ_ERRORS as error:
        raise InputError(f"Cannot read {path}: {error}. Check that the file is whole, and is a table.") from None


def _read_text(
    path: Path, file: File, is_wanted: Callable[[str], bool], reading: Reading, findings: Findings
) -> Grid | pd.DataFrame | Features:
    member = ["member"] if zipfile.is_zipfile(path) else []
    with unpacked(path, file) as stream:
        start = stream.read(START_BYTES)
        if JSON_OBJECTS.match(start):
            _warn_of_unused(file, "JSON", member, findings)
            return read_json(start + stream.read(), file.name)
    _warn_of_unused(file, "text", [*FOR_GRIDS, *FOR_TEXT, *member], findings)
    if file.keep is not None and file.melt is None:
        with unpacked(path, file) as stream:
            if grid := read_some_columns(stream, file, is_wanted):
                return grid
    with unpacked(path, file) as stream:
        return read_delimited(stream.read(), file, reading)


def _warn_of_unused(file: File, kind: str, used: Sequence[str], findings: Findings) -> None:
    defaults = vars(File(file.file))
    if unused := [
        key for key, value in vars(file).items() if value != defaults[key] and key not in [*used, *vars(Shaping())]
    ]:
        findings.warn(f"{file.name} is {kind}, which has no use for {' or '.join(unused)}", "Remove that.")


def _read_parquet(path: Path, file: File, is_wanted: Callable[[str], bool]) -> pd.DataFrame | Features:
    parts = [pyarrow.parquet.read_metadata(part) for part in files_of(path)]
    require_within(f"The number of rows in {file.name}", sum(part.num_rows for part in parts), MAX_HELD_ROWS)
    columns = None
    if file.keep is not None:
        columns = list(filter(is_wanted, pyarrow.parquet.ParquetDataset(path).schema.names))
    table = pyarrow.parquet.read_table(path, columns=columns)
    return from_geoparquet(table, file.name) or with_named_index(to_frame(table), file.name)


def is_parquet(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() == ".parquet":
        return True
    with path.open("rb") as stream:
        return stream.read(5) == b"PAR1\x15"
