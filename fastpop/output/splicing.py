"""Writes Parquet without decoding what is only copied.

A table of copies comes from ``pages``, and the columns of an earlier step come byte for byte from its files. Arrow
writes the schema, and the columns that a later step adds.
"""

import shutil
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from fastpop.output.formats import write_parquet
from fastpop.output.pages import encode, encode_new, physical_type
from fastpop.output.thrift import STRUCT, Value, fields_of, i64, items_of, list_of, number_of, struct, text
from fastpop.population.pieces import ParquetRows, Piece, with_own_labels
from fastpop.tables.columns import TEXT_TYPES
from fastpop.tables.output import Copies
from fastpop.version import VERSION

MAGIC = b"PAR1"  # with which a file starts and ends
LENGTH_BYTES = 4  # of the footer, after it
ROWS, ROW_GROUPS, CREATED_BY = 3, 4, 6  # fields of the footer
COLUMNS, PLAIN_SIZE, GROUP_ROWS = 1, 2, 3  # and of a row group
FILE_OFFSET, METADATA = 2, 3  # of a column chunk
PLAIN_BYTES, STORED_BYTES, DATA_PAGE, DICTIONARY_PAGE = 6, 7, 9, 11  # and of that
SCHEMAS_KEPT = 8  # a run has two


def splice(table: pa.Table | Copies | Piece, path: Path) -> bool:
    """Write the table and return True, or else leave it to Arrow."""
    if isinstance(table, Copies) and len(table) and _are_plain(table.schema):
        _write_copies(table, path)
        return True
    return isinstance(table, Piece) and _write_layers(table, path)


def _are_plain(schema: pa.Schema) -> bool:
    return all(physical_type(kind) is not None for kind in schema.types)


def _write_copies(table: Copies, path: Path) -> None:
    new = [
        encode_new(field, values.chunk(0)) for field, values in zip(table.new.schema, table.new.columns, strict=True)
    ]
    content: list[Any] = [MAGIC]
    columns = []
    end = len(MAGIC)
    plain_size = 0
    for chunk in (*new, *encode(table.originals, table.positions)):
        columns.append(chunk.described(end))
        for page in chunk.pages:
            content += [page.header, page.body]
            end += page.size
            plain_size += page.plain_size
    _write_file(path, content, table.schema, columns, plain_size, len(table))


def _write_layers(piece: Piece, path: Path) -> bool:
    files = [layer for layer in piece.layers if isinstance(layer, ParquetRows) and layer.is_own]
    held = [layer for layer in piece.layers if isinstance(layer, pa.Table)]
    if not files or not len(piece) or len(files) + len(held) < len(piece.layers):
        return False
    if len(piece.layers) == 1:
        with files[0].reading():
            shutil.copyfile(files[0].path, path)
        return True
    fields, chunks = {}, {}
    for layer in piece.layers:
        if isinstance(layer, ParquetRows):
            with layer.reading():
                file = layer.path.read_bytes()
                schema = pyarrow.parquet.read_schema(pa.BufferReader(file))
            body, footer = _split(file)
        else:
            rows = with_own_labels(layer)
            schema, (body, footer) = rows.schema, _written(rows)
        groups = items_of(footer[ROW_GROUPS])
        if len(groups) != 1 or not _are_plain(pa.schema(field for field in schema if field.type not in TEXT_TYPES)):
            return False
        for field, column in zip(schema, items_of(fields_of(groups[0])[COLUMNS]), strict=True):
            fields[field.name] = field
            chunks[field.name] = memoryview(body), fields_of(fields_of(column)[METADATA])

    content: list[bytes | memoryview] = [MAGIC]
    columns = []
    end = len(MAGIC)
    for stored, facts in chunks.values():
        pages = {key: number_of(facts[key]) for key in (DATA_PAGE, DICTIONARY_PAGE) if key in facts}
        start = min(pages.values())
        content.append(stored[start : start + number_of(facts[STORED_BYTES])])
        moved = facts | {key: i64(offset - start + end) for key, offset in pages.items()}
        columns.append(struct({FILE_OFFSET: i64(0), METADATA: struct(moved)}))
        end += len(content[-1])
    plain_size = sum(number_of(facts[PLAIN_BYTES]) for _, facts in chunks.values())
    _write_file(path, content, pa.schema(fields.values()), columns, plain_size, len(piece))
    return True


def _write_file(
    path: Path, content: Sequence[Any], schema: pa.Schema, columns: list[Value], plain_size: int, rows: int
) -> None:
    row_group = struct({COLUMNS: list_of(columns), PLAIN_SIZE: i64(plain_size), GROUP_ROWS: i64(rows)})
    facts = {ROWS: i64(rows), ROW_GROUPS: list_of([row_group]), CREATED_BY: text(f"fastpop version {VERSION}")}
    _, encoded = struct(_empty_footer(schema.serialize().to_pybytes()) | facts)
    with path.open("wb") as file:
        file.writelines([*content, encoded, len(encoded).to_bytes(LENGTH_BYTES, "little"), MAGIC])


def _written(table: pa.Table) -> tuple[bytes, dict[int, Value]]:
    stream = pa.BufferOutputStream()
    write_parquet(table, stream, one_group=True)
    return _split(stream.getvalue().to_pybytes())


def _split(file: bytes) -> tuple[bytes, dict[int, Value]]:
    """Return a file up to its footer, and the fields of that footer."""
    file = file[: -len(MAGIC)]
    start = len(file) - LENGTH_BYTES - int.from_bytes(file[-LENGTH_BYTES:], "little")
    return file[:start], fields_of((STRUCT, file[start:]))


@lru_cache(SCHEMAS_KEPT)
def _empty_footer(schema: bytes) -> dict[int, Value]:
    return _written(pa.ipc.read_schema(pa.py_buffer(schema)).empty_table())[1]
