"""How near results are to their targets. The statistics come from running sums, which can be added up over areas."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Floats, first_of, plain
from fastpop.blocks.arguments import Values, alignment, as_floats
from fastpop.errors import InputError, require_choice
from fastpop.kernels.core import counting as m
from fastpop.tables.arguments import conform
from fastpop.tables.table import Table, with_named_index

STATISTICS = ("cells", "r", "rmse", "srmse", "absolute_error", "chi_square")


def moments_by(groups: Array, count: int, targets: Array, results: Array) -> Floats:
    moments = np.zeros((count, m.MOMENTS))
    m.add_moments(plain(groups, np.int64), plain(targets, np.float64), plain(results, np.float64), moments)
    return moments


def merge_moments(first: Sequence[float | None], second: Sequence[float | None]) -> list[float | None]:
    a, b = np.array([first, second], float).tolist()
    count = a[m.COUNT] + b[m.COUNT]
    merged = [x + y for x, y in zip(a, b, strict=True)]
    if count:
        share = b[m.COUNT] / count
        target_gap = b[m.TARGET] - a[m.TARGET]
        result_gap = b[m.RESULT] - a[m.RESULT]
        merged[m.TARGET] = a[m.TARGET] + target_gap * share
        merged[m.RESULT] = a[m.RESULT] + result_gap * share
        merged[m.TARGET_SPREAD] += target_gap * target_gap * a[m.COUNT] * share
        merged[m.RESULT_SPREAD] += result_gap * result_gap * a[m.COUNT] * share
        merged[m.JOINT_SPREAD] += target_gap * result_gap * a[m.COUNT] * share
    return merged


def statistics(moments: Floats) -> dict[str, Array]:
    """Return each statistic for each row of ``moments``; NaN where it is undefined."""
    sums = moments.T
    with np.errstate(all="ignore"):
        rmse = np.sqrt(sums[m.SQUARED] / sums[m.COUNT])
        r = np.clip(sums[m.JOINT_SPREAD] / np.sqrt(sums[m.TARGET_SPREAD] * sums[m.RESULT_SPREAD]), -1, 1)
        srmse = np.where(sums[m.TARGET] > 0, rmse / sums[m.TARGET], np.nan)
    values = sums[m.COUNT].astype(np.int64), r, rmse, srmse, sums[m.ABSOLUTE], sums[m.CHI_SQUARE]
    return dict(zip(STATISTICS, values, strict=True))


def plain_statistics(moments: Sequence[float | None]) -> dict[str, float | None]:
    """Return one row's statistics as JSON can hold them."""
    found = {name: values.item() for name, values in statistics(np.array(moments, float)).items()}
    return {name: value if math.isfinite(value) else None for name, value in found.items()}


# How near results are to their targets.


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
