"""A stored table, read a few rows at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.csv

from fastpop.errors import InputError
from fastpop.output.formats import open_parquet_part
from fastpop.output.formulas import restore

CHUNK_CELLS = 2_000_000  # as XML, some 100 MB
CSV_BLOCK = 1 << 22  # bytes
CSV_TYPES = pa.int64(), pa.float64(), pa.bool_(), pa.string()  # a column has the first that all its values fit


class Stream(NamedTuple):
    columns: list[str]
    read: Callable[[list[str]], Iterator[pa.Table]]  # some of the columns


def _chunk_rows(columns: list[str]) -> int:
    return CHUNK_CELLS // max(len(columns), 1) + 1


def from_memory(table: pa.Table) -> Stream:
    def read(columns: list[str]) -> Iterator[pa.Table]:
        step = _chunk_rows(columns)
        return (table.select(columns).slice(first, step) for first in range(0, len(table), step))

    return Stream(table.column_names, read)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{path} has been removed or damaged ({error}). Run the project again.") from None


def from_parquet(path: Path) -> Stream:
    def read(columns: list[str]) -> Iterator[pa.Table]:
        with _reading(path), open_parquet_part(path) as file:
            for chunk in file.iter_batches(_chunk_rows(columns), columns=columns, use_threads=False):
                yield pa.Table.from_batches([chunk])

    with _reading(path), open_parquet_part(path) as file:
        return Stream(file.schema_arrow.names, read)


def from_csv(path: Path, text: list[str], is_neutralised: bool) -> Stream:
    """A first reading settles the types, since decimals may first appear in the last row."""
    blocks = partial(_csv_blocks, path, is_neutralised)
    kinds: dict[str, list[pa.DataType]] = {}
    for block in blocks():
        for name, column in zip(block.column_names, block.columns, strict=True):
            possible = kinds.setdefault(name, [pa.string()] if name in text else list(CSV_TYPES))
            while not _fits(column, possible[0]):
                possible.pop(0)

    def read(columns: list[str]) -> Iterator[pa.Table]:
        schema = pa.schema([(name, kinds[name][0]) for name in columns])
        return (block.select(columns).cast(schema) for block in blocks() if len(block))

    return Stream(list(kinds), read)


def _fits(column: pa.ChunkedArray, kind: pa.DataType) -> bool:
    try:
        column.cast(kind)
    except pa.ArrowInvalid:
        return False
    return True


def _csv_blocks(path: Path, is_neutralised: bool) -> Iterator[pa.Table]:
    """Yield text, beginning with no rows at all. A repeated name gets ".1", as pandas reads it."""
    options = pyarrow.csv.ReadOptions(block_size=CSV_BLOCK), pyarrow.csv.ParseOptions(newlines_in_values=True)
    with _reading(path):
        with pyarrow.csv.open_csv(path, *options) as reader:
            headers = reader.schema.names
        names = [f"{name}.1" if name in headers[:i] else name for i, name in enumerate(headers)]
        convert = pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(headers, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        )
        with pyarrow.csv.open_csv(path, *options, convert) as reader:
            for block in chain([reader.schema.empty_table()], (pa.Table.from_batches([chunk]) for chunk in reader)):
                yield restore(block.rename_columns(names)) if is_neutralised else block.rename_columns(names)
