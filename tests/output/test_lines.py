"""The kernel's lines of CSV are those of Python's str and of Arrow's writer."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from fastpop.errors import Findings
from fastpop.output import lines
from fastpop.tables.output import Copies, to_frame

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
    monkeypatch.setattr(lines, "FEW_CELLS", 0)
    assert written(table).partition("\n")[2] == expected


def written(table, is_own=True):
    made = lines.Lines(table, Findings() if is_own else None)
    return b"".join([made.header, *map(bytes, made.blocks())]).decode()


@pytest.mark.parametrize("few", [0, 10**9])
@pytest.mark.parametrize("other", [1, 2.5, 5.0, True, "text", 2**63, np.datetime64("2024-03-05")])
def test_few_rows_and_many_are_written_as_arrow_and_pandas_do(monkeypatch, other, few):
    monkeypatch.setattr(lines, "FEW_CELLS", few)
    table = pa.concat_tables([random_table(0, 100)] * 2)
    table = table.append_column("a,b", pa.array(np.full(len(table), other)))
    pyarrow.csv.write_csv(table, stream := io.BytesIO())
    assert written(table) == stream.getvalue().decode()
    assert written(table, is_own=False) == to_frame(table).to_csv(index=False, lineterminator="\n")


@pytest.mark.parametrize("few", [0, 10**9])
def test_copies_are_written_as_their_rows_are(monkeypatch, few):
    monkeypatch.setattr(lines, "FEW_CELLS", few)
    sample = random_table(1, 50).append_column("f", pa.array(["=1", "a"] * 25)).combine_chunks()
    originals = {name: sample[name].chunk(0) for name in sample.column_names}
    copies = Copies({"id": np.arange(300)}, originals, np.arange(300) * 7 % 50, sample.column_names)
    for table in (copies, copies.renamed({"b": "3", "key": "id", "c": "f", "a": "3"})):
        assert written(table) == written(table.table())
