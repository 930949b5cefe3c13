"""The files of other programs: a workbook's sheet as a grid of cells, and the samples of statistical packages."""

import datetime
import html
import io
import posixpath
import re
import zipfile
from functools import reduce
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from fastpop.errors import InputError
from fastpop.limits import MAX_SHEET_CELLS, MAX_SHEET_SPARSENESS
from fastpop.tables.files.containers import ZIP, choose_part, require_library, require_modest
from fastpop.tables.files.grid import Grid
from fastpop.tables.files.options import File
from fastpop.tables.labels.encoding import EXACT_FLOATS, Labels
from fastpop.tables.table import Table

_XLSX_ROW = re.compile(rb'<(?:\w+:)?row [^>]*?\br="(\d+)"')
_XLSX_WIDE = re.compile(rb' r="[A-Z]{2,3}\d')
_XLSX_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)(?=[ />])([^>]*)>")
_ODS_REPEATS = re.compile(rb'-repeated="(\d{1,18})"')
LETTERS = 26  # that name a sheet's columns


def read_sheet(path: Path, file: File) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    content = path.read_bytes()
    extents = _extents(zipfile.ZipFile(io.BytesIO(content)), file) if content.startswith(ZIP) else {}
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        used = names
        if not file.sheet and len(names) > 1:
            used = [name for name in names if name in extents or book.get_sheet_by_name(name).height]
        name = choose_part(file, "sheet", file.sheet, names, used)
        if name in extents:
            rows, columns = extents[name]
            raise InputError(
                f"In {file.name}, the sheet {name!r} reaches to row {rows:,} and column {columns:,}, and is nearly "
                f"empty. The limit is then {MAX_SHEET_CELLS:,} cells. Delete the stray cells beyond the table."
            )
        cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(f"Cannot read the workbook {file.name}: {error}. Save it again.") from None
    return Grid.of_rows([list(map(_as_text, row)) for row in cells], ",")


def _extents(archive: zipfile.ZipFile, file: File) -> dict[str, tuple[int, int]]:
    """Return the last row and column of each sheet that is too sparse to read, without making its rectangle."""
    entries = archive.infolist()
    require_modest(sum(entry.file_size for entry in entries), sum(entry.compress_size for entry in entries), file)
    if "content.xml" in archive.namelist():
        sheets = _ods_extents(archive.read("content.xml"))
    else:
        sheets = {name: _xlsx_extent(archive.read(member)) for name, member in _xlsx_sheets(archive).items()}
    return {
        name: (rows, columns)
        for name, (rows, columns, filled) in sheets.items()
        if rows * columns > max(MAX_SHEET_CELLS, MAX_SHEET_SPARSENESS * filled)
    }


