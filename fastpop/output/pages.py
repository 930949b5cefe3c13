"""Parquet's pages for a column of copies, made from the sample's values and the row that each copy is of.

Arrow's writer needs each copy's value, and then looks it up again. Here a value is looked up once, however often it is
copied, and its code goes straight into the page. The fields' numbers are those of ``parquet.thrift`` in the format's
specification.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, offsets, run_starts
from fastpop.kernels.core.spelling import WORD, Streams, pack_codes
from fastpop.output.thrift import Value, binary, i32, i64, list_of, struct, text, varint
from fastpop.tables.columns import TEXT_TYPES

BOOLEAN, INT32, INT64, FLOAT, DOUBLE, BYTE_ARRAY = 0, 1, 2, 4, 5, 6  # the physical types
PLAIN, RLE, DELTA, RLE_DICTIONARY = i32(0), i32(3), i32(5), i32(8)  # the encodings
DATA_PAGE, DICTIONARY_PAGE = i32(0), i32(2)
UNCOMPRESSED, SNAPPY = i32(0), i32(1)
# Packed codes are mostly as good as random, and Snappy would take longer over them than all else in writing.
TRIED_BYTES = 2048  # of a page, which show whether it is worth compressing
WORTH_COMPRESSING = 0.6  # the share of those that is left
GROUP = 8  # values are bit-packed in groups of so many
LEAST_RUN = 4  # rows: where the runs of a column are shorter on average, they are not worth counting
VARINT_BYTES = 5  # that hold any length of a run
DELTA_BLOCK, MINIBLOCKS = 128, 4  # steps in a block, and its parts, as other writers have them
NO_CODE = pa.scalar(-1, pa.int32())
_SNAPPY = pa.Codec("snappy")
LENGTH_BYTES = 4  # before a text, and before a page's levels


class Page(NamedTuple):
    header: bytes
    body: pa.Buffer | bytes  # as it is stored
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
    is_compressed: bool
    encoding: Value  # of the data
    extremes: tuple[bytes, bytes] | None = None  # its least and greatest value, by which readers can skip the file

    def described(self, start: int) -> Value:
        """Return its ColumnChunk, if it is written from the byte ``start`` on."""
        has_dictionary = len(self.pages) > 1
        extremes = {5: binary(self.extremes[1]), 6: binary(self.extremes[0])} if self.extremes else {}
        facts = {
            1: i32(self.physical_type),
            2: list_of(list(dict.fromkeys([PLAIN, RLE, self.encoding]))),
            3: list_of([text(self.name)]),
            4: SNAPPY if self.is_compressed else UNCOMPRESSED,
            5: i64(self.rows),
            6: i64(sum(page.plain_size for page in self.pages)),
            7: i64(sum(page.size for page in self.pages)),
            9: i64(start + self.pages[0].size * has_dictionary),
            **({11: i64(start)} if has_dictionary else {}),
            12: struct({3: i64(self.gaps), **extremes}),  # without the gaps, fastparquet reads whole numbers as floats
        }
        return struct({2: i64(0), 3: struct(facts)})


def physical_type(kind: pa.DataType) -> int | None:
    """Return None for the types that are left to Arrow's writer."""
    if pa.types.is_dictionary(kind):
        return BYTE_ARRAY if kind.value_type in TEXT_TYPES else None
    if pa.types.is_integer(kind):
        return INT64 if kind.bit_width == 64 else INT32
    return {pa.bool_(): BOOLEAN, pa.float32(): FLOAT, pa.float64(): DOUBLE}.get(kind)


class Dictionary(NamedTuple):
    values: int  # how many
    plain: bytes


class Coded(NamedTuple):
    """One column of the rows that are copied."""

    codes: Array  # -1 where there is no value
    has_gaps: bool
    dictionary: Dictionary | None  # readers take truth values in none

    @property
    def width(self) -> int:
        return max(self.dictionary.values - 1, 1).bit_length() if self.dictionary else 1


class Packed(NamedTuple):
    bits: bytes  # in whole groups
    values: int  # how many


def encode(originals: pa.Table, positions: Codes) -> list[ColumnChunk]:
    """Encode each column of ``originals.take(positions)``. All have a ``physical_type``, and one chunk."""
    columns = [_coded(values.chunk(0)) for values in originals.columns]
    streams = [(column.codes, column.width) for column in columns]
    streams += [(column.codes >= 0, 1) for column in columns if column.has_gaps]
    packed = _pack(streams, positions)
    levels = iter(packed[len(columns) :])
    return [
        _chunk(field, column, values, next(levels) if column.has_gaps else None, len(positions))
        for field, column, values in zip(originals.schema, columns, packed, strict=False)
    ]


