"""Each kind of trouble, in each column that any method's example reads in a role that it can harm.

The runs themselves say which columns those are, so a new method needs no line here.
"""

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop.project.registry import METHODS

HOUSEHOLDS = 600
TALLIES = {"count", "weight", "capacity"}
NUMBERS = TALLIES | {"amount", "coordinate"}


def columns_in_roles(project, roles):
    """Yield the file and column of each that the project itself reads in one of the roles."""
    found = {
        (project.parent / reading.table, column)
        for reading in fastpop.check(project).readings
        for column, role in reading.roles.items()
        if role in roles and ".toml" not in reading.use and reading.table.endswith(".csv")
    }
    for path, column in sorted(found):
        clean = path.read_bytes()
        if column in pd.read_csv(path, nrows=0):
            yield path, column
            path.write_bytes(clean)


def as_typed(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


@pytest.mark.parametrize(
    ("cell", "roles", "named"),
    [
        ("1.250", NUMBERS, "1.250"),
        ("999999999", NUMBERS, "999999999"),
        ("-9", TALLIES, "-9"),
        ("-", TALLIES, "'-'"),
        ("", {"weight", "capacity"}, "no value"),
        ("12%", TALLIES, "percentages"),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_a_figure_that_may_be_misread_stops_the_run(example, method, cell, roles, named):
    project = example(method, HOUSEHOLDS)
    passed = []
    for path, column in columns_in_roles(project, roles):
        table = as_typed(path).replace(r"^(-?\d+)\.\d+$", r"\1", regex=True)  # or other decimals would settle it
        figures = pd.to_numeric(table[column], errors="coerce")
        if figures.nunique() > 2:  # a figure is judged by the others
            table.loc[figures.idxmax(), column] = cell
            table.to_csv(path, index=False)
            checked = fastpop.check(project)
            is_stopped = any(named in str(error) for error in checked.errors)
            is_uncounted = any("in no bin" in str(warning) for warning in checked.warnings)
            passed += [] if is_stopped or is_uncounted else [(path.name, column)]
    assert passed == []


@pytest.mark.parametrize("method", METHODS)
def test_a_label_in_another_letter_case_changes_nothing(example, method):
    project = example(method, HOUSEHOLDS)
    clean = fastpop.run(project).fit
    for path, column in columns_in_roles(project, {"label"}):
        table = as_typed(path)
        is_third = table.groupby(column).cumcount() == 2
        if (table[column][is_third].str.upper() != table[column][is_third]).any():
            table.loc[is_third, column] = table[column].str.upper()
            table.to_csv(path, index=False)
            np.testing.assert_array_equal(fastpop.run(project).fit.result, clean.result, f"{path.name}, {column}")


def test_the_examples_have_every_role(example):
    readings = [reading for method in METHODS for reading in fastpop.check(example(method, HOUSEHOLDS)).readings]
    assert {role for reading in readings for role in reading.roles.values()} >= NUMBERS | {"label"}
