"""Builds output columns by gathering rows, at once or only when a file is written. Text stays dictionary-encoded."""

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, plain
from fastpop.tables.columns import for_output, is_text, without_gaps
from fastpop.tables.labels.encoding import Labels

SMALL_DICTIONARY = 256  # labels: with no more, a part may as well store them all
WITH_GAPS = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
PLAIN_NUMBERS = pa.int64(), pa.float64()  # the types that files give


def gather(values: pa.Array, rows: Array | pa.Array) -> pa.Array:
    """Return ``values[rows]``, in the form that the output has."""
    if has_large_dictionary(values) and len(rows) < len(values):  # each area would otherwise decode the whole column
        return in_output_form(pc.take(values, rows, boundscheck=False))
    return take_rows(in_output_form(values), rows)


def in_output_form(values: pa.Array) -> pa.Array:
    """Text has a dictionary."""
    values = unshared(values)
    return pc.dictionary_encode(values.cast(pa.string())) if is_text(values) else values


def unshared(values: pa.Array) -> pa.Array:
    """Do without a large dictionary, which every part of a column would otherwise store whole."""
    return values.dictionary_decode() if has_large_dictionary(values) else values


def has_large_dictionary(values: pa.Array) -> bool:
    kind = values.type
    return bool(pa.types.is_dictionary(kind) and len(values.dictionary) > SMALL_DICTIONARY and not kind.ordered)


def take_rows(values: pa.Array, rows: Array | pa.Array) -> pa.Array:
    if values.null_count and values.type in PLAIN_NUMBERS and not getattr(rows, "null_count", 0):
        return _gather_with_gaps(values, rows)
    return pc.take(values, rows, boundscheck=False)


def _gather_with_gaps(values: pa.Array, rows: Array | pa.Array) -> pa.Array:
    """Arrow branches on each value's validity. Taking the values and a byte for each apart is three times as quick."""
    is_valid = np.asarray(pc.take(values.is_valid().cast(pa.uint8()), rows, boundscheck=False))
    validity = pa.py_buffer(np.packbits(is_valid, bitorder="little"))
    taken = pc.take(without_gaps(values), rows, boundscheck=False)
    return pa.Array.from_buffers(values.type, len(taken), [validity, taken.buffers()[1]])


def coded(codes: Array, labels: Iterable[str] | pa.Array) -> pa.Array:
    """Return a text column from codes, with -1 as null."""
    dictionary = labels if isinstance(labels, pa.Array) else pa.array(list(labels), pa.string())
    indices = codes.astype(np.int32, copy=False)
    missing = indices < 0
    return pa.DictionaryArray.from_arrays(
        pa.array(indices, mask=missing if missing.any() else None), dictionary, safe=False
    )


def new_ids(first: int, count: int) -> Array:
    return np.arange(first, first + count, dtype=np.int64)


def source_names(headers: Sequence[Any], taken: Iterable[str]) -> dict[Any, str]:
    """Name an input table's columns for the output. One whose name the output uses gets the prefix ``source_``."""
    taken = set(taken)
    names = {}
    for header in headers:
        name = str(header)
        while name in taken or (name != str(header) and name in headers):
            name = f"source_{name}"
        taken.add(name)
        names[header] = name
    return names


def source_columns(frame: pd.DataFrame, taken: Iterable[str]) -> dict[str, pa.Array]:
    return {name: for_output(frame[header]) for header, name in source_names(list(frame.columns), taken).items()}


def dense_table(columns: Mapping[str, Array | pa.Array], gappy: Collection[str]) -> pa.Table:
    """Declare that only the ``gappy`` columns can have nulls. The others are then quicker to write."""
    table = pa.table(columns)
    schema = pa.schema([field.with_nullable(field.name in gappy) for field in table.schema])
    return pa.Table.from_arrays(table.columns, schema=schema)


def to_frame(table: pa.Table | pd.DataFrame) -> pd.DataFrame:
    """Convert for the user. Whole numbers with gaps stay whole numbers."""
    if isinstance(table, pd.DataFrame):
        return table
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count and frame[name].dtype.kind == "f":
            whole = column if column.type == pa.uint64() else column.cast(pa.int64())
            frame[name] = whole.to_pandas(types_mapper=WITH_GAPS.get).array
        elif pa.types.is_nested(column.type) and name in frame:  # whose whole numbers would become floats beside a gap
            frame[name] = column.to_pandas(integer_object_nulls=True).array
    return frame


def repeat_zones(zones: pa.Array, codes: Array, counts: Array) -> pa.Array:
    """Return a zone column with ``counts[i]`` rows of ``zones[codes[i]]``."""
    rows = np.repeat(codes.astype(np.int32, copy=False), counts)
    return pa.DictionaryArray.from_arrays(rows, zones, safe=False) if is_text(zones) else gather(zones, rows)


def highest_id(column: pd.Series) -> int:
    """Return the highest of the identifiers that are whole numbers; 0 if there is none."""
    if pd.api.types.is_numeric_dtype(column):
        return max(int(column.max()), 0) if column.notna().any() else 0
    text = Labels.encode(column)[1].text.to_pandas()
    digits = text[text.str.fullmatch(r"\d{1,18}")]
    return int(digits.astype(np.int64).max()) if len(digits) else 0


class Copies:
    """Attributes
    ----------
    new : the leading columns, which are not copies, such as identifiers and zones.
    originals : the other columns, with each row that is copied once.
    positions : (rows) the row of the originals that each is a copy of.
    """

    def __init__(
        self,
        new: Mapping[str, Array | pa.Array],
        originals: Mapping[str, pa.Array],
        positions: Codes,
        gappy: Collection[str],
    ) -> None:
        """Only the ``gappy`` columns can have nulls, here or in another part of the table."""
        self.new = dense_table(new, ())
        self.originals = dense_table({name: in_output_form(values) for name, values in originals.items()}, gappy)
        self.positions = plain(positions, np.int32)
        self.schema = pa.schema([*self.new.schema, *self.originals.schema])

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def column_names(self) -> list[str]:
        return list(self.schema.names)

    def __getitem__(self, name: str) -> pa.Array | pa.ChunkedArray:
        if name in self.new.column_names:
            return self.new[name]
        return take_rows(self.originals[name].chunk(0), self.positions)

    def renamed(self, sources: Mapping[str, str]) -> "Copies":
        """Keep only these columns, in this order. Each is given with the name that it has now."""
        chosen = copy.copy(self)
        chosen.new, chosen.originals = (
            pa.table({name: side[source] for name, source in sources.items() if source in side.column_names})
            for side in (self.new, self.originals)
        )
        chosen.schema = pa.schema([self.schema.field(source).with_name(name) for name, source in sources.items()])
        return chosen

    def table(self) -> pa.Table:
        return pa.Table.from_arrays([self[name] for name in self.column_names], schema=self.schema)