def encode_new(field: pa.Field, values: pa.Array) -> ColumnChunk:
    """Encode a column that has no gaps. Identifiers count up, and zones stand in long runs."""
    rows = len(values)
    if field.type == pa.int64():
        numbers = values.to_numpy()
        steps = np.diff(numbers)
        least = int(steps.min(initial=1))
        if least >= 0 and steps.max(initial=0) <= 1 and numbers[0] >= 0:
            data = _counting_up(int(numbers[0]), steps, least)
            return _pages(field, None, DELTA, [data], rows)._replace(extremes=_extremes(numbers[[0, -1]]))
    if field.type == pa.int64() or pa.types.is_dictionary(field.type):
        starts = run_starts((values if field.type == pa.int64() else values.indices).to_numpy())
        if len(starts) * LEAST_RUN <= rows:
            firsts = values.take(starts[:-1])
            column = _coded(firsts)
            data = bytes([column.width]) + _runs(column, np.diff(starts))
            chunk = _pages(field, column.dictionary, RLE_DICTIONARY, [data], rows)
            return chunk._replace(extremes=_extremes(firsts.to_numpy())) if field.type == pa.int64() else chunk
    return encode(pa.Table.from_arrays([values], schema=pa.schema([field])), np.arange(rows, dtype=np.int32))[0]


def _extremes(numbers: Array) -> tuple[bytes, bytes]:
    return numbers.min().astype("<i8").tobytes(), numbers.max().astype("<i8").tobytes()


