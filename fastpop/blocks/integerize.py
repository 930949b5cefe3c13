"""Fractional weights to whole copies."""

from typing import Any, get_args

import numpy as np
import pandas as pd

from fastpop.arrays import first_of, plain
from fastpop.blocks.arguments import as_counts
from fastpop.errors import InputError, require_choice
from fastpop.kernels.core.rounding import ROUNDERS, Rounding
from fastpop.limits import MAX_RUN_ROWS, require_within
from fastpop.tables.labels import Labels, numbered_streams, settle_seed, streams


def integerize(weights: Any, *, total: Any = None, method: Rounding = "controlled", seed: int | None = None) -> Any:
    """Round each weight up or down so that the total is exact.

    Parameters
    ----------
    weights : array, Series or DataFrame of shape (rows,) or (rows, zones)
    total : int, or one for each zone
        The weights are first scaled to it. The default is their sum, rounded to the nearest whole number.
    method : {"controlled", "trs"}
        "controlled" is unbiased, and keeps every run of consecutive rows within one of its sum. "trs" is truncate,
        replicate, sample (Lovelace and Ballas 2013), which favours small fractions a little.

    Returns
    -------
    Whole numbers, in the shape and with the labels of ``weights``.

    Examples
    --------
    >>> int(integerize([0.4, 1.3, 2.3], seed=1).sum())
    4
    """
    require_choice("method", method, get_args(Rounding))
    values = as_counts(weights, "weights")
    seed = settle_seed(seed)
    if values.ndim not in (1, 2):
        raise InputError(f"weights must have the shape (rows,) or (rows, zones), not {values.shape}.")
    by_zone = plain(np.atleast_2d(values.T), np.float64)
    sums = by_zone.sum(axis=1)
    if isinstance(total, pd.Series) and isinstance(weights, pd.DataFrame):
        total = total.reindex(weights.columns)
    totals = np.floor(sums + 0.5) if total is None else as_counts(total, "total")
    if totals.shape not in ((), sums.shape) or (totals % 1).any():
        raise InputError(f"total must be a whole number, or one for each of the {len(sums):,} zones.")
    totals = np.broadcast_to(totals, sums.shape)
    require_within("The total", totals.max(initial=0), MAX_RUN_ROWS)
    if (zone := first_of(np.flatnonzero((totals > 0) & (sums == 0)))) is not None:
        raise InputError(f"The weights of zone {zone} are all 0, so they cannot reach a total of {totals[zone]:g}.")

    if isinstance(weights, pd.DataFrame) and weights.columns.is_unique:
        seeds = streams(seed, "integerize", Labels.of(list(map(str, weights.columns))).hashes())
    else:
        seeds = numbered_streams(seed, "integerize", len(sums))
    copies = np.empty(by_zone.shape, np.int64)
    ROUNDERS[method](by_zone, plain(totals, np.int64), seeds, copies)
    result = copies.T.reshape(values.shape)
    if isinstance(weights, pd.DataFrame):
        return pd.DataFrame(result, weights.index, weights.columns)
    return pd.Series(result, weights.index, name=weights.name) if isinstance(weights, pd.Series) else result
