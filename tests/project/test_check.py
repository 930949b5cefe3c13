import shutil

import pandas as pd
import pytest

import fastpop
from fastpop.cli import invoke
from tests.helpers import METHODS


def edit(path, change):
    change(pd.read_csv(path)).to_csv(path, index=False)


@pytest.mark.parametrize("method", METHODS)
def test_a_check_solves_nothing_and_finds_a_missing_file(example, solved, method):
    project = example(method)
    assert fastpop.check(project).errors == []
    assert bool(solved) == (method in ("allocate", "place", "assign", "fuse", "schedule"))  # whose inputs are projects
    (lost := max(project.parent.glob("*.csv"))).unlink()
    assert lost.name in fastpop.check(project).errors[0].problem


def test_faults_are_listed_at_once_grouped_and_worst_first(example, capsys):
    project = example()
    assert invoke(["check", str(project), "--strict"]) == 0
    edit(project.with_name("blocks.csv"), lambda table: table.assign(size_1=table.size_1 + table.index + 1))
    project.write_text(project.read_text().replace("'house'", "'villa'"))
    warnings = fastpop.check(project).warnings
    assert [finding.size for finding in warnings] == sorted((finding.size for finding in warnings), reverse=True)
    for words in ("leave out", "no sample row counts", "in 50 of 50 zones"):
        assert any(words in finding.problem and finding.advice for finding in warnings)
    assert (invoke(["check", str(project)]), invoke(["check", str(project), "--strict"])) == (0, 1)
    assert "- block 10050 has" in (shown := capsys.readouterr().out) and "and 45 more" in shown

    edit(project.with_name("tracts.csv"), lambda table: table.replace({"tract": {101: 999}}))
    edit(project.with_name("districts.csv"), lambda table: table.assign(employed=-1))
    found = fastpop.check(project)
    assert len(found.errors) == 2 and "999" in repr(found) and "in 50 of 50 zones" in repr(found)
    assert invoke(["check", str(project)]) == 2


@pytest.mark.slow
def test_the_bay_area_as_published(cases, tmp_path):
    shutil.copytree(cases / "bay_area", tmp_path / "case", copy_function=shutil.copyfile)
    project = tmp_path / "case" / "project.toml"
    project.write_text(project.read_text().replace("taz.csv", "taz_as_published.csv"))
    worst = fastpop.check(project).findings[0]
    assert "5,109 of 5,117 zones" in worst.problem and "rescale" in worst.advice
    totals = fastpop.run(project, tmp_path / "out").fit.query("level == 'MAZ'")
    assert totals.result.equals(totals.target)
