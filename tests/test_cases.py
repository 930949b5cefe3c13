"""Real census data, scored by an independent checker."""

import subprocess
import sys

import pytest

import fastpop

pytestmark = pytest.mark.whole_process

PROJECTS = [
    "families/generate",
    "families/group",
    "san_francisco/project",
    "eugene/project",
    "calm/project",
    "cakemap/project",
    "namur/project",
    "san_francisco/households",
    "san_francisco/persons",
]


@pytest.mark.parametrize(
    ("name", "seed"),
    [("bay_area/project", 1), ("melbourne/project", 1), *((name, seed) for name in PROJECTS for seed in (1, 2))],
)
def test_within_the_ceilings(cases, tmp_path, name, seed):
    project = cases / f"{name}.toml"
    fastpop.run(project, tmp_path, seed=seed)
    checker = [sys.executable, cases.parent / "tools" / "check_case.py", project, tmp_path]
    checked = subprocess.run(checker, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr
