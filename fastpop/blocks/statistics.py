"""Fit statistics from running sums, which can be added up over areas."""

import math
from collections.abc import Sequence

import numpy as np

from fastpop.arrays import Array, Floats, plain
from fastpop.kernels.core import counting as m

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
