import json
import subprocess
import sys

import pandas as pd
import pytest

import fastpop
from fastpop.cli import invoke
from tests.helpers import assert_same_tables


def run(project, output, *options):
    return invoke(["run", str(project), "-o", str(output), *options])


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_the_demo_keeps_a_users_edits(tmp_path, capsys):
    assert invoke(["demo", "-o", str(tmp_path)]) == 0
    assert "20,000 households" in capsys.readouterr().out
    edit(tmp_path / "project.toml", "seed = 1", "seed = 77")
    assert invoke(["demo", "-o", str(tmp_path)]) == 0
    assert "seed 77" in capsys.readouterr().out


def test_the_folder_holds_what_python_returns(example, tmp_path):
    project = example(households=110_000)
    assert run(project, tmp_path / "out", "--seed", "4") == 0
    population = fastpop.run(project, seed=4)
    assert_same_tables(fastpop.Population.read(tmp_path / "out"), population)
    record = json.loads((tmp_path / "out" / "run.json").read_text())
    assert (record["seed"], record["counts"]["persons"], len(record["inputs"]) > 5) == (
        4,
        len(population.persons),
        True,
    )
    assert run(project, tmp_path / "out", "--seed", "4", "--format", "csv") == 0
    assert not list((tmp_path / "out").glob("*.parquet"))
    assert pd.read_csv(tmp_path / "out" / "persons.csv").age.tolist() == population.persons.age.tolist()


def test_strict(example, tmp_path):
    project = example()
    assert run(project, tmp_path / "out", "--strict") == 0
    edit(project, "size == 3", "size == 33")
    assert (run(project, tmp_path / "out"), run(project, tmp_path / "out", "--strict")) == (0, 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sample_level", "sample_levle", "Did you mean 'sample_level'"),
        ("importance", "importanse", "Did you mean 'importance'"),
        ('"synthesize"', '"synthesise"', "Did you mean 'synthesize'"),
        ("seed = 1", 'seed = "one"', "seed"),
        ('"persons.csv"', '"people.csv"', "no file"),
        ('"persons.csv"', '"project.toml"', "cycle"),
        ("seed = 1", "seed = ", "not valid TOML"),
    ],
)
def test_a_failed_run_says_why_and_leaves_the_earlier_output(example, tmp_path, capsys, old, new, message):
    project = example()
    run(project, tmp_path / "out")
    edit(project, old, new)
    assert run(project, tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert len(fastpop.Population.read(tmp_path / "out").households) == 3000


def test_a_users_files_are_not_replaced(example):
    project = example()
    before = project.with_name("households.csv").read_text()
    assert run(project, project.parent, "--format", "csv") == 2
    assert project.with_name("households.csv").read_text() == before


@pytest.mark.slow
def test_help_imports_neither_numba_nor_pandas():
    code = "import sys, fastpop.cli; fastpop.cli.invoke(['--help']); print({'numba', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("set()\n")
