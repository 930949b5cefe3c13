"""Writes a table of copies as Parquet: Arrow writes its new columns and its schema, and ``pages`` the copied ones."""

from functools import lru_cache
from pathlib import Path

import pyarrow as pa

from fastpop.output.formats import write_parquet
from fastpop.output.pages import encode, physical_type
from fastpop.output.thrift import STRUCT, Value, fields_of, i64, items_of, list_of, number_of, struct, text
from fastpop.tables.copies import Copies
from fastpop.version import VERSION

MAGIC = b"PAR1"  # with which a file starts and ends
LENGTH_BYTES = 4  # of the footer, after it
ROWS, ROW_GROUPS, CREATED_BY = 3, 4, 6  # fields of the footer
COLUMNS, PLAIN_SIZE, GROUP_ROWS = 1, 2, 3  # and of a row group
SCHEMAS_KEPT = 8  # a run has two


def can_splice(table: Copies) -> bool:
    return len(table) > 0 and all(physical_type(kind) is not None for kind in table.originals.schema.types)


def write_copies(table: Copies, path: Path) -> None:
    start, footer = _written(table.new)
    (group,) = map(fields_of, items_of(footer[ROW_GROUPS]))
    columns = items_of(group[COLUMNS])
    plain_size = number_of(group[PLAIN_SIZE])
    pieces = [start]
    end = len(start)
    for field, values in zip(table.originals.schema, table.originals.columns, strict=True):
        physical = physical_type(field.type)
        assert physical is not None
        chunk = encode(field, physical, values.chunk(0), table.positions)
        columns.append(chunk.described(end))
        for page in chunk.pages:
            pieces += [page.header, page.body]
            end += page.size
            plain_size += page.plain_size
    row_group = struct({COLUMNS: list_of(columns), PLAIN_SIZE: i64(plain_size), GROUP_ROWS: i64(len(table))})
    facts = {ROWS: i64(len(table)), ROW_GROUPS: list_of([row_group]), CREATED_BY: text(f"fastpop version {VERSION}")}
    _, encoded = struct(_empty_footer(table.schema.serialize().to_pybytes()) | facts)
    with path.open("wb") as file:
        file.writelines([*pieces, encoded, len(encoded).to_bytes(LENGTH_BYTES, "little"), MAGIC])


def _written(table: pa.Table) -> tuple[bytes, dict[int, Value]]:
    """Return Arrow's file of a table, up to its footer, and the fields of that footer."""
    stream = pa.BufferOutputStream()
    write_parquet(table, stream, one_group=True)
    file = stream.getvalue().to_pybytes()[: -len(MAGIC)]
    start = len(file) - LENGTH_BYTES - int.from_bytes(file[-LENGTH_BYTES:], "little")
    return file[:start], fields_of((STRUCT, file[start:]))


@lru_cache(SCHEMAS_KEPT)
def _empty_footer(schema: bytes) -> dict[int, Value]:
    return _written(pa.ipc.read_schema(pa.py_buffer(schema)).empty_table())[1]