def _xlsx_sheets(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return each sheet's member of the archive. A workbook that does not list them is left to the reader."""
    try:
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    except (KeyError, ElementTree.ParseError):
        return {}
    members = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")).lstrip("/") for link in links}
    sheets = {
        sheet.get("name", ""): members.get(link, "")
        for sheet in book.iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id")
    }
    return {name: member for name, member in sheets.items() if member in archive.namelist()}


def _xlsx_extent(xml: bytes) -> tuple[int, int, int]:
    """Return the last row, the last column and the number of filled cells, or zeros for a plainly small sheet."""
    last_row = max(map(int, _XLSX_ROW.findall(xml)), default=MAX_SHEET_CELLS)
    if last_row * LETTERS <= MAX_SHEET_CELLS and not _XLSX_WIDE.search(xml):
        return 0, 0, 0
    cells = _XLSX_FILLED.findall(xml)
    letters = max({column for column, _ in cells}, key=lambda letters: (len(letters), letters), default=b"")
    columns = reduce(lambda before, letter: before * LETTERS + letter - ord("A") + 1, letters, 0)
    return max((int(row) for _, row in cells), default=0), columns, len(cells)


def _ods_extents(xml: bytes) -> dict[str, tuple[int, int, int]]:
    extents = {}
    name = ""
    row = column = 0
    for tag, attributes in _ODS_TAG.findall(xml):
        repeats = int(found[1]) if (found := _ODS_REPEATS.search(attributes)) else 1
        if tag == b"table":
            name = html.unescape(attributes.partition(b'table:name="')[2].partition(b'"')[0].decode())
            extents[name] = 0, 0, 0
            row = 0
        elif tag == b"table-row":
            row += repeats
            column = 0
        else:
            column += repeats
            if b"value-type=" in attributes:
                extents[name] = row, max(extents[name][1], column), extents[name][2] + 1
    return extents


def _as_text(value: object) -> str:
    if isinstance(value, float):  # 1.234 becomes 1.2340, whose point cannot be taken for a thousands separator
        text = str(int(value)) if value.is_integer() else repr(value)
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


# Samples from Stata, SPSS and SAS, with their value labels.


# Each format's first bytes, with its name and its function in pyreadstat.
FORMATS = [
    (re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00"), "a Stata file", "read_dta"),
    (re.compile(rb"\$FL[23]"), "an SPSS file", "read_sav"),
    (re.compile(rb"\x00{12}\xc2\xea\x81\x60"), "a SAS file", "read_sas7bdat"),
    (re.compile(rb"HEADER RECORD\*{7}LIB"), "a SAS transport file", "read_xport"),
]


def statistical_format(start: bytes) -> tuple[str, str] | None:
    return next(((kind, function) for pattern, kind, function in FORMATS if pattern.match(start)), None)


def read_statistical(path: Path, file: File, kind: str, function: str) -> pd.DataFrame:
    """A column whose every value has a label holds those labels. The others keep their numbers."""
    pyreadstat = require_library("pyreadstat", "stats", file.name, kind)
    try:
        frame, described = getattr(pyreadstat, function)(str(path), encoding=file.encoding)
        labels = described.variable_value_labels
        if function == "read_sas7bdat" and (catalog := _catalog_of(path)):
            formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
            labels = {name: formats[key] for name, key in described.variable_to_label.items() if key in formats}
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(f"Cannot read {file.name}, which is {kind}: {error}. Save it again.") from None
    wanted = list(labels) if file.value_labels else []
    if isinstance(file.value_labels, list):
        wanted = [Table(frame, file.name).header(name) for name in file.value_labels]
    for name in frame:
        column = frame[name] = _typed(frame[name])
        if name in labels:  # what the user states of a code goes before its label
            column = column.mask(column.isin(Labels.of(file.marks_of(name) or []).numbers))
            relabelling = file.relabel.get(name, file.relabel)
            stated = relabelling if isinstance(relabelling, dict) else {}
            labels[name] = {code: stated.get(str(code).removesuffix(".0"), text) for code, text in labels[name].items()}
        is_labelled = name in labels and column.dropna().isin(list(labels[name])).all()
        if name in wanted and (is_labelled or isinstance(file.value_labels, list)):
            frame[name] = _labelled(column, labels.get(name, {}))
    return frame


def _catalog_of(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    candidates = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    return next(filter(Path.is_file, candidates), None)


def _typed(column: pd.Series) -> pd.Series:
    """These programs store whole numbers as floats, and no text as empty text."""
    column = column.infer_objects()
    if column.dtype.kind != "f":
        return column if column.dtype.kind in "biuMm" else column.mask(column == "")
    known = column.dropna()
    if ((known % 1 == 0) & (known.abs() < EXACT_FLOATS)).all():
        return column.astype("Int64" if column.hasnans else "int64")
    return column


def _labelled(column: pd.Series, labels: dict[Any, str]) -> pd.Series:
    text = {value: labels.get(value, str(value)) for value in sorted(column.dropna().unique())}
    return column.map(text).astype(pd.CategoricalDtype(list(dict.fromkeys(text.values()))))
