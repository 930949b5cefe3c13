"""Single draws: whole numbers within bounds or bands, and types by chi-square selection."""

import math
import sys
from typing import Any, get_args

import numpy as np
import pandas as pd

from fastpop.arrays import Array, first_of, plain
from fastpop.blocks.arguments import Values, aligned, as_counts, as_floats
from fastpop.errors import InputError, refuse_each, require_between, require_choice
from fastpop.kernels.core.rounding import draw_within
from fastpop.kernels.pools.draws import Distance, select_in_turn
from fastpop.limits import MAX_HELD_ROWS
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


# Chi-square type selection.


def select_types(wanted: Values, count: int | None = None, *, distance: Distance = "relative") -> Array | pd.Index:
    """Return the type of each household in turn: the one that brings the counts made nearest to those wanted.

    A type with none wanted is never chosen, and of equally good types the first is. Each household costs the
    logarithm of the number of types.

    Parameters
    ----------
    wanted : array or Series of shape (types,)
    count : int
        How many households. The default is the sum of ``wanted``, rounded.
    distance : {"relative", "pearson"}
        The sum of (made - wanted)² over wanted² (Barthélemy and Dumont 2016), or over wanted.

    Returns
    -------
    Positions in ``wanted``; for a Series, its labels.

    Examples
    --------
    >>> fastpop.select_types([3, 0, 1]).tolist()
    [2, 0, 0, 0]
    """
    require_choice("distance", distance, get_args(Distance))
    values = as_counts(wanted, "wanted")
    if values.ndim != 1:
        raise InputError(f"wanted must have the shape (types,), not {values.shape}.")
    count = int(min(values.sum(), sys.maxsize) + 0.5) if count is None else conform(count, int, "count")
    require_between(0, MAX_HELD_ROWS, count=count)
    if count and not values.any():
        raise InputError("No type is wanted, so none can be chosen. Give a positive count in wanted.")
    order = np.empty(count, np.int32)
    select_in_turn(values, distance == "pearson", order)
    return wanted.index[order] if isinstance(wanted, pd.Series) else order
