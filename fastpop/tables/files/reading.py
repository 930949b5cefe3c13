"""Reads a table from a file, however it was saved. Whatever had to be guessed or left out is warned of."""

import csv
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from fastpop.errors import FastpopWarning, Findings, InputError
from fastpop.limits import MAX_HELD_ROWS, require_within
from fastpop.tables.conforming import as_path, conform_all
from fastpop.tables.files.containers import files_of, is_workbook, unpacked
from fastpop.tables.files.delimited import read_delimited
from fastpop.tables.files.layout import find_table
from fastpop.tables.files.options import BACKSLASH_HINT, File
from fastpop.tables.files.values import typed_table
from fastpop.tables.files.workbooks import read_sheet
from fastpop.tables.output import to_frame
from fastpop.tables.table import Table, with_named_index

# The options that each kind of file has a use for.
FOR_PARQUET = ("rename", "relabel")
FOR_GRIDS = ("text", "decimal", "thousands", "header", "skip", "notes", "fill", "missing")
FOR_TEXT = ("encoding", "separator", "comment")


def read_table(
    file: str | os.PathLike[str],
    *,
    text: Sequence[str] | None = None,
    sheet: str | None = None,
    member: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: str | None = None,
    header: int | None = None,
    skip: int | None = None,
    notes: int | None = None,
    comment: str | None = None,
    fill: Sequence[str] | None = None,
    missing: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    relabel: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Parquet, Excel, or gzipped or zipped text, as the methods do.

    A project file gives the same options as ``{ file = "...", sheet = "..." }``. Each is found by itself if it can be.

    Parameters
    ----------
    file : file name
    text : list of str
        Columns to keep as typed. Any other is numeric if all its values are numbers and none has a leading zero.
    sheet, member : str
        The sheet of a workbook; the file within a zip archive.
    encoding, separator, decimal, thousands : str
    header : int
        The row of the header, counted from 1.
    skip, notes : int
        The rows to leave out under the header, and at the end. Empty rows are not counted.
    comment : str
        A sign that starts a comment.
    fill : list of str
        Columns whose labels stand only where they change.
    missing : list of str
        What stands for no value among numbers, beside ``NA`` and ``(X)``. The default has ``N``, ``-`` and ``..``.
    rename, relabel : mapping
        New names for columns, and new text for cells: ``{"0 tot 5 jaar": "0-4"}``.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> _ = Path("ages.csv").write_text("zone;age;count\\n007;0-4;1.234,5\\n")
    >>> fastpop.read_table("ages.csv").to_dict("records")
    [{'zone': '007', 'age': '0-4', 'count': 1234.5}]
    """
    options = conform_all(read_table, {key: value for key, value in locals().items() if value is not None})
    findings = Findings()
    frame = read_file(File.describe(options, "read_table"), [], [], findings)
    for finding in findings:
        warnings.warn(str(finding), FastpopWarning, stacklevel=2)
    return frame


def read_file(file: File, text: Iterable[str], labels: Iterable[str], findings: Findings) -> pd.DataFrame:
    """``text`` columns stay as typed, as do ``labels`` columns unless they hold plain integers."""
    path = as_path(file.file, "A table's file")
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        hint = "Paths in a project file are relative to that file." if file.file.isprintable() else BACKSLASH_HINT
        raise InputError(f"There is no file {file.file if file.file.isprintable() else repr(file.file)}. {hint}")
    try:
        if _is_parquet(path):
            _warn_of_unused(file, "Parquet", FOR_PARQUET, findings)
            return _read_parquet(path, file)
        if is_workbook(path):
            _warn_of_unused(file, "a workbook", [*FOR_PARQUET, *FOR_GRIDS, "sheet"], findings)
            grid = read_sheet(path, file)
        else:
            member = ["member"] if zipfile.is_zipfile(path) else []
            _warn_of_unused(file, "text", [*FOR_PARQUET, *FOR_GRIDS, *FOR_TEXT, *member], findings)
            with unpacked(path, file) as stream:
                grid = read_delimited(stream.read(), file, findings)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error, csv.Error, pa.ArrowException) as error:
        raise InputError(f"Cannot read {path}: {error}. Check that the file is whole, and is a table.") from None
    columns = find_table(grid, file, findings)
    return to_frame(typed_table(columns, grid.separator, file, text, labels, findings))


def _warn_of_unused(file: File, kind: str, used: Sequence[str], findings: Findings) -> None:
    defaults = vars(File(file.file))
    if unused := [key for key, value in vars(file).items() if value != defaults[key] and key not in used]:
        findings.warn(f"{file.name} is {kind}, which has no use for {' or '.join(unused)}", "Remove that.")


def _read_parquet(path: Path, file: File) -> pd.DataFrame:
    rows = sum(pyarrow.parquet.read_metadata(part).num_rows for part in files_of(path))
    require_within(f"The number of rows in {file.name}", rows, MAX_HELD_ROWS)
    frame = with_named_index(to_frame(pyarrow.parquet.read_table(path)), file.name)
    table = Table(frame, file.name)
    frame = with_named_index(
        frame.rename(columns={table.header(old): new for old, new in file.rename.items()}), file.name
    )
    return frame.apply(_relabelled, relabel=file.relabel) if file.relabel else frame


def _is_parquet(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() == ".parquet":
        return True
    with path.open("rb") as stream:
        return stream.read(5) == b"PAR1\x15"


def _relabelled(column: pd.Series, relabel: dict[str, str]) -> pd.Series:
    return column if pd.api.types.is_numeric_dtype(column) else column.astype(object).replace(relabel)
