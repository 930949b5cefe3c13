"""PopulationSim projects. The expected columns are those that PopulationSim 0.10 writes."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml

import fastpop
from fastpop import InputError
from fastpop.api.projects import open_project
from fastpop.cli import invoke
from fastpop.errors import Findings
from fastpop.interop.populationsim import translating
from fastpop.interop.populationsim.expressions import as_condition
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.table import Table
from tests.helpers import warned

CONTROLS = """\
target,geography,seed_table,importance,control_field,expression
num_hh,block,households,1000000000,households,(households.WGTP > 0) & (households.WGTP < np.inf)
# a comment, as projects have
one,block,households,500,size_1,households.NP == 1
two,block,households,500,size_2,households.NP == 2
three,block,households,500,size_3,"households.NP.isin([3])"
more,block,households,500,size_4_plus,~(households.NP < 4)
flats,tract,households,100,flats,households.dwelling == 'flat'
employed,district,households,100,employed,households.workers
"""


@pytest.fixture
def folder(example):
    """Returns a function that writes the project with changes to its settings."""
    data = example(tracts=2).parent
    households = pd.read_csv(data / "households.csv").assign(note="=1+1", code="007")
    households.to_csv(data / "households.csv", index=False)
    pd.read_csv(data / "geography.csv").assign(REGION=1).to_csv(data / "geography.csv", index=False)
    renames = {"survey_id": "hh_id", "size": "NP", "weight": "WGTP", "absent": "x"}
    tables = [
        {
            "tablename": "households",
            "filename": "households.csv",
            "index_col": "hh_id",
            "rename_columns": renames,
            "dtypes": {"code": "str", "cars": "int32"},
        },
        {
            "tablename": "persons",
            "filename": "persons.csv",
            "column_map": {"survey_id": "hh_id", "sex": "role"},
            "drop_columns": ["role"],
        },
        {"tablename": "geo_cross_walk", "filename": "geography.csv"},
        *(
            {"tablename": f"{level}_control_data", "filename": f"{level}s.csv"}
            for level in ("block", "tract", "district")
        ),
    ]
    settings = {
        "geographies": ["REGION", "district", "tract", "block"],
        "seed_geography": "district",
        "household_weight_col": "WGTP",
        "household_id_col": "hh_id",
        "total_hh_control": "num_hh",
        "data_dir": ".",
        "USE_NUMBA": True,
        "GROUP_BY_INCIDENCE_SIGNATURE": True,
        "input_table_list": tables,
        "output_synthetic_population": {
            "household_id": "new_id",
            "households": {
                "filename": "synthetic.csv",
                "columns": ["NP", "note", "hh_id", "district", "code", "workers"],
            },
            "persons": {"columns": ["age", "role"]},
        },
    }

    def write(controls=CONTROLS, **changes):
        (data / "configs").mkdir(exist_ok=True)
        (data / "configs" / "settings.yaml").write_text(yaml.safe_dump(settings | changes))
        (data / "configs" / "controls.csv").write_text(controls)
        return data

    return write


def test_the_files_are_as_the_settings_ask(folder, tmp_path):
    population = fastpop.run(project := folder(), tmp_path / "out")
    households, persons = (
        pd.read_csv(tmp_path / "out" / name, dtype={"code": str}) for name in ("synthetic.csv", "persons.csv")
    )
    assert list(households) == ["new_id", "district", "tract", "block", "hh_id", "NP", "note", "code", "workers"]
    assert list(persons) == ["district", "tract", "block", "new_id", "age", "role"]
    assert (households.note[0], households.code[0], set(persons.role)) == ("=1+1", "007", {"female", "male"})
    assert persons.groupby("new_id").size().tolist() == households.NP.tolist()
    blocks, districts = (pd.read_csv(project / name) for name in ("blocks.csv", "districts.csv"))
    assert (households.NP > 3).groupby(households.block).sum().tolist() == blocks.size_4_plus.tolist()
    assert households.groupby("district").workers.sum().tolist() == districts.employed.tolist()
    assert population.warnings == [] and "one..more" in set(population.fit.control)
    assert list(population.households) == list(households)


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize("asked", [["summary_block", "expanded_household_ids"], ["households"]])
def test_columns_that_nothing_needs_are_left_unread_to_no_effect(folder, tmp_path, monkeypatch, weights_only, asked):
    written = {"households": {"columns": ["Two words", "NP"]}, "persons": {"columns": ["employed"]}}
    project = folder(
        CONTROLS.replace("households.workers", "households['WORKERS']"),
        NO_INTEGERIZATION_EVER=weights_only,
        output_synthetic_population=written,
        output_tables={"action": "include", "tables": asked},
    )
    sample = pd.read_csv(project / "households.csv").rename(columns={"workers": "WORKERS"})
    sample.assign(spare=1, **{"Two words": 2}).to_csv(project / "households.csv", index=False)
    headers = open_project(project, tmp_path / "out").translation.sources["households"].headers
    assert ("spare" in headers) == ("households" in asked)
    if not weights_only:
        assert "spare" in fastpop.run(project).households

    fastpop.run(project, tmp_path / "needed")
    monkeypatch.setattr(translating, "needed_columns", lambda *_: {})
    fastpop.run(project, tmp_path / "whole")
    needed, whole = (
        {path.name: path.read_bytes() for path in (tmp_path / name).glob("*.csv")}
        | {"runs": json.loads((tmp_path / name / "run.json").read_text())["runs"]}
        for name in ("needed", "whole")
    )
    assert needed == whole


def test_a_misspelt_column_gets_the_nearest_of_all_as_advice(folder, tmp_path):
    with pytest.raises(InputError, match="'dwelling'"):
        fastpop.run(folder(CONTROLS.replace("households.dwelling", "households.dweling")), tmp_path / "out")


@pytest.mark.parametrize("weights_only", [False, True])
def test_the_converted_project_gives_the_same_files(folder, tmp_path, weights_only):
    project = folder(NO_INTEGERIZATION_EVER=weights_only, max_expansion_factor=30)
    pd.read_csv(project / "blocks.csv")[1:].to_csv(project / "blocks.csv", index=False)
    assert warned(fastpop.run(project, tmp_path / "direct"), "blocks.csv lacks", "10001")
    convert = ["convert", str(project), "-o", str(tmp_path / "new" / "project.toml")]
    assert (invoke(convert), invoke(convert)) == (0, 2)
    fastpop.run(tmp_path / "new" / "project.toml", tmp_path / "converted")
    files = [path for path in (tmp_path / "direct").glob("*.csv") if path.name != "fastpop_origins.csv"]
    assert len(files) == 5 - weights_only
    for path in files:
        direct, converted = (pd.read_csv(own / path.name) for own in (path.parent, tmp_path / "converted"))
        assert list(direct) == list(converted)
        rows = (
            sorted(own.drop(columns="new_id", errors="ignore").to_csv(index=False).split())
            for own in (direct, converted)
        )
        assert next(rows) == next(rows)


@pytest.mark.parametrize("more", [{}, {"USE_HARD_CONSTRAINTS": True}, {"absolute_upper_bound": 5}])
def test_expansion_factors_bound_the_scaled_weights(folder, tmp_path, more):
    asked = {"action": "include", "tables": ["district_weights", "summary_block"]}
    project = folder(
        NO_INTEGERIZATION_EVER=True, min_expansion_factor=0.5, max_expansion_factor=1.6, output_tables=asked, **more
    )
    sample = pd.read_csv(project / "households.csv").eval("weight = weight * 0.9")
    sample.to_csv(project / "households.csv", index=False)
    fastpop.run(project, tmp_path / "out")
    got = pd.read_csv(tmp_path / "out" / "final_district_weights.csv", index_col="hh_id").balanced_weight[
        sample.survey_id
    ]
    scale = got.groupby(sample.district.to_numpy()).transform("sum").to_numpy() / sample.groupby(
        "district"
    ).weight.transform("sum")
    high = (1.6 * sample.weight * (scale.clip(upper=1) if "USE_HARD_CONSTRAINTS" in more else scale)).round()
    high = high.clip(1, more.get("absolute_upper_bound"))
    assert got.sum() == pytest.approx(3000)
    assert (got.to_numpy() / high).max() == pytest.approx(1, abs=1e-4)
    assert (got.to_numpy() >= 0.5 * sample.weight * scale - 1e-6).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"run_list": {"steps": ["repop_balancing"]}}, "repopulate an earlier run"),
        ({"models": ["my_step"]}, "step 'my_step'"),
        ({"input_store": "all.h5"}, "input_store"),
        ({"total_hh_control": "num_h"}, "Did you mean 'num_hh'"),
        ({"total_hh_control": "one"}, "must count each one"),
        ({"seed_geography": None}, "'seed_geography' is missing"),
        ({"controls": CONTROLS.replace("households.NP == 1", "open('x')")}, r"one, expression.*not supported"),
        ({"output_synthetic_population": {"households": {"filename": "../x.csv"}}}, "plain name"),
    ],
)
def test_what_cannot_be_honoured_is_named(folder, changes, message):
    with pytest.raises(InputError, match=message):
        fastpop.run(folder(**changes))


def test_an_unknown_setting_is_named(folder):
    assert "'max_expansion'" in fastpop.check(folder(max_expansion=3)).warnings[0].problem


@pytest.mark.parametrize(
    "expression",
    [
        "persons.a != 1",
        "persons.a.fillna(0).astype(int) * 2",
        "np.isin(persons.a, [1, 3]) | persons.t.str.startswith('z', na=False)",
        "~persons.a.between(1, 3, inclusive='neither')",
        "persons.t.fillna('').str.contains('x|y').astype(int)",
        "np.where(persons.a.gt(1), 3, 0)",
        "~(persons.a == 1) & (persons['b c'] < np.inf)",
        "~((persons.a > 1) | persons.t.isin(['x', 'y']))",
        "~(persons.a != 2) | persons.a.isna()",
        "~persons.a.between(2, 3) & ~persons.t.isnull()",
        "persons.a * 2 - persons['b c'] // 2 >= -1",
        "(persons.a > 1) * persons['b c'] + (persons.t != 'x')",
    ],
)
def test_expressions_count_as_pandas_does(expression):
    persons = pd.DataFrame({"a": [1, 2, 3, np.nan] * 3, "b c": range(12), "t": ["x", None, "z"] * 4})
    table = Table(persons, "persons.csv")
    ours = Evaluator(table).counts(as_condition(expression, "persons", table, "here", Findings()), "here")[0]
    assert ours.tolist() == eval(expression, {"persons": persons, "np": np}).tolist()


@pytest.mark.slow
def test_real_projects(cases, tmp_path):
    fastpop.run(cases / "populationsim_project", tmp_path / "weights")
    weights = pd.read_csv(tmp_path / "weights" / "final_TAZ_weights.csv").groupby("TAZ").balanced_weight.sum()
    np.testing.assert_allclose(weights, pd.read_csv(cases / "populationsim_project/data/taz_controls.csv").HHBASE)
    tool = [sys.executable, cases.parent / "tools" / "as_populationsim.py", cases / "calm" / "project.toml", tmp_path]
    subprocess.run(tool, check=True)
    fit = fastpop.run(tmp_path, tmp_path / "output").fit
    assert (fit.result - fit.target).abs().sum() <= 20
    assert len(pd.read_csv(tmp_path / "output" / "households.csv")) == fit[fit.control == "num_hh"].target.sum()
