"""A sample in files goes to disk as it is read, and comes back area by area. It must give what it does in memory."""

import gc
import tempfile
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop.methods.synthesize.inputs import columns as blocks
from fastpop.project.preparing import Overrides, prepare
from fastpop.project.projects import Call
from fastpop.tables import shelved as shelf
from fastpop.tables.files import reading
from fastpop.tables.inputs import Inputs
from tests.helpers import assert_same_tables
from tests.regions import random_region

AREAS = 6
UNITS = "households", "persons"


@pytest.fixture
def fetched(monkeypatch, small_areas):
    """Makes even a small sample go to disk in many blocks, and lists those that are read back."""
    monkeypatch.setattr(shelf, "HELD_BYTES", 1)
    monkeypatch.setattr(reading, "GROUP_CELLS", 60)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 20)
    seen, fetch = [], blocks.BlockStore.fetch
    monkeypatch.setattr(blocks.BlockStore, "fetch", lambda *a: seen.append(fetch(*a)) or seen[-1])
    return seen


def varied_region(seed, **options):
    """The rows are shuffled, and have columns of many kinds."""
    given = random_region(seed, areas=AREAS, rows=25, **options).arguments
    rng = np.random.default_rng(seed)
    for unit in UNITS:
        table = given[unit].sample(frac=1, random_state=seed, ignore_index=True)
        rows = len(table)
        given[unit] = table.assign(
            id=table.id.map("h{}".format),
            growing=np.arange(rows) ** 4,  # so that the files need different widths
            gappy=pd.Series(rng.integers(-9, 9, rows), dtype="Int64").mask(np.arange(rows) == rows - 1),
            name=rng.choice(["a", "Zürich", "c"], rows),
            share=rng.integers(0, 4, rows) + 0.5,
        )
    given["households"]["state"] = given["households"].area // 2
    return given


def in_files(given, folder, kind="parquet", parts=3, shaping=None):
    """Return the arguments with the sample in files, and with it in memory."""
    stored, held = dict(given), dict(given)
    for unit in (unit for unit in UNITS if unit in given):
        paths = [folder / f"{unit}-{part}.{kind}" for part in range(parts)]
        for path, rows in zip(paths, np.array_split(np.arange(len(given[unit])), parts), strict=True):
            getattr(given[unit].iloc[rows], f"to_{kind}")(path, index=False)
        options = (shaping or {}).get(unit, {})
        stored[unit] = {"file": paths} | options
        held[unit] = {"file": given[unit]} | options
    return stored, held


def assert_same(stored, held):
    ours, theirs = fastpop.synthesize(**stored), fastpop.synthesize(**held)
    assert_same_tables(ours, theirs)
    for unit in (unit for unit in UNITS if unit in ours.tables):
        assert [kind.kind for kind in ours.tables[unit].dtypes] == [kind.kind for kind in theirs.tables[unit].dtypes]
        assert ours.tables[unit].growing.dtype == np.int64
    return ours


@pytest.mark.parametrize("options", [{}, {"borrow": 0.3}, {"max_weight": 30}, {"workers": 3}], ids=str)
@pytest.mark.parametrize("parts", [1, 3])
def test_files_give_the_population_of_the_same_tables_in_memory(tmp_path, fetched, options, parts):
    assert_same(*in_files(varied_region(parts, **options), tmp_path, parts=parts))
    assert len(fetched) > 3


def test_an_area_reads_only_the_rows_of_its_zones(tmp_path, fetched):
    given = varied_region(1)
    fastpop.synthesize(**in_files(given, tmp_path)[0])
    assert {given["households"].area[block.rows].nunique() for block in fetched} == {1}


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_every_key_that_shapes_a_table_works_on_a_shelf(tmp_path, fetched, kind):
    given = varied_region(2)
    for table in (given["households"], given["persons"], given["geography"]):
        table[table.columns.intersection(["area"])] = table.filter(["area"]).map("a{}".format)
    given["geography"]["county"] = 0
    shaping = {
        "households": {
            "rename": {"share": "part"},
            "relabel": {"name": {"c": "see"}},
            "missing": {"gappy": ["-9", "3"]},
            "derive": {"oldest": "max(age)", "cars": "cars + 0", "large": "own * 1000 + cars * 100"},
            "where": "gappy.isna() or gappy != 2 and cars < 300",
        },
        "persons": {"keep": ["age", "jobs", "growing"], "where": "growing % 7 != 3", "derive": {"has": "cars > 0"}},
    }
    population = assert_same(*in_files(given, tmp_path, kind, shaping=shaping))
    assert set(population.households.name) == {"a", "Zürich", "see"}
    assert not population.households.gappy.isin([-9, 2, 3]).any() and population.households.large.max() == 1200


