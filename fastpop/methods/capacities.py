"""Reads a column of dwellings, seats or shares."""

import numpy as np

from fastpop.arrays import Floats
from fastpop.errors import Findings
from fastpop.tables.table import Table, row_name


def read_amounts(table: Table, name: str, findings: Findings, *, shares: bool = False) -> Floats:
    values = table.counts(name, allow_missing=True, shares=shares)
    problem = f"{table.name}, column {name!r}, has missing values, which count as 0"
    findings.warn_each(problem, "Write 0 where that is meant.", np.isnan(values), row_name)
    return np.nan_to_num(values)


def read_capacities(table: Table, name: str, most: int, findings: Findings) -> Floats:
    """Return whole numbers up to ``most``."""
    values = read_amounts(table, name, findings)
    problem = f"{table.name}, column {name!r}, has decimals, which are rounded down"
    findings.warn_each(problem, "For shares, name it as weight.", values != np.floor(values), row_name)
    return np.floor(np.minimum(values, most))
