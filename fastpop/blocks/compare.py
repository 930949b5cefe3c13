"""How near results are to their targets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastpop.arrays import Array, first_of
from fastpop.blocks.arguments import Values, alignment, as_floats
from fastpop.blocks.statistics import moments_by, statistics
from fastpop.errors import InputError, require_choice
from fastpop.tables.arguments import conform
from fastpop.tables.table import Table, with_named_index


def compare(target: Values, result: Values | None = None, *, by: str | Sequence[str] | None = None) -> pd.DataFrame:
    """Measure a fit. Missing targets are left out.

    Parameters
    ----------
    target : fit table, or array, Series or DataFrame of shape (zones,) or (zones, controls)
    result : like ``target``
        Not given with a fit table. Labels are matched, whatever their order.
    by : {"control", "zone"}, or columns of the fit table
        Gives a row for each. The default is one row for everything.

    Returns
    -------
    DataFrame of ``cells``, Pearson's ``r``, ``rmse``, ``srmse`` (RMSE over the mean target), ``absolute_error`` and
    ``chi_square`` (in which a target of 0 divides as 1). An undefined figure is NaN.

    Examples
    --------
    >>> fastpop.compare([10, 20, 30], [10, 22, 29])["absolute_error"].item()
    3.0
    """
    fit = getattr(target, "fit", target) if result is None else _as_fit(target, result)
    if not isinstance(fit, pd.DataFrame):
        raise InputError("compare needs a fit table, or both targets and results.")
    table = Table(with_named_index(fit, "the fit table"), "the fit table")
    keys = list(dict.fromkeys(conform(by, Sequence[int | str], "by")))
    for key in keys:
        require_choice("by", key, fit.columns)
    if "zone" in keys and "level" in fit and "level" not in keys:
        keys.insert(keys.index("zone"), "level")
    targets = table.numbers("target")
    results = table.numbers("result")
    if (row := first_of(np.flatnonzero(~np.isnan(targets) & ~np.isfinite(targets + results)))) is not None:
        raise InputError(f"The target {targets[row]:g} has the result {results[row]:g}. Both must be finite.")
    groups: Array = np.zeros(len(fit), np.int64)
    index: pd.Index = pd.Index(["all"])
    if keys:
        grouped = fit.groupby(keys, observed=True, sort=False, dropna=False)
        groups = grouped.ngroup().to_numpy()
        index = grouped.size().index
    return pd.DataFrame(statistics(moments_by(groups, len(index), targets, results)), index)


def _as_fit(target: Any, result: Any) -> pd.DataFrame:
    if isinstance(target, pd.Series | pd.DataFrame) and isinstance(result, pd.Series | pd.DataFrame):
        orders = (alignment(theirs, ax, "the results") for ax, theirs in zip(target.axes, result.axes, strict=False))
        result = result.iloc[tuple(orders)]  # type: ignore[call-overload, index]
    targets = as_floats(target, "target")
    results = as_floats(result, "result")
    if targets.shape != results.shape or targets.ndim not in (1, 2):
        raise InputError(f"target and result need one shape, of 1 or 2 axes: not {targets.shape}, {results.shape}.")
    frame = pd.DataFrame(target if isinstance(target, pd.Series | pd.DataFrame) else targets)
    return pd.DataFrame(
        {
            "zone": frame.index.to_flat_index().repeat(frame.shape[1]),
            "control": np.tile(frame.columns.to_flat_index(), len(frame)),
            "target": targets.ravel(),
            "result": results.ravel(),
        }
    )