@pytest.mark.parametrize("most_borrowed", [5, 8000])
def test_zones_without_rows_draw_on_the_whole_sample(tmp_path, fetched, monkeypatch, most_borrowed):
    monkeypatch.setattr(blocks, "POOL_ROWS", most_borrowed)
    given = varied_region(3)
    given["households"] = given["households"].query("area not in [1, 4]")
    given["persons"] = given["persons"][given["persons"].id.isin(given["households"].id)]
    households = assert_same(*in_files(given, tmp_path)).households
    assert households.query("area == 4").source_area.nunique() == AREAS - 2


@pytest.mark.parametrize("units", [["households"], ["persons"]])
def test_one_table_is_streamed_too(tmp_path, fetched, units):
    given = varied_region(4)
    given["persons"] = given["persons"].merge(given["households"][["id", "area", "w", "own", "cars"]])
    given["households"]["growing"] = given["persons"]["growing"] = 2**40
    given["controls"] = [control for control in given["controls"] if control.unit != "persons"]
    given["controls"][0] = fastpop.Control(**vars(given["controls"][0]) | {"unit": "households"})
    assert_same(*in_files({key: given[key] for key in given if key in units or key not in UNITS}, tmp_path))
    assert len(fetched) > 3


@pytest.mark.parametrize(
    "expression",
    [
        "small < 300 and small > -10**12",
        "small == 127.5 or small >= 126.5",
        "small in [1, 2, 3, 4, 5, 6, 7, 383, -384, 100000]",
        "small.between(-129, gappy)",
        "small * 100 > gappy",
        "1000 if gappy > 0 else small",
        "gappy if small < 0 else -9223372036854775807",
        "abs(small) + 1",
    ],
)
def test_narrow_numbers_mean_what_wide_ones_do(tmp_path, expression):
    frame = pd.DataFrame({"small": [-128, 127, 0, 3], "gappy": pd.array([None, 127, -1, 30_000], "Int64")})
    frame.to_parquet(tmp_path / "table.parquet")
    shelved, held = (
        Inputs().load({"file": source, "derive": {"new": expression}}, "households", shelf=shelf.DiskShelf())
        for source in (tmp_path / "table.parquet", frame)
    )
    assert shelved.narrow("small").values.dtype == np.int8
    pd.testing.assert_series_equal(shelved.column("new"), held.column("new"))


def test_a_named_index_is_a_column_however_a_file_is_read(tmp_path, fetched):
    given = varied_region(5)
    given["households"].set_index("id").to_parquet(tmp_path / "households.parquet")
    given["persons"].rename_axis("number").to_parquet(tmp_path / "persons.parquet")
    given["persons"] = given["persons"].rename_axis("number").reset_index()
    assert_same(given | {unit: tmp_path / f"{unit}.parquet" for unit in UNITS}, given)


def test_memory_does_not_grow_with_the_columns(tmp_path, monkeypatch):
    monkeypatch.setattr(shelf, "HELD_BYTES", 1)
    monkeypatch.setattr(reading, "GROUP_CELLS", 50_000)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 2000)
    rows = 40_000
    zones = pd.DataFrame({"zone": range(40), "all": 10})

    def peak(columns):
        numbers = np.random.default_rng(0).integers(0, 2**30, (rows, columns))
        sample = pd.DataFrame(numbers).add_prefix("c").assign(zone=np.arange(rows) % len(zones))
        sample.to_parquet(tmp_path / "sample.parquet")
        given = {"method": "synthesize", "households": tmp_path / "sample.parquet", "levels": ["zone"], "workers": 1}
        given |= {"sample_level": "zone", "controls": [fastpop.Control(table=zones, level="zone", total="all")]}
        gc.collect()
        tracemalloc.start()
        try:
            prepare(Call(given), Overrides())
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(5)  # which imports, and loads the kernels
    assert peak(105) - peak(5) < 100 * rows * 4 / 5


def test_a_temporary_folder_that_fails_is_named(tmp_path, fetched, monkeypatch):
    stored = in_files(varied_region(1), tmp_path)[0]
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(fastpop.InputError, match=r"temporary folder .*gone .*TMPDIR"):
        fastpop.synthesize(**stored)


def test_a_sample_that_all_zones_draw_on_needs_no_temporary_folder(tmp_path, fetched, monkeypatch):
    stored, held = in_files(varied_region(0) | {"sample_level": None}, tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert_same(stored, held)


def test_the_temporary_files_end_with_the_run(tmp_path, fetched, monkeypatch):
    stored = in_files(varied_region(1), tmp_path, shaping={"households": {"derive": {"oldest": "max(age)"}}})[0]
    fastpop.synthesize(**stored)  # the compiler may keep the frames that called it
    opened, temporary = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **k: opened.append(temporary(**k)) or opened[-1])
    gc.disable()
    try:
        population = fastpop.synthesize(**stored)
        assert len(population.households) and [file.closed for file in opened] == [True, True]  # columns, blocks
    finally:
        gc.enable()
