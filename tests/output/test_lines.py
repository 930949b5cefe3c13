"""The kernel's lines of CSV are those of Python's str and of Arrow's writer."""

import numpy as np
import pyarrow as pa
import pytest

from fastpop.output import lines

LABELS = ["", "007", 'a "b", c', "two\nlines", "Zürich", "x" * 300]
EDGES = [sign * 10**power + step for power in range(19) for step in (-1, 0) for sign in (1, -1)]


def spelt(value):
    if isinstance(value, str):
        return '"' + value.replace('"', '""') + '"'
    return "" if value is None else str(value)


def random_table(seed, rows):
    rng = np.random.default_rng(seed)
    columns = [pa.array(rng.choice([*EDGES, -(2**63), 2**63 - 1], rows))]
    for kind in ("int8", "int16", "int32", "int64"):
        numbers = rng.integers(np.iinfo(kind).min, np.iinfo(kind).max, rows, kind, endpoint=True)
        columns.append(pa.array(numbers, mask=rng.random(rows) < 0.3))
    for labels in (LABELS, LABELS[::-2], []):
        codes = rng.integers(-1, len(labels), rows)
        columns.append(pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), pa.array(labels, pa.string())))
    return pa.table({str(i): columns[i] for i in rng.permutation(len(columns))})


@pytest.mark.uncompiled
@pytest.mark.parametrize("block_bytes", [1, 10_000, lines.BLOCK_BYTES])
def test_each_cell_is_spelt_as_python_does(monkeypatch, block_bytes):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block_bytes)
    table = random_table(block_bytes, 600).slice(3)
    expected = "".join(",".join(map(spelt, row.values())) + "\n" for row in table.to_pylist())
    assert b"".join(lines.spelt_lines([column.chunk(0) for column in table.columns])).decode() == expected


@pytest.mark.parametrize("other", [1, 2.5, True, "text", 2**63])
def test_few_rows_and_many_are_written_alike(monkeypatch, other):
    table = pa.concat_tables([random_table(0, 100)] * 2)
    table = table.append_column("other", pa.array(np.full(len(table), other)))
    by_arrow = b"".join(lines.csv_lines(table))
    monkeypatch.setattr(lines, "FEW_ROWS", 0)
    assert b"".join(lines.csv_lines(table)) == by_arrow
