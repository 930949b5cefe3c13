"""Parquet's pages for a column of copies, made from the sample's values and the row that each copy is of.

Arrow's writer needs each copy's value, and then looks it up again. Here a value is looked up once, however often it is
copied, and its code goes straight into the page. The fields' numbers are those of ``parquet.thrift`` in the format's
specification.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, plain
from fastpop.kernels.core.spelling import pack_codes
from fastpop.output.thrift import Value, i32, i64, list_of, struct, text, varint
from fastpop.tables.columns import TEXT_TYPES

BOOLEAN, INT32, INT64, FLOAT, DOUBLE, BYTE_ARRAY = 0, 1, 2, 4, 5, 6  # the physical types
PLAIN, RLE, RLE_DICTIONARY = i32(0), i32(3), i32(8)  # the encodings
DATA_PAGE, DICTIONARY_PAGE = i32(0), i32(2)
SNAPPY = i32(1)
GROUP = 8  # values are bit-packed in groups of so many
LENGTH_BYTES = 4  # before a text, and before a page's levels


class Page(NamedTuple):
    header: bytes
    body: pa.Buffer  # compressed
    plain_size: int  # with its header

    @property
    def size(self) -> int:
        return len(self.header) + len(self.body)


class ColumnChunk(NamedTuple):
    """All of one column in one file."""

    name: str
    physical_type: int
    pages: list[Page]  # the dictionary, if there is one, and the data
    rows: int
    gaps: int

    def described(self, start: int) -> Value:
        """Return its ColumnChunk, if it is written from the byte ``start`` on."""
        has_dictionary = len(self.pages) > 1
        facts = {
            1: i32(self.physical_type),
            2: list_of([PLAIN, RLE, RLE_DICTIONARY] if has_dictionary else [PLAIN, RLE]),
            3: list_of([text(self.name)]),
            4: SNAPPY,
            5: i64(self.rows),
            6: i64(sum(page.plain_size for page in self.pages)),
            7: i64(sum(page.size for page in self.pages)),
            9: i64(start + self.pages[0].size * has_dictionary),
            **({11: i64(start)} if has_dictionary else {}),
            12: struct({3: i64(self.gaps)}),  # without which fastparquet reads whole numbers as floats
        }
        return struct({2: i64(0), 3: struct(facts)})


def physical_type(kind: pa.DataType) -> int | None:
    """Return None for the types that are left to Arrow's writer."""
    if pa.types.is_dictionary(kind):
        return BYTE_ARRAY if kind.value_type in TEXT_TYPES else None
    if pa.types.is_integer(kind):
        return INT64 if kind.bit_width == 64 else INT32
    return {pa.bool_(): BOOLEAN, pa.float32(): FLOAT, pa.float64(): DOUBLE}.get(kind)


def encode(field: pa.Field, physical: int, values: pa.Array, positions: Codes) -> ColumnChunk:
    """Encode ``values[positions]``."""
    rows = len(positions)
    if physical == BOOLEAN:  # which readers take in no dictionary
        packed = _pack(values.cast(pa.int32()), positions, 1)
        pages = []
        data = packed.bits
    else:
        codes, count, dictionary = _dictionary(values, physical)
        width = max(count - 1, 1).bit_length()
        packed = _pack(codes, positions, width)
        pages = [_page(DICTIONARY_PAGE, {7: struct({1: i32(count), 2: PLAIN})}, dictionary)]
        data = bytes([width]) + (_bit_packed(packed.values, packed.bits) if count > 1 else _repeated(packed.values, 0))
    levels = _levels(packed) if field.nullable else b""
    header = struct({1: i32(rows), 2: RLE_DICTIONARY if pages else PLAIN, 3: RLE, 4: RLE})
    return ColumnChunk(
        field.name, physical, [*pages, _page(DATA_PAGE, {5: header}, levels + data)], rows, rows - packed.values
    )


class Packed(NamedTuple):
    bits: bytes  # in whole groups
    values: int  # how many
    present: Array  # (rows) 1 where there is a value


def _pack(codes: pa.Array, positions: Codes, width: int) -> Packed:
    numbers = plain((codes.fill_null(-1) if codes.null_count else codes).to_numpy(), np.int32)
    words = np.zeros((len(positions) + GROUP) * width // 32 + 2, np.uint32)
    present = np.empty(len(positions), np.uint8)
    count = pack_codes(numbers, positions, width, words, present)
    return Packed(words.view(np.uint8)[: -(-count // GROUP) * width].tobytes(), count, present)


def _dictionary(values: pa.Array, physical: int) -> tuple[pa.Array, int, bytes]:
    """Return each value's code, the number of distinct values, and those in the plain encoding."""
    if physical == BYTE_ARRAY:
        return values.indices.cast(pa.int32()), len(values.dictionary), _plain_text(values.dictionary)
    is_wide = physical in (INT64, DOUBLE)
    if physical in (FLOAT, DOUBLE):  # by their bits, which keeps the sign of a 0
        values = values.view(pa.int64() if is_wide else pa.int32())
    encoded = pc.dictionary_encode(values)
    distinct = encoded.dictionary.to_numpy().astype("<i8" if is_wide else "<i4")
    return encoded.indices, len(distinct), distinct.tobytes()


def _plain_text(labels: pa.Array) -> bytes:
    """Each text follows its length."""
    labels = labels.cast(pa.binary())
    lengths = pc.binary_length(labels).to_numpy().astype("<i4")
    heads = pa.Array.from_buffers(pa.binary(LENGTH_BYTES), len(labels), [None, pa.py_buffer(lengths)])
    joined = pc.binary_join_element_wise(heads.cast(pa.binary()), labels, b"")
    return bytes(joined.buffers()[2][: int(lengths.sum()) + lengths.nbytes]) if len(labels) else b""


def _levels(packed: Packed) -> bytes:
    """The definition levels say which rows have a value."""
    rows = len(packed.present)
    if packed.values in (0, rows):
        levels = _repeated(rows, int(packed.values > 0))
    else:
        levels = _bit_packed(rows, np.packbits(packed.present, bitorder="little").tobytes())
    return len(levels).to_bytes(LENGTH_BYTES, "little") + levels


def _repeated(count: int, bit: int) -> bytes:
    return varint(count << 1) + bytes([bit]) if count else b""


def _bit_packed(count: int, bits: bytes) -> bytes:
    return varint(-(-count // GROUP) << 1 | 1) + bits if count else b""


def _page(kind: Value, described: dict[int, Value], body: bytes) -> Page:
    compressed = pa.compress(body, "snappy")
    _, header = struct({1: kind, 2: i32(len(body)), 3: i32(len(compressed)), **described})
    return Page(header, compressed, len(header) + len(body))
