"""Tables of copies are written without being gathered. Four readers must see what Arrow's own writer would give."""

import duckdb
import fastparquet
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet
import pytest

import fastpop
from fastpop.kernels.core.spelling import Streams, pack_codes
from fastpop.output.formats import write_parquet
from fastpop.output.splicing import splice
from fastpop.tables.output import Copies
from tests.helpers import assert_same_tables


@pytest.mark.uncompiled
@pytest.mark.parametrize("widths", [[5], [1, 8, 13, 31], [1, 1, 2, 2, 3, 3, 4, 4, 5, 7, 16]])
@pytest.mark.parametrize("gaps", [0, 0.3])
def test_codes_are_packed_as_one_long_number(widths, gaps):
    rng = np.random.default_rng(len(widths))
    codes = np.array([np.where(rng.random(40) < gaps, -1, rng.integers(0, 2**w, 40)) for w in widths], np.int32)
    positions = rng.integers(0, 40, 301).astype(np.int32)
    words, bits = np.zeros((len(widths), 300), np.uint32), np.empty(len(widths), np.int64)
    pack_codes(Streams(codes, np.array(widths), 300 * np.arange(len(widths))), positions, words.ravel(), bits)
    for stream, width in enumerate(widths):
        values = [int(code) for code in codes[stream, positions] if code >= 0]
        assert bits[stream] == width * len(values)
        assert int.from_bytes(words[stream].tobytes(), "little") == sum(v << width * i for i, v in enumerate(values))


def random_copies(seed, distinct, rows):
    rng = np.random.default_rng(seed)
    text = rng.choice(["", "a", "Zürich", "=1", "x" * 300, *map(str, range(400))], distinct)
    columns = {
        "text": pa.array(text),
        "category": pa.array(pd.Categorical(rng.choice(["b", "a"], distinct), ["b", "unused", "a"], ordered=True)),
        "flag": pa.array(rng.random(distinct) < 0.5),
        "constant": pa.array(np.full(distinct, 7)),
        "float": pa.array(rng.choice([0.0, -0.0, np.inf, 1e-300, 2.5], distinct)),
        "single": pa.array(rng.random(distinct, np.float32)),
    }
    for kind in ("int8", "uint8", "int16", "uint32", "int64", "uint64"):
        columns[kind] = pa.array(rng.integers(np.iinfo(kind).min, np.iinfo(kind).max, distinct, kind, endpoint=True))
    gappy = {
        f"{name} with gaps {share}": values.take(pa.array(np.arange(distinct), mask=rng.random(distinct) < share))
        for name, values in columns.items()
        for share in (0, 0.4, 1)
    }
    runs = np.cumsum(rng.random(rows) < 0.01)
    new = {
        "id": 2**40 + np.arange(rows),
        "household": 7 + np.cumsum(rng.integers(0, 2, rows)),
        "zone": pa.array(np.char.zfill(runs.astype(str), 4)).dictionary_encode(),
        "number of zone": rng.integers(-(2**50), 2**50, rows)[runs],
        "count": rng.integers(0, 9, rows),
    }
    return Copies(new, columns | gappy, rng.integers(0, distinct, rows), gappy)


@pytest.mark.parametrize(
    ("distinct", "rows"), [(1, 1), (2, 8), (3, 9), (5, 33), (5, 129), (5, 130), (300, 5000), (70_000, 70_001)]
)
def test_every_reader_sees_the_gathered_table(tmp_path, distinct, rows):
    table = random_copies(rows, distinct, rows)
    spliced, gathered = tmp_path / "spliced.parquet", tmp_path / "gathered.parquet"
    assert splice(table, spliced)
    write_parquet(table.table(), gathered)
    read = pyarrow.parquet.read_table(spliced)
    assert read.schema == pyarrow.parquet.read_schema(gathered)
    pd.testing.assert_frame_equal(read.to_pandas(), pd.read_parquet(gathered), check_exact=True)
    assert np.signbit(read["float"]).tolist() == np.signbit(table.table()["float"]).tolist()
    assert polars.read_parquet(spliced).equals(polars.read_parquet(gathered))
    assert duckdb.read_parquet(str(spliced)).df().equals(duckdb.read_parquet(str(gathered)).df())
    for name in ("id", "household", "number of zone"):
        stated = pyarrow.parquet.read_metadata(spliced).row_group(0).column(table.column_names.index(name)).statistics
        assert not stated.has_min_max or (stated.min, stated.max) == (np.min(read[name]), np.max(read[name]))
        assert stated.has_min_max or rows < 300
    with spliced.open("rb") as file:
        numbers = fastparquet.ParquetFile(file).to_pandas(
            ["int64", "constant with gaps 0", "int16 with gaps 0.4", "text", *table.new.column_names]
        )
    assert numbers.dtypes.iloc[0].kind == numbers.dtypes.iloc[1].kind == "i"
    for name in numbers:
        assert pa.array(numbers[name]).to_pylist() == read[name].to_pylist()


@pytest.mark.parametrize("odd", [{}, {"moved": pd.to_datetime(["2020-01-01", "2021-06-30"])}], ids=["plain", "dates"])
def test_a_folder_has_the_tables_of_a_run_in_memory(tmp_path, odd):
    sample = pd.DataFrame({"cars": pd.array([1, None], "Int64"), "name": ["a", None]} | odd)
    sample.to_parquet(tmp_path / "sample.parquet")
    (tmp_path / "total.csv").write_text("all\n50\n")
    project = tmp_path / "project.toml"
    project.write_text(
        'method = "synthesize"\nseed = 1\nhouseholds = "sample.parquet"\n'
        '[[controls]]\ntable = "total.csv"\ntotal = "all"'
    )
    assert_same_tables(fastpop.run(project, tmp_path / "out"), fastpop.run(project))
