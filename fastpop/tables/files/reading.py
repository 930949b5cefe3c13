"""Reads a table from a file, however it was saved. Whatever had to be guessed or left out is warned of."""

import csv
import os
import zipfile
import zlib
from collections.abc import Callable, Iterable, Sequence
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
from fastpop.tables.files.grid import Grid, TextColumn
from fastpop.tables.files.layout import find_table
from fastpop.tables.files.options import BACKSLASH_HINT, File, Shaping
from fastpop.tables.files.values import typed_table
from fastpop.tables.files.workbooks import read_sheet
from fastpop.tables.output import to_frame
from fastpop.tables.table import Table, fold, with_named_index

# The options that each kind of file has a use for.
FOR_GRIDS = ("text", "decimal", "thousands", "header", "skip", "notes", "fill", "missing", "block")
FOR_TEXT = ("encoding", "separator", "comment")


def read_file(
    file: File, text: Iterable[str], labels: Iterable[str], findings: Findings, needed: Iterable[str] = ()
) -> pd.DataFrame:
    """``text`` columns stay as typed, as do ``labels`` columns unless they hold plain integers.

    Those, and the ``needed`` ones, are read even if ``keep`` leaves them out. The table is not yet shaped.
    """
    text = list(text)
    labels = list(labels)
    wanted = {fold(name) for name in (*(file.keep or ()), *text, *labels, *needed, *file.text, *(file.fill or ()))}
    wanted |= {fold(name) for pair in file.rename.items() for name in pair}

    def is_wanted(name: str) -> bool:
        return file.keep is None or file.melt is not None or fold(name) in wanted

    parts = [_read_part(part, is_wanted, findings) for part in file.parts()]
    for part, own in zip(file.parts()[1:], parts[1:], strict=True):
        if odd := first_of(sorted(set(_names(own)) ^ set(_names(parts[0])))):
            raise InputError(f"{part.name} and {file.parts()[0].name} cannot be joined: only one has {odd!r}.")
    grids = [part for part in parts if isinstance(part, _Cells)]
    if not grids:
        frames = [part for part in parts if isinstance(part, pd.DataFrame)]
        return restated(frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True), file, file.name)
    if len(grids) < len(parts):
        raise InputError(f"{file.name} cannot be joined, since only some are Parquet.")
    columns = grids[0].columns
    if len(grids) > 1:
        columns = {name: TextColumn.stacked([own.columns[name] for own in grids]) for name in columns}
    return to_frame(typed_table(columns, grids[0].separator, file, text, labels, findings))


class _Cells(NamedTuple):
    columns: dict[str, TextColumn]
    separator: str


def _names(part: _Cells | pd.DataFrame) -> list[str]:
    return list(map(str, part.columns))


def _read_part(file: File, is_wanted: Callable[[str], bool], findings: Findings) -> _Cells | pd.DataFrame:
    (path,) = file.paths
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        if not str(path).isprintable():
            raise InputError(f"There is no file {str(path)!r}. {BACKSLASH_HINT}")
        raise InputError(f"There is no file {path}. Paths in a project file are relative to that file.")
    try:
        if is_parquet(path):
            _warn_of_unused(file, "Parquet", [], findings)
            return _read_parquet(path, file, is_wanted)
        grid = _read_grid(path, file, is_wanted, findings)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error, csv.Error, pa.ArrowException) as error:
        raise InputError(f"Cannot read {path}: {error}. Check that the file is whole, and is a table.") from None
    columns = find_table(grid, replace(file, header=1, notes=file.notes or 0) if grid.is_partial else file, findings)
    for name in file.keep or () if not (grid.is_partial or file.melt) else ():
        if fold(name) not in map(fold, [*columns, *file.derive]):
            raise InputError(f"{file.name}: keep names {name!r}, which is not a column. {nearest(name, columns)}")
    return _Cells({name: own for name, own in columns.items() if is_wanted(name)}, grid.separator)


def _read_grid(path: Path, file: File, is_wanted: Callable[[str], bool], findings: Findings) -> Grid:
    if is_workbook(path):
        _warn_of_unused(file, "a workbook", [*FOR_GRIDS, "sheet"], findings)
        return read_sheet(path, file)
    member = ["member"] if zipfile.is_zipfile(path) else []
    _warn_of_unused(file, "text", [*FOR_GRIDS, *FOR_TEXT, *member], findings)
    if file.keep is not None and file.melt is None:
        with unpacked(path, file) as stream:
            if grid := read_some_columns(stream, file, is_wanted):
                return grid
    with unpacked(path, file) as stream:
        return read_delimited(stream.read(), file, findings)


def _warn_of_unused(file: File, kind: str, used: Sequence[str], findings: Findings) -> None:
    defaults = vars(File(file.file))
    if unused := [
        key for key, value in vars(file).items() if value != defaults[key] and key not in [*used, *vars(Shaping())]
    ]:
        findings.warn(f"{file.name} is {kind}, which has no use for {' or '.join(unused)}", "Remove that.")


def _read_parquet(path: Path, file: File, is_wanted: Callable[[str], bool]) -> pd.DataFrame:
    parts = [pyarrow.parquet.read_metadata(part) for part in files_of(path)]
    require_within(f"The number of rows in {file.name}", sum(part.num_rows for part in parts), MAX_HELD_ROWS)
    columns = None
    if file.keep is not None:
        columns = list(filter(is_wanted, pyarrow.parquet.ParquetDataset(path).schema.names))
    return with_named_index(to_frame(pyarrow.parquet.read_table(path, columns=columns)), file.name)


def restated(frame: pd.DataFrame, options: Shaping, name: str) -> pd.DataFrame:
    """Apply ``rename`` and ``relabel`` to a table that has its own types."""
    if options.rename:
        headers = {Table(frame, name).header(old): new for old, new in options.rename.items()}
        frame = with_named_index(frame.rename(columns=headers), name)
    return frame.apply(_relabelled, relabel=options.relabel) if options.relabel else frame


def is_parquet(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() == ".parquet":
        return True
    with path.open("rb") as stream:
        return stream.read(5) == b"PAR1\x15"


def _relabelled(column: pd.Series, relabel: dict[str, str]) -> pd.Series:
    return (
        column
        if pd.api.types.is_numeric_dtype(column)
        else column.astype(object).replace({old: new or None for old, new in relabel.items()})
    )
