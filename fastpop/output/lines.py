"""The one writer of CSV. Each distinct label, and each sample row that is copied, is spelt only once."""

import shutil
import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import chain, groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, offsets
from fastpop.errors import Findings
from fastpop.kernels.core.spelling import LONGEST_NUMBER, NO_LABELS, Spellings, spell_lines
from fastpop.kernels.core.vectors import VECTOR_BYTES
from fastpop.output.formats import Geometries, Kinds, as_well_known_text, flattened, kinds_of, neutralise, read_header
from fastpop.tables.columns import is_text, joined, without_gaps
from fastpop.tables.output import Copies

FEW_CELLS = 50_000  # Arrow joins so many in less time than it takes to load the kernel, let alone compile it
BLOCK_BYTES = 1 << 20  # the most that the lines of a block of rows can take: with its cells, it stays in the cache
CRC_ONE = 1 << 31  # the highest bit of a CRC-32 is the lowest term of its polynomial
CRC_POLYNOMIAL = 0xEDB88320
CRC_PRODUCTS = 256  # that are remembered, since the squares are the same for each part
TEXT = pa.large_string()


class Fields(NamedTuple):
    """One column, or several that are copied together."""

    numbers: pa.Array  # whole numbers, or else positions among the labels. A null is an empty cell
    labels: pa.Array | None = None


class Lines:
    """A table, ready to be written.

    With ``findings``, it is in fastpop's own form: all text is quoted, and none can run as a formula. Without, it is
    for another program, as pandas writes: quotes only where they are needed, 5.0 for a float, and True.
    """

    def __init__(
        self, table: pa.Table | Copies, findings: Findings | None, geometries: Geometries | None = None
    ) -> None:
        self.is_own = findings is not None
        self.names: list[str] = []
        self.columns: list[Fields] = []
        self.kinds: Kinds = {}
        for columns, positions in _runs(table):
            self.kinds |= kinds_of(columns.schema)
            columns = flattened(as_well_known_text(columns, geometries or {}))
            columns = columns if findings is None else neutralise(columns, findings)
            self.names += columns.column_names
            cells = [self._cells(joined(column)) for column in columns.columns]
            self.columns += cells if positions is None else [Fields(pa.array(positions), _each_line(cells))]

    def _cells(self, column: pa.Array) -> Fields:
        if pa.types.is_dictionary(column.type):
            return Fields(column.indices, self._spelt(column.dictionary))
        if pa.types.is_signed_integer(column.type):
            return Fields(column)
        return Fields(pa.array(np.arange(len(column))), self._spelt(column))

    def _spelt(self, values: pa.Array) -> pa.Array:
        text = values.cast(TEXT)
        if is_text(values):
            quoted = _join('"', pc.replace_substring(text, '"', '""'), '"')
            text = quoted if self.is_own else pc.if_else(pc.match_substring_regex(text, '[,"\r\n]'), quoted, text)
        elif not self.is_own and pa.types.is_boolean(values.type):
            text = pc.utf8_capitalize(text)
        elif not self.is_own and pa.types.is_floating(values.type):
            text = pc.if_else(pc.ascii_is_decimal(pc.ascii_ltrim(text, "-")), _join(text, ".0"), text)
        return text.fill_null("")

    @property
    def header(self) -> bytes:
        """For another program, a column ``x.1`` beside an ``x`` is a repeat of that name, as pandas reads one."""
        repeats = {} if self.is_own else {f"{name}.1": name for name in self.names}
        names = self._spelt(pa.array([repeats.get(name, name) for name in self.names], TEXT))
        return f"{','.join(names.to_pylist())}\n".encode()

    def blocks(self) -> Iterator[Any]:
        """Yield the bytes of runs of whole lines. Each is valid only until the next is asked for."""
        if self.columns and len(self.columns) * len(self.columns[0].numbers) >= FEW_CELLS:
            yield from spelt_lines(self.columns)
        elif self.columns:
            yield _bytes_of(_join(_joined_by_arrow(self.columns), "\n"))

    def write(self, path: Path) -> int:
        """Return the file's CRC-32."""
        checksum = 0
        with path.open("wb") as file:
            for block in chain([self.header], self.blocks()):
                file.write(block)
                checksum = zlib.crc32(block, checksum)
        return checksum


def join_csv(parts: Mapping[Path, int], path: Path) -> tuple[list[tuple[int, int]], int]:
    """Join parts under the first one's header. Return where each one's lines start and end, and the CRC-32.

    Each part comes with its own CRC-32. It is removed once it is copied, so the disk need not hold the table twice.
    """
    spans: list[tuple[int, int]] = []
    checksum = 0
    with path.open("wb") as file:
        for part, its_checksum in parts.items():
            with part.open("rb") as stream:
                header = read_header(stream)
                if not spans:
                    file.write(header)
                    checksum = zlib.crc32(header)
                start = file.tell()
                shutil.copyfileobj(stream, file, BLOCK_BYTES // 4)
            spans.append((start, file.tell()))
            checksum = _carried(checksum ^ zlib.crc32(header), file.tell() - start) ^ its_checksum
            part.unlink()
    return spans, checksum


def _carried(checksum: int, length: int) -> int:
    """Return what a CRC-32 adds to that of the ``length`` bytes after it: itself times x^(8 length)."""
    power = CRC_ONE >> 8
    while length:
        checksum = _crc_product(checksum, power) if length & 1 else checksum
        power = _crc_product(power, power)
        length >>= 1
    return checksum


@lru_cache(CRC_PRODUCTS)
def _crc_product(a: int, b: int) -> int:
    """Multiply two polynomials over GF(2), modulo that of the CRC."""
    product = 0
    for degree in range(32):
        product ^= b if a & (CRC_ONE >> degree) else 0
        b = (b >> 1) ^ (CRC_POLYNOMIAL if b & 1 else 0)
    return product


def _runs(table: pa.Table | Copies) -> Iterator[tuple[pa.Table, Codes | None]]:
    """Yield neighbouring columns, and for copied ones the row that each line has."""
    if not isinstance(table, Copies):
        yield table, None
        return
    for is_new, run in groupby(table.column_names, set(table.new.column_names).__contains__):
        names = list(run)
        yield (table.new.select(names), None) if is_new else (table.originals.select(names), table.positions)


def _join(*pieces: str | pa.Array, between: str = "") -> pa.Array:
    return pc.binary_join_element_wise(
        *(pa.scalar(each, TEXT) if isinstance(each, str) else each for each in (*pieces, between))
    )


def _joined_by_arrow(columns: Sequence[Fields]) -> pa.Array:
    texts = (numbers.cast(TEXT) if labels is None else labels.take(numbers) for numbers, labels in columns)
    return _join(*(text.fill_null("") for text in texts), between=",")


def _bytes_of(text: pa.Array) -> Array:
    _, starts, content = text.buffers()
    first, end = np.frombuffer(starts, np.int64)[[text.offset, text.offset + len(text)]] if len(text) else (0, 0)
    return np.frombuffer(content or b"", np.uint8)[first:end]


def _each_line(columns: Sequence[Fields]) -> pa.Array:
    """Return them without their ends."""
    rows = len(columns[0].numbers)
    if rows * len(columns) < FEW_CELLS:
        return _joined_by_arrow(columns)
    starts = np.zeros(rows + 1, np.int64)
    text = b"".join(block.tobytes() for block in spelt_lines(columns, starts[1:]))
    lines = pa.Array.from_buffers(pa.large_binary(), rows, [None, pa.py_buffer(np.cumsum(starts)), pa.py_buffer(text)])
    return pc.binary_slice(lines, 0, -1).view(TEXT)


def spelt_lines(columns: Sequence[Fields], lengths: Array | None = None) -> Iterator[Array]:
    """Yield blocks of lines in one buffer, and fill in each line's bytes if ``lengths`` is given."""
    spellings, longest_line = _spellings(columns)
    values = [without_gaps(numbers).to_numpy() for numbers, _ in columns]
    known = {i: numbers.is_valid().to_numpy(False) for i, (numbers, _) in enumerate(columns) if numbers.null_count}
    lengths = np.empty(len(values[0]), np.int64) if lengths is None else lengths

    step = max(BLOCK_BYTES // longest_line, 1)
    cells = np.empty((len(columns), step), np.int64)
    is_known = np.ones(cells.shape, bool)
    lines = np.empty(step * longest_line + VECTOR_BYTES, np.uint8)
    for first in range(0, len(lengths), step):
        rows = min(step, len(lengths) - first)
        for i, column in enumerate(values):
            cells[i, :rows] = column[first : first + rows]
        for i, column in known.items():
            is_known[i, :rows] = column[first : first + rows]
        yield lines[: spell_lines(cells, is_known, spellings, lines, lengths[first : first + rows])]


def _spellings(columns: Sequence[Fields]) -> tuple[Spellings, int]:
    """Also return the most bytes that a line can take."""
    first = np.full(len(columns), NO_LABELS, np.int64)
    widths = np.full(len(columns), LONGEST_NUMBER)
    lengths, texts = [np.zeros(0, np.int64)], [np.zeros(0, np.uint8)]
    for i, (_, labels) in enumerate(columns):
        if labels is not None:
            first[i] = sum(map(len, lengths))
            lengths.append(pc.binary_length(labels).to_numpy())
            texts.append(_bytes_of(labels))
            widths[i] = lengths[-1].max(initial=0)
    text = np.concatenate([*texts, np.zeros(VECTOR_BYTES, np.uint8)])
    return Spellings(first, offsets(np.concatenate(lengths)), text), int(widths.sum()) + len(columns)
