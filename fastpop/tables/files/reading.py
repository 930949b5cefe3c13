"""Reads a table from a file, however it was saved."""

import os
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, cast

import msgspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from fastpop.arrays import first_of
from fastpop.errors import Findings, InputError, nearest
from fastpop.limits import MAX_HELD_ROWS, require_within
from fastpop.tables.arguments import as_utf8
from fastpop.tables.files.containers import files_of, is_workbook, unpacked
from fastpop.tables.files.delimited import read_delimited, read_some_columns
from fastpop.tables.files.features import Features, from_geoparquet, gis_format, read_geojson, read_gis
from fastpop.tables.files.grid import Grid
from fastpop.tables.files.joining import UntypedTable, as_part, joined
from fastpop.tables.files.layout import find_table
from fastpop.tables.files.options import BACKSLASH_HINT, File, Shaping, Wanted
from fastpop.tables.files.programs import read_sheet, read_statistical, statistical_format
from fastpop.tables.output import to_frame
from fastpop.tables.readings import Reading
from fastpop.tables.shelved import Shelf
from fastpop.tables.table import Table, fold, with_named_index

JSON_OBJECTS = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^\n]*"\s*:')
FORMS = "JSON is read as a list of objects, as one object to a line, as a list of rows, or as GeoJSON."

# The options that each kind of file has a use for.
FOR_GRIDS = ("text", "decimal", "thousands", "plain_numbers", "header", "skip", "notes", "fill", "block")
FOR_TEXT = ("encoding", "separator", "comment")
START_BYTES = 1024  # which tell a file's format
GROUP_CELLS = 20_000_000  # of a Parquet table that are read at a time, if it goes on a shelf: 160 MB
READ_ERRORS = OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error, pa.ArrowException


def read_json(content: bytes, name: str) -> pd.DataFrame | Features:
    text = as_utf8(content, name)
    if re.search(r'"type"\s*:\s*"FeatureCollection"', text):
        features = read_geojson(text, name)
        return features._replace(properties=_typed(features.properties))
    try:
        records = _records(text)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise InputError(f"Cannot read {name} ({error}). {FORMS}") from None
    if len(records) == 1 and any(isinstance(value, list | dict) for value in records[0].values()):
        lists = [value for value in records[0].values() if value and isinstance(value, list)]
        if len(lists) != 1 or not all(isinstance(record, dict) for record in lists[0]):
            raise InputError(f"{name} is one object, with no single list of records in it. {FORMS}")
        records = lists[0]
    return _typed(pd.DataFrame(records, dtype=object))


def _records(text: str) -> list[dict[str, Any]]:
    if text.lstrip().startswith("["):
        return msgspec.json.decode(text, type=list[dict[str, Any]])
    return msgspec.json.Decoder(dict[str, Any]).decode_lines(text)


def _typed(frame: pd.DataFrame) -> pd.DataFrame:
    """Whole numbers with gaps stay whole numbers."""
    for name in frame:
        is_whole = pd.api.types.infer_dtype(frame[name]) == "integer" and frame[name].hasnans
        frame[name] = pd.array(frame[name].tolist()) if is_whole else frame[name].infer_objects()
    return frame


def read_file(
    file: File,
    wanted: Wanted,
    findings: Findings,
    *,
    shelf: Shelf | None = None,
    only: Callable[[str], bool] | None = None,
) -> Table:
    """The table is not yet shaped. It goes on the ``shelf``, if there is one, as it is read, one file after another.

    ``only`` tells which headers to read, in place of the file's ``keep``.
    """
    shelf = shelf if file.melt is None else None
    reading = Reading(file.name)
    names = [*(file.keep or ()), *file.text, *(file.fill or ()), *file.rename, *file.rename.values()]
    names += [name for names_wanted in wanted for name in names_wanted]
    names += [name for name, labels in file.relabel.items() if not isinstance(labels, str)]
    folded = set(map(fold, [*names, *(file.missing if isinstance(file.missing, dict) else ())]))

    def is_wanted(name: str) -> bool:
        return file.keep is None or file.melt is not None or fold(name) in folded

    parts = [_read_part(part, only or is_wanted, reading, findings, shelf) for part in file.parts()]
    geometry = first_of([part.geometry for part in parts if isinstance(part, Table) and part.geometry])
    return replace(joined(parts, file, wanted, reading, shelf), geometry=geometry)


def _read_part(
    file: File, is_wanted: Callable[[str], bool], reading: Reading, findings: Findings, shelf: Shelf | None
) -> UntypedTable | Table:
    first, *further = [is_wanted] if shelf is None else _column_groups(file, is_wanted)
    read = read_source(file, first, reading, findings)
    if isinstance(read, Features):
        geometry = None if read.shapes is None else read.geometry
        return replace(as_part([read.as_table()], file.name, shelf), geometry=geometry)
    if isinstance(read, pd.DataFrame):
        others = (cast(pd.DataFrame, read_source(file, group, reading, findings)) for group in further)
        return as_part(chain([read], others), file.name, shelf)
    stated = replace(file, header=1, notes=file.notes or 0) if read.is_partial else file
    columns = find_table(read, stated, reading, findings)
    for name in file.keep or () if not (read.is_partial or file.melt) else ():
        if fold(name) not in map(fold, [*columns, *file.derive]):
            raise InputError(f"{file.name}: keep names {name!r}, which is not a column. {nearest(name, columns)}")
    return UntypedTable.of({name: column for name, column in columns.items() if is_wanted(name)}, read.separator, shelf)


def _column_groups(file: File, is_wanted: Callable[[str], bool]) -> list[Callable[[str], bool]]:
    """Return which columns to read at a time. Only a large Parquet table has several groups."""
    (path,) = file.paths
    with suppress(*READ_ERRORS):  # which reading it reports
        if is_parquet(path):
            schema = pyarrow.parquet.ParquetDataset(path).schema
            names = list(filter(is_wanted, schema.names))
            index = (schema.pandas_metadata or {}).get("index_columns", [])
            step = GROUP_CELLS // max(_parquet_rows(path), 1) + 1
            if (
                step < len(names) == len(set(names))
                and not has_named_range(schema)
                and b"geo" not in (schema.metadata or {})
            ):
                names.sort(key=lambda name: name not in index)  # as reading it whole puts an index first
                return [names[first : first + step].__contains__ for first in range(0, len(names), step)]
    return [is_wanted]


def has_named_range(schema: pa.Schema) -> bool:
    """pandas stores an index that counts up only in the metadata, so it is a column of no part of the file."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return any(isinstance(level, dict) and level["name"] is not None for level in index)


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
            if grid := read_some_columns(stream, file, is_wanted, reading):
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
    require_within(f"The number of rows in {file.name}", _parquet_rows(path), MAX_HELD_ROWS)
    dataset = pyarrow.parquet.ParquetDataset(path)
    columns = list(filter(is_wanted, dataset.schema.names))
    table = dataset.read(None if columns == dataset.schema.names else columns)
    return from_geoparquet(table, file.name) or with_named_index(to_frame(table), file.name)


def _parquet_rows(path: Path) -> int:
    return sum(pyarrow.parquet.read_metadata(part).num_rows for part in files_of(path))


def is_parquet(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() == ".parquet":
        return True
    with path.open("rb") as stream:
        return stream.read(5) == b"PAR1\x15"
