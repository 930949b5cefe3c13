"""Sets a year's new households beside those that it began with."""

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Floats
from fastpop.errors import Findings, number
from fastpop.methods.job import Comparison
from fastpop.methods.transition.newcomers import NewcomerRules
from fastpop.tables.table import Table

LOOKED_AT = 20_000  # rows at most, evenly spaced: a share is then right to half a point
BANDS = 8  # of a column that has no groups
DRIFT = 0.2  # of the templates' mean: drawing within ordinary groups moves it by a few per cent
LEAST_NEWCOMERS = 50  # fewer may drift by chance


def compared_bands(households: Table, rules: NewcomerRules, marginals: list[str]) -> dict[str, Floats]:
    """Return the least value of each band, for the columns of numbers that the totals or the rules name."""
    bands = {}
    named = [*rules.at_most.values(), *rules.at_most, *rules.lowest, *rules.round_to, *rules.groups, *marginals]
    for name in dict.fromkeys(named):
        column = households.column(name)
        if name in rules.groups:
            lows = rules.groups[name].lows
        elif pd.api.types.is_numeric_dtype(column) and len(values := _known(column, _spaced(len(column)))):
            lows = np.unique(values)
            if len(lows) > BANDS:
                lows = np.unique(np.quantile(values, np.arange(BANDS) / BANDS, method="lower"))
        else:
            continue
        if pd.api.types.is_numeric_dtype(column):
            bands[name] = lows
    return bands


def _spaced(count: int) -> Array:
    return np.arange(0, count, count // LOOKED_AT + 1)


def _known(column: pd.Series, rows: Array) -> Floats:
    values = np.asarray(pd.array(column.array).take(rows).to_numpy(np.float64, na_value=np.nan))
    return values[np.isfinite(values)]


def _labels(lows: Floats) -> list[str]:
    closed = [
        number(low) if end == low + 1 else f"{number(low)} to under {number(end)}"
        for low, end in zip(lows, lows[1:], strict=False)
    ]
    return [*closed, f"{number(lows[-1])}+"]


def compare(before: pd.DataFrame, after: pd.DataFrame, added: int, bands: dict[str, Floats]) -> dict[str, Comparison]:
    """The newcomers are the last rows of ``after``."""

    def figures(column: pd.Series, first: int, lows: Floats) -> tuple[list[float], float]:
        rows = first + _spaced(len(column) - first)
        values = _known(column, rows)
        scale = (len(column) - first) / max(len(rows), 1)
        counts = np.bincount(np.searchsorted(lows[1:], values, "right"), minlength=len(lows))
        return (scale * counts).tolist(), float(scale * values.sum())

    return {
        str(name): Comparison(
            _labels(lows), *figures(before[name], 0, lows), *figures(after[name], len(after) - added, lows)
        )
        for name, lows in bands.items()
    }


def warn_of_drift(
    before: pd.DataFrame, after: pd.DataFrame, templates: Codes, drawn: list[str], findings: Findings
) -> None:
    """A closed group that reaches far beyond its households does this."""
    rows = _spaced(len(templates))
    for name in drawn:
        models = _known(before[name], templates[rows])
        new = _known(after[name], len(after) - len(templates) + rows)
        if (
            min(len(models), len(new)) >= LEAST_NEWCOMERS
            and abs(new.mean() - models.mean()) > DRIFT * abs(models).mean()
        ):
            findings.warn(
                f"The mean {name} of new households is over {DRIFT:.0%} from that of their templates",
                "Values are drawn uniformly within a group. Split the wide groups, or open the last with max = -1.",
            )
