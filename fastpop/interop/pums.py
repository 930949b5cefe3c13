"""The PUMS data dictionary, as far as init and the exports need it. Both read a file through this, however it came."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fastpop.project.projects import read_toml
from fastpop.tables.expressions.values import Numbers
from fastpop.tables.files.options import Shaping, Wanted
from fastpop.tables.files.restating import without_marks
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.table import Table


@cache
def dictionary() -> dict[str, Any]:
    return read_toml(Path(__file__).with_name("pums.toml"))


def no_value_marks(columns: Iterable[str]) -> dict[str, list[str]]:
    """Return, for each PUMS variable among the columns, what stands for a blank in some downloads."""
    known = dictionary()["no_value"]
    return {name: known[name.upper()] for name in columns if name.upper() in known}


def with_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table as the Bureau's CSV files have it."""
    marks = Shaping(missing=no_value_marks(frame.columns))
    return without_marks(Table(frame, "the population"), marks, Wanted()).frame


def whole_with_blanks(name: str, column: Numbers) -> Numbers:
    """As ``with_blanks``, for one column of whole numbers."""
    missing = column.missing
    for code in _no_value_codes(name):
        is_code = column.values == code
        missing = is_code | missing if np.ndim(missing) else is_code
    return column._replace(missing=missing)


@cache
def _no_value_codes(name: str) -> set[int]:
    numbers = Labels.of(no_value_marks([name]).get(name, [])).numbers
    return set(map(int, numbers[~np.isnan(numbers)]))


def income_forms() -> list[str]:
    """Return the expressions of a household's income in the dollars of the file's last year, best first."""
    return [form["expression"] for form in dictionary()["variables"]["income"]]
