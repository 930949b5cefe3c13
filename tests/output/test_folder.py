"""A run touches only what an earlier run wrote, and publishes all of its files or none."""

import pickle
import shutil
from pathlib import Path

import duckdb
import filelock
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest

import fastpop
from fastpop import InputError, Population
from fastpop.methods.transition.stepping import Stepper
from fastpop.output.parts import Writer
from fastpop.tables.output import gather
from tests.helpers import assert_same_tables, one_zone, warned

FORMATS = pytest.mark.parametrize("format", ["parquet", "csv"])


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and ".partial" not in path.parts)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@FORMATS
def test_a_users_files_outlive_a_rerun(example, out, format):
    project = example("transition")
    fastpop.run(project, out)
    mine = ["notes.txt", "year=2031/my_analysis.txt", "year=2033/households.parquet/notes.txt"]
    for name in mine:
        (out / name).write_text("mine")
    project.write_text(project.read_text().replace("2031-2033", "2032-2033"))
    assert_same_tables(fastpop.run(project, out, format=format), fastpop.run(project))
    assert [(out / name).read_text() for name in mine] == ["mine"] * 3
    assert [path.name for path in (out / "year=2031").iterdir()] == ["my_analysis.txt"]


@pytest.mark.parametrize("name", ["households.csv", "report.html"])
def test_an_edited_file_is_not_replaced_but_a_copied_one_is(example, out, tmp_path, name):
    project = example()
    fastpop.run(project, out, format="csv")
    copy = shutil.copytree(out, tmp_path / "copy", copy_function=shutil.copyfile)
    assert fastpop.run(project, copy, seed=2).seed == 2
    (out / name).write_bytes((out / name).read_bytes()[::-1])
    before = contents(out)
    with pytest.raises(InputError, match=name):
        fastpop.run(project, out, format="csv")
    assert contents(out) == before


def test_an_input_is_never_replaced(example, out):
    fastpop.run(example(), out)
    before = contents(out)
    totals = pd.DataFrame({"year": [2030], "total_number_of_households": [10]})
    project = {"households": out / "households.parquet", "control_totals": totals, "year": 2030}
    with pytest.raises(InputError, match="is an input"):
        fastpop.run({"method": "transition"} | project, out)
    with pytest.raises(InputError, match="is an input"):
        fastpop.transition(**project).write(out)
    assert contents(out) == before


def test_a_folder_that_only_looks_like_ours_is_refused(example, out):
    (out / ".partial").mkdir(parents=True)
    (out / ".partial" / "download").write_text("mine")
    with pytest.raises(InputError, match="no fastpop run wrote it"):
        fastpop.run(example(), out)


def test_a_result_belongs_to_its_run(example, out):
    project = example()
    first = fastpop.run(project, out)
    saved = pickle.dumps(Population.read(out))
    households = first.households
    fastpop.run(project, out, seed=2)
    assert first.households is households
    with pytest.raises(InputError, match="no longer in"):
        len(first.persons)
    assert_same_tables(pickle.loads(saved), fastpop.run(project))


@pytest.mark.parametrize("method", ["fit_weights", "transition"])
def test_results_can_be_pickled(example, out, method):
    result = fastpop.run(example(method), replicates=2)
    assert len(result.runs) > 1
    again = pickle.loads(pickle.dumps(result))
    again.write(out)
    assert_same_tables(Population.read(out), result)
    assert (type(again), repr(again)) == (type(result), repr(result))