def _counting_up(first: int, steps: Array, least: int) -> bytes:
    """Each block has the least step, the width of each miniblock, and a bit for each step unless all are 1."""
    header = varint(DELTA_BLOCK) + varint(MINIBLOCKS) + varint(len(steps) + 1) + varint(2 * first)
    width = 1 - least
    start = 1 + MINIBLOCKS
    blocks = np.zeros((-(-len(steps) // DELTA_BLOCK), start + width * DELTA_BLOCK // GROUP), np.uint8)
    blocks[:, :start] = [2 * least, *[width] * MINIBLOCKS]
    if not width:
        return header + blocks.tobytes()
    bits = np.packbits(steps.astype(bool), bitorder="little")
    blocks[:, start:] = np.pad(bits, (0, -len(bits) % (DELTA_BLOCK // GROUP))).reshape(len(blocks), -1)
    miniblock = DELTA_BLOCK // MINIBLOCKS
    unused = -len(steps) % DELTA_BLOCK // miniblock  # which have no bits
    blocks[-1, start - unused : start] = 0
    return header + blocks.tobytes()[: blocks.size - unused * miniblock // GROUP]


def _runs(column: Coded, lengths: Array) -> bytes:
    """Each run is twice its length as a varint, and then its code in whole bytes."""
    left = (2 * lengths[:, None]) >> (7 * np.arange(VARINT_BYTES))
    heads = (left & 0x7F | (left > 0x7F) * 0x80).astype(np.uint8)
    codes = column.codes.astype("<u4")[:, None].view(np.uint8)[:, : -(-column.width // GROUP)]
    return np.hstack([heads, codes])[np.hstack([left > 0, np.ones(codes.shape, bool)])].tobytes()


def _coded(values: pa.Array) -> Coded:
    physical = physical_type(values.type)
    if physical == BOOLEAN:
        codes, dictionary = values.cast(pa.int32()), None
    elif physical == BYTE_ARRAY:
        codes = values.indices.cast(pa.int32())
        dictionary = Dictionary(len(values.dictionary), _plain_text(values.dictionary))
    else:
        is_wide = physical in (INT64, DOUBLE)
        if physical in (FLOAT, DOUBLE):  # by their bits, which keeps the sign of a 0
            values = values.view(pa.int64() if is_wide else pa.int32())
        encoded = pc.dictionary_encode(values)
        distinct = encoded.dictionary.to_numpy().astype("<i8" if is_wide else "<i4")
        codes, dictionary = encoded.indices, Dictionary(len(distinct), distinct.tobytes())
    has_gaps = codes.null_count > 0
    return Coded((pc.coalesce(codes, NO_CODE) if has_gaps else codes).to_numpy(), has_gaps, dictionary)


def _pack(streams: list[tuple[Array, int]], positions: Codes) -> list[Packed]:
    """Each stream comes with its width."""
    if not streams:
        return []
    order = sorted(range(len(streams)), key=lambda i: streams[i][1])
    widths = np.array([streams[i][1] for i in order], np.int64)
    starts = offsets((len(positions) + GROUP) * widths // WORD + 2)
    words = np.zeros(starts[-1], np.uint32)
    bits = np.empty(len(order), np.int64)
    pack_codes(Streams(np.array([streams[i][0] for i in order], np.int32), widths, starts[:-1]), positions, words, bits)
    packed = {}
    for i, start, width, count in zip(order, starts.tolist(), widths.tolist(), (bits // widths).tolist(), strict=False):
        packed[i] = Packed(words[start:].view(np.uint8)[: -(-count // GROUP) * width].tobytes(), count)
    return [packed[i] for i in range(len(streams))]


def _chunk(field: pa.Field, column: Coded, packed: Packed, present: Packed | None, rows: int) -> ColumnChunk:
    """``present`` has a bit for each row, unless all have a value."""
    data = packed.bits
    if column.dictionary is not None:
        runs = _bit_packed(packed.values, data) if column.dictionary.values > 1 else _repeated(packed.values, 0)
        data = bytes([column.width]) + runs
    levels = _levels(packed.values, present, rows) if field.nullable else b""
    encoding = PLAIN if column.dictionary is None else RLE_DICTIONARY
    return _pages(field, column.dictionary, encoding, [levels, data], rows, rows - packed.values)


def _pages(
    field: pa.Field, dictionary: Dictionary | None, encoding: Value, contents: list[bytes], rows: int, gaps: int = 0
) -> ColumnChunk:
    """The ``contents`` of the data page are any levels, and then the values."""
    is_compressed = _is_worth_compressing([dictionary.plain, *contents] if dictionary else contents)
    pages = []
    if dictionary:
        described = {7: struct({1: i32(dictionary.values), 2: PLAIN})}
        pages.append(_page(DICTIONARY_PAGE, described, dictionary.plain, is_compressed))
    header = struct({1: i32(rows), 2: encoding, 3: RLE, 4: RLE})
    pages.append(_page(DATA_PAGE, {5: header}, b"".join(contents), is_compressed))
    physical = physical_type(field.type)
    assert physical is not None
    return ColumnChunk(field.name, physical, pages, rows, gaps, is_compressed, encoding)


def _is_worth_compressing(contents: list[bytes]) -> bool:
    """Try the same share of each."""
    total = sum(map(len, contents))
    tried = b"".join(content[: len(content) * TRIED_BYTES // max(total, 1)] for content in contents)
    return len(_SNAPPY.compress(tried)) <= WORTH_COMPRESSING * len(tried)


def _plain_text(labels: pa.Array) -> bytes:
    """Each text follows its length."""
    labels = labels.cast(pa.binary())
    lengths = pc.binary_length(labels).to_numpy().astype("<i4")
    heads = pa.Array.from_buffers(pa.binary(LENGTH_BYTES), len(labels), [None, pa.py_buffer(lengths)])
    joined = pc.binary_join_element_wise(heads.cast(pa.binary()), labels, b"")
    return bytes(joined.buffers()[2][: int(lengths.sum()) + lengths.nbytes]) if len(labels) else b""


def _levels(values: int, present: Packed | None, rows: int) -> bytes:
    """The definition levels say which rows have a value."""
    levels = (
        _repeated(rows, int(values > 0)) if present is None or values in (0, rows) else _bit_packed(rows, present.bits)
    )
    return len(levels).to_bytes(LENGTH_BYTES, "little") + levels


def _repeated(count: int, bit: int) -> bytes:
    return varint(count << 1) + bytes([bit]) if count else b""


def _bit_packed(count: int, bits: bytes) -> bytes:
    return varint(-(-count // GROUP) << 1 | 1) + bits if count else b""


def _page(kind: Value, described: dict[int, Value], body: bytes, is_compressed: bool) -> Page:
    stored = _SNAPPY.compress(body) if is_compressed else body
    _, header = struct({1: kind, 2: i32(len(body)), 3: i32(len(stored)), **described})
    return Page(header, stored, len(header) + len(body))
