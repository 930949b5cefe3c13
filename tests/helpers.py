import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastpop
from fastpop.project import registry

METHODS = [method for method in registry.METHODS if method != "fit_weights"]  # those that make a population


def with_earlier_steps_done(project):
    """Give a long chain's last step a finished population, so that a test of that step does not repeat the others."""
    text = project.read_text()
    if '"school.toml"' in text:
        fastpop.run(project.with_name("school.toml"), project.with_name("earlier"))
        project.write_text(text.replace('"school.toml"', '"earlier"'))
    return project


def assert_drawn_from(counts, chances):
    """A chi-square test at a level that a right sampler fails once in 10,000 seeds."""
    counts, chances = np.ravel(counts), np.ravel(chances) / np.sum(chances)
    assert counts[chances == 0].sum() == 0
    assert stats.chisquare(counts[chances > 0], chances[chances > 0] * counts.sum()).pvalue > 1e-4


def assert_same_tables(a, b):
    assert set(a.tables) == set(b.tables)
    for name in a.tables:
        pd.testing.assert_frame_equal(plain(a.tables[name]), plain(b.tables[name]), check_dtype=False)


def plain(frame):
    return frame.astype({name: object for name in frame if not pd.api.types.is_numeric_dtype(frame[name])}).reset_index(
        drop=True
    )


def warned(population, *words):
    """Tell whether one warning has all the words."""
    return any(all(str(word) in text for word in words) for text in population.warnings)


def doubts(function, *arguments, **options):
    """Return the doubts that stop a call, or none if it goes through."""
    try:
        function(*arguments, **options)
    except fastpop.InputError as error:
        if found := [str(finding) for finding in error.findings if finding.kind == "doubt"]:
            return found
        raise
    return []


def misses(population):
    return population.fit[population.fit.cause.notna()]


def one_zone(sample, targets, total=None, method="synthesize", **options):
    """Run on one zone. ``targets`` is a list of controls, each from condition to count."""
    controls = []
    if total is not None:
        controls.append(fastpop.Control(table=pd.DataFrame({"zone": ["z1"], "n": [total]}), level="zone", total="n"))
    for control in targets:
        control = dict(control)
        extra = {key: control.pop(key) for key in ("importance", "unit", "rescale") if key in control}
        table = pd.DataFrame({"zone": ["z1"], **{condition: [count] for condition, count in control.items()}})
        controls.append(fastpop.Control(table=table, level="zone", columns={c: c for c in control}, **extra))
    options = {"seed": 1} | options
    return getattr(fastpop, method)(households=pd.DataFrame(sample), levels=["zone"], controls=controls, **options)


def assert_plausible(persons, head_age=15, gap=14):
    parents, children = persons[persons.role.isin(["head", "partner"])], persons[persons.role == "child"]
    assert parents.age.min() >= head_age
    assert (children.household_id.map(parents.groupby("household_id").age.max()) - children.age >= gap).all()


def error(population, control):
    """The absolute error of a control, as a share of its targets."""
    rows = population.fit[population.fit.control == control]
    return (rows.result - rows.target).abs().sum() / rows.target.sum()


def as_types(recipes):
    """Write the twins' recipes as a project file does."""
    return {
        name: {role: {"count": f"{least}-{most}", "from": names} for role, (least, most, names) in recipe.items()}
        for name, recipe in recipes.items()
    }


def assert_recipes_hold(population, recipes):
    households, persons = population.households.set_index("household_id"), population.persons
    assert persons.role.isna().equals(persons.household_id.isna())
    placed = persons.dropna(subset="household_id")
    assert placed.groupby("household_id").size().tolist() == households["size"].tolist()
    for name, recipe in recipes.items():
        homes = households.index[households.type == name]
        members = placed[placed.household_id.isin(homes)]
        assert members.role.isin(list(recipe)).all()
        for role, (least, most, names) in recipe.items():
            own = members[members.role == role]
            assert own.relationship.isin(names).all()
            assert own.groupby("household_id").size().reindex(homes, fill_value=0).between(least, most).all()


def command(*arguments):
    return [sys.executable, "-m", "fastpop", *map(str, arguments)]


def wait_for(condition, process):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None, "the process ended first"
        if time.monotonic() > deadline:
            process.kill()
        time.sleep(0.002)


needs_browser = pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")


def in_browser(page, scratch):
    """Return the page's document as Chromium has it, and its picture as (rows, columns, 3) bytes."""
    from matplotlib.image import imread

    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync window-size=1000,2400 dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    line = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={scratch / 'profile'}"]
    line += [f"--screenshot={scratch / 'page.png'}", page.as_uri()]
    shown = subprocess.run(line, capture_output=True, text=True, timeout=120, check=True).stdout
    return shown, np.rint(imread(scratch / "page.png")[..., :3] * 255)
