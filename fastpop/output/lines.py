"""A table's rows as lines of CSV, just as Arrow writes them. A kernel spells whole numbers several times as quickly."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from fastpop.arrays import offsets
from fastpop.kernels.core.spelling import LONGEST_NUMBER, NO_LABELS, Spellings, spell_lines
from fastpop.output.formats import CSV_BATCH
from fastpop.tables.columns import is_text, joined, without_gaps

FEW_ROWS = 20_000  # Arrow writes so many in less time than it takes to load the kernel, let alone compile it
BLOCK_BYTES = 1 << 21  # the most that the lines of a block of rows can take: with its cells, it stays in the cache


def csv_lines(table: pa.Table) -> list[bytes]:
    """Return blocks of whole lines, without a header."""
    columns = list(map(joined, table.columns))
    if len(table) >= FEW_ROWS and all(map(_can_spell, columns)):
        return spelt_lines(columns)
    stream = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table, stream, pyarrow.csv.WriteOptions(include_header=False, batch_size=CSV_BATCH))
    return [stream.getvalue().to_pybytes()]


def _can_spell(column: pa.Array) -> bool:
    if pa.types.is_dictionary(column.type):
        return is_text(column.dictionary) and not column.dictionary.null_count
    return bool(pa.types.is_signed_integer(column.type))


def spelt_lines(columns: list[pa.Array]) -> list[bytes]:
    """Each column has signed integers, or a dictionary of text."""
    spellings, longest_line = _spellings(columns)
    numbers = [getattr(column, "indices", column) for column in columns]
    values = [without_gaps(column).to_numpy() for column in numbers]
    known = {i: column.is_valid().to_numpy(False) for i, column in enumerate(numbers) if column.null_count}

    step = max(BLOCK_BYTES // longest_line, 1)
    cells = np.empty((len(columns), step), np.int64)
    is_known = np.ones(cells.shape, bool)
    lines = np.empty(step * longest_line, np.uint8)
    blocks = []
    for first in range(0, len(columns[0]), step):
        rows = min(step, len(columns[0]) - first)
        for i, column in enumerate(values):
            cells[i, :rows] = column[first : first + rows]
        for i, column in known.items():
            is_known[i, :rows] = column[first : first + rows]
        blocks.append(lines[: spell_lines(cells, is_known, rows, spellings, lines)].tobytes())
    return blocks


def _spellings(columns: list[pa.Array]) -> tuple[Spellings, int]:
    """Also return the most bytes that a line can take."""
    first = np.full(len(columns), NO_LABELS, np.int64)
    widths = np.full(len(columns), LONGEST_NUMBER)
    labels = pa.array([], pa.string())
    for i, column in enumerate(columns):
        if pa.types.is_dictionary(column.type):
            quoted = _quoted(column.dictionary)
            first[i] = len(labels)
            widths[i] = pc.binary_length(quoted).to_numpy().max(initial=0)
            labels = pa.concat_arrays([labels, quoted])
    starts = offsets(pc.binary_length(labels).to_numpy())
    text = np.frombuffer(labels.buffers()[2] or b"", np.uint8)[: starts[-1]].copy()
    return Spellings(first, starts, text), int(widths.sum()) + len(columns)


def _quoted(labels: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise('"', pc.replace_substring(labels.cast(pa.string()), '"', '""'), '"', "")
