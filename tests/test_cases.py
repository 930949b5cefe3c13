"""Real census data, scored by an independent checker."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fastpop

pytestmark = pytest.mark.slow

WITH_THE_COMMAND = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
BOOTSTRAP = {"replicates": 20, "bootstrap": True}
PROJECTS = [
    "families/generate",
    "families/group",
    "families/generate_by_sex",
    "pakistan/generate",
    "pakistan/group",
    "seattle/project",
    "san_francisco/project",
    "eugene/project",
    "calm/project",
    "cities/project",
    "leeds/gravity",
    "recs/project",
    "knox/project",
    "cakemap/project",
    "namur/project",
    "san_francisco/households",
    "san_francisco/persons",
]


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("bay_area/project", 1),
        ("oregon/project", 2),
        pytest.param("melbourne/project", 1, marks=pytest.mark.lengthy),
        ("leeds/flows", 1),
        ("schools/project", 1),
        ("recs/project", 3),
        *((name, 1 + position % 2) for position, name in enumerate(PROJECTS)),
    ],
)
def test_within_the_ceilings(cases, tmp_path, name, seed):
    project = cases / f"{name}.toml"
    fastpop.run(project, tmp_path, seed=seed)
    checker = [sys.executable, cases.parent / "tools" / "check_case.py", project, tmp_path]
    checked = subprocess.run(checker, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_populationsims_own_example_is_within_its_ceilings(cases, seed):
    ceilings = tomllib.loads((cases / "targets.toml").read_text())["calm_populationsim"]
    population = fastpop.run(cases / "calm_populationsim", seed=seed)
    errors = (population.fit.result - population.fit.target).abs()
    assert errors[population.fit.control == "num_hh"].sum() == 0
    assert errors.sum() <= ceilings["absolute_error"]
    weights = pd.read_csv(cases / "calm_populationsim/data/seed_households.csv", index_col="hhnum").WGTP
    copies = population.households.hh_id.astype(int).value_counts()
    shares, priors = copies / copies.sum(), weights[copies.index] / weights.sum()
    assert (shares * np.log(shares / priors)).sum() <= ceilings["divergence_from_sample"]
    assert (copies <= np.maximum((30 * priors * copies.sum()).round(), 1)).all()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_days_of_a_real_survey_are_within_their_ceilings(cases, tmp_path, seed):
    fastpop.run(cases / "newport" / "project.toml", tmp_path, seed=seed)
    checker = [sys.executable, cases.parent / "tools" / "check_days.py", tmp_path]
    checked = subprocess.run(checker, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr


@pytest.mark.parametrize(
    ("name", "options"),
    [("known", {}), ("chile", {}), ("known", BOOTSTRAP), pytest.param("chile", BOOTSTRAP, marks=pytest.mark.lengthy)],
)
def test_a_known_population_is_within_its_ceilings(cases, tmp_path, name, options):
    fastpop.run(cases / name / "project.toml", tmp_path, **options)
    checker = [sys.executable, cases.parent / "tools" / f"check_{name}.py", tmp_path]
    checked = subprocess.run(checker, capture_output=True, text=True, env=WITH_THE_COMMAND)
    assert checked.returncode == 0, checked.stdout + checked.stderr
