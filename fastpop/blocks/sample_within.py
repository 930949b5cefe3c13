"""Whole numbers drawn within bounds or bands."""

import math
from typing import Any

import numpy as np
import pandas as pd

from fastpop.arrays import Array, first_of, plain
from fastpop.blocks.arguments import Values, aligned, as_floats
from fastpop.errors import InputError, refuse_each, require_between
from fastpop.kernels.core.rounding import draw_within
from fastpop.tables.arguments import conform
from fastpop.tables.labels.band_labels import band
from fastpop.tables.labels.encoding import numbered_streams, settle_seed
from fastpop.tables.table import Table, row_name

WIDEST = 2.0**48  # beyond it, a draw from 53 random bits is visibly uneven


def sample_within(
    low: Values,
    high: Values | None = None,
    *,
    lowest: int | None = None,
    highest: int | None = None,
    round_to: int = 1,
    seed: int | None = None,
) -> Array | pd.Series:
    """Draw a whole number for each row, uniformly between its bounds.

    Parameters
    ----------
    low, high : arrays or Series of shape (rows,), or one number for all
        Both ends are included. Without ``high``, ``low`` holds bands such as "15-44". Two Series are matched by label.
    lowest, highest : int
        Limits on every draw. An open band needs ``highest``.
    round_to : int
        Round to the nearest multiple of this that lies within the bounds, where one does.
    seed : int
        The random seed.

    Returns
    -------
    An array of shape (rows,), or a Series with the labels of the bounds.

    Examples
    --------
    >>> fastpop.sample_within(["7", "0-15", "65+"], lowest=7, highest=65, round_to=15).tolist()
    [7, 15, 65]
    """
    require_between(1, int(WIDEST), round_to=conform(round_to, int, "round_to"))
    require_between(-math.inf, math.inf, lowest=lowest, highest=highest)
    if isinstance(low, pd.Series):
        high = aligned(high, low.index, "high")
    if high is None:
        codes, labels = Table(pd.DataFrame({"band": _listed(low)}), "the list of bands").labels("band")
        lows, highs = (
            np.array([band(text, "sample_within") for text in labels.text.to_pylist()]).reshape(-1, 2)[codes].T
        )
    else:
        lows = np.ravel(as_floats(low, "low"))
        highs = np.ravel(as_floats(high, "high"))
        if len(lows) != len(highs) and 1 not in (len(lows), len(highs)):
            raise InputError(f"low has {len(lows):,} values, and high has {len(highs):,}.")
    lows, highs = np.broadcast_arrays(
        np.ceil(np.maximum(lows, -np.inf if lowest is None else float(lowest))),
        np.floor(np.minimum(highs, np.inf if highest is None else float(highest))),
    )
    refuse_each(
        "No whole number can be drawn between these bounds",
        "Put the lower first, and close an open band with highest.",
        ~((lows >= -WIDEST) & (lows <= highs) & (highs <= WIDEST)),
        lambda i: f"{lows[i]:g} and {highs[i]:g} in {row_name(i)}",
    )
    values = np.empty(len(lows), np.int64)
    rng = numbered_streams(settle_seed(seed), "within", 1)
    draw_within(plain(lows, np.int64), plain(highs, np.int64), int(round_to), rng, values)
    labelled = first_of([limit for limit in (low, high) if isinstance(limit, pd.Series) and len(limit) == len(values)])
    return values if labelled is None else pd.Series(values, labelled.index, name=labelled.name)


def _listed(bands: Any) -> Any:
    if isinstance(bands, pd.Series):
        return bands.reset_index(drop=True)
    return np.array(bands, object).ravel()