@pytest.mark.parametrize("fault", [PermissionError, KeyboardInterrupt])
def test_publishing_is_all_or_nothing_wherever_it_stops(out, monkeypatch, fault):
    """A file that is open on Windows cannot be moved, and a killed process undoes nothing."""
    old, new = (one_zone({"x": [1, 2]}, [], total=total) for total in (3, 5))
    replace = Path.replace
    outcomes = set()
    for stop in range(14):
        old.write(out, format="csv")
        before = contents(out)
        moves = iter(range(100))

        def failing(path, target, moves=moves, stop=stop):
            if next(moves) == stop + 1:  # the first is the commit
                raise fault
            return replace(path, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", failing)
            try:
                new.write(out)
            except InputError:
                assert contents(out) == before
                outcomes.add("undone")
                continue
            except KeyboardInterrupt:
                outcomes.add("completed")
        assert_same_tables(Population.read(out), new)
        assert not list(out.rglob("*.csv"))
    assert outcomes == {"undone" if fault is PermissionError else "completed"}


@FORMATS
def test_strays_among_the_parts_are_ignored_and_damage_is_not(example, small_areas, out, monkeypatch, format):
    project = example(tracts=1)
    close = Writer.close
    name = ".DS_Store"

    def meddle(writer, *areas):
        writer.path("households", 0).with_name(name).write_text("stray\n")
        return close(writer, *areas)

    monkeypatch.setattr(Writer, "close", meddle)
    assert_same_tables(fastpop.run(project, out, format=format), fastpop.run(project))
    name = f"part-000001.{format}"
    with pytest.raises(InputError, match="not as it was written"):
        fastpop.run(project, out, format=format)


def test_resume_makes_a_missing_table_again(example, out):
    project = example()
    fastpop.run(project, out)
    shutil.rmtree(out / "persons.parquet")
    with pytest.raises(InputError, match="removed"):
        len(Population.read(out).persons)
    assert_same_tables(fastpop.run(project, out, resume=True), fastpop.run(project))


@pytest.mark.parametrize("change", ["part", "option"])
def test_resume_notices_every_changed_input(tmp_path, out, change):
    (tmp_path / "sample").mkdir()
    pd.DataFrame({"x": [1]}).to_parquet(tmp_path / "sample" / "000")
    (tmp_path / "total.csv").write_text("n\n3\n")

    def run(total):
        table = {"file": tmp_path / "total.csv", "relabel": {"3": total}}
        project = {"households": tmp_path / "sample", "controls": [fastpop.Control(table=table, total="n")]}
        return fastpop.run({"method": "synthesize"} | project, out, resume=True)

    run("3")
    if change == "part":
        pd.DataFrame({"x": [2]}).to_parquet(tmp_path / "sample" / "000")
    with pytest.raises(InputError, match="has changed"):
        run("4" if change == "option" else "3")


@FORMATS
def test_transition_resumes_by_year(example, out, monkeypatch, format):
    project = example("transition")
    step, years = Stepper.step, []

    def failing_once(stepper, state, year, *rest):
        years.append(year)
        if years == [2031, 2032, 2033]:
            raise OSError(28, "No space left on device")
        return step(stepper, state, year, *rest)

    monkeypatch.setattr(Stepper, "step", failing_once)
    with pytest.raises(OSError, match="No space"):
        fastpop.run(project, out, format=format)
    resumed = fastpop.run(project, out, format=format, resume=True)
    assert years == [2031, 2032, 2033, 2033]
    assert_same_tables(resumed, fastpop.run(project))


@pytest.mark.parametrize("names", [["a.csv", "A.CSV"], ["Fit.csv"], ["PERSONS.csv"], ["Run.JSON"]])
def test_two_files_cannot_share_a_name(example, out, names):
    project = example()
    files = (f'[[files]]\nname = "{name}"\ntable = "households"\ncolumns.id = "household_id"\n' for name in names)
    project.write_text(project.read_text() + "".join(files))
    with pytest.raises(InputError, match="cannot be called"):
        fastpop.run(project, out)


def test_a_result_in_memory_writes_its_projects_files(example, out):
    project = example()
    project.write_text(
        project.read_text() + '[[files]]\nname = "hh.csv"\ntable = "households"\ncolumns.ID = "household_id"'
    )
    fastpop.run(project).write(out)
    assert pd.read_csv(out / "hh.csv").to_dict("list") == {"ID": list(range(1, 3001))}


READERS = {
    "pyarrow": pd.read_parquet,
    "fastparquet": lambda path: pd.read_parquet(path, engine="fastparquet"),
    "polars": lambda path: polars.read_parquet(path).to_pandas(),
    "duckdb": lambda path: duckdb.read_parquet(f"{path}/*.parquet").df(),
}


@pytest.mark.parametrize("reader", READERS)
def test_other_readers_read_the_same(small_areas, out, reader):
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({f"bits_{bits}": rng.integers(0, 2**bits, 900) - 5 for bits in (1, 25, 26, 28, 31, 44, 62)})
    sample["serial"] = 2019000000000 + rng.integers(0, 10**6, 900)
    sample["gappy"] = sample.serial.astype("Int64").where(sample.bits_1 == -5)
    sample["text"] = sample.serial.astype(str)
    zones = pd.DataFrame({"zone": [f"0{zone}" for zone in range(9)], "all": 200})
    control = fastpop.Control(table=zones, level="zone", total="all")
    project = {"method": "synthesize", "households": sample, "levels": ["zone"], "controls": [control], "seed": 1}
    fastpop.run(project, out)
    assert len(list((out / "households.parquet").iterdir())) > 1
    expected = fastpop.run(project).households
    found = READERS[reader](str(out / "households.parquet"))
    for name in expected:
        assert found[name].dropna().tolist() == expected[name].dropna().tolist(), name


def test_a_column_that_a_folder_would_shadow_is_warned_of(out):
    totals = pd.DataFrame({"year": [2030], "total_number_of_households": [3]})
    project = {"households": pd.DataFrame({"Year": [1999]}), "control_totals": totals, "year": [2030]}
    result = fastpop.run({"method": "transition"} | project, out)
    assert warned(result, "'Year'", "year=")
    assert result.households.Year.tolist() == [1999] * 3


@pytest.mark.parametrize("lock", [filelock.FileLock, filelock.SoftFileLock], ids=["native", "without flock"])
def test_a_second_run_is_kept_out(example, out, monkeypatch, lock):
    project, close = example(), Writer.close

    def intrude(writer, *areas):
        with pytest.raises(InputError, match="Another run"):
            fastpop.run(project, out, seed=2)
        return close(writer, *areas)

    monkeypatch.setattr(filelock, "FileLock", lock)
    monkeypatch.setattr(Writer, "close", intrude)
    assert_same_tables(fastpop.run(project, out), fastpop.run(project))
    assert not (out / ".partial").exists()


@pytest.mark.parametrize("rows", [[999, None, 3, 3], [*range(1000), 7, None]])
def test_a_part_of_a_column_with_many_categories_stores_only_its_own(rows):
    values = pa.array([f"H{row}" for row in range(1000)]).dictionary_encode()
    taken = gather(values, pa.array(rows))
    assert taken.to_pylist() == [None if row is None else f"H{row}" for row in rows]
    assert len(taken.dictionary) == len(set(rows) - {None})


@pytest.mark.parametrize("kind", ["int64", "float64"])
def test_numbers_with_gaps_are_gathered_as_arrow_takes_them(kind):
    rng = np.random.default_rng(0)
    values = pa.array(rng.integers(-9, 9, 50).astype(kind), mask=rng.random(50) < 0.4)[7:]
    for rows in (rng.integers(0, 43, 101), np.zeros(0, np.int64), pa.array([3, None, 5])):
        assert gather(values, rows).equals(values.take(rows))
