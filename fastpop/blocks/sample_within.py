"""Whole numbers drawn within bounds or bands."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from fastpop.arrays import plain
from fastpop.blocks.arguments import as_numbers
from fastpop.errors import InputError, refuse_each
from fastpop.kernels.core.within import draw_within
from fastpop.tables.bands import band
from fastpop.tables.labels import numbered_streams, settle_seed
from fastpop.tables.table import Table, row_name

WIDEST = 2.0**48  # beyond it, a draw from 53 random bits is visibly uneven


def sample_within(
    low: Any,
    high: Any = None,
    *,
    lowest: int | None = None,
    highest: int | None = None,
    round_to: int = 1,
    seed: int | None = None,
) -> Any:
    """Draw a whole number for each row, uniformly between its bounds.

    Parameters
    ----------
    low, high : arrays or Series of shape (rows,), or one number for all
        Both ends are included. Without ``high``, ``low`` holds bands such as "15-44".
    lowest, highest : int
        Limits on every draw. An open band needs ``highest``.
    round_to : int
        Round to the nearest multiple of this that lies within the bounds, where one does.

    Examples
    --------
    >>> sample_within(["7", "0-15", "65+"], lowest=7, highest=65, round_to=15).tolist()
    [7, 15, 65]
    """
    if not (isinstance(round_to, Integral) and round_to >= 1):
        raise InputError(f"round_to must be a whole number of 1 or more, not {round_to!r}.")
    if high is None:
        codes, labels = Table(pd.DataFrame({"band": np.ravel(low)}), "the list of bands").labels("band")
        lows, highs = (
            np.array([band(text, "sample_within") for text in labels.text.to_pylist()]).reshape(-1, 2)[codes].T
        )
    else:
        lows = np.ravel(as_numbers(low, "low"))
        highs = np.ravel(as_numbers(high, "high"))
        if len(lows) != len(highs) and 1 not in (len(lows), len(highs)):
            raise InputError(f"low has {len(lows):,} values, and high has {len(highs):,}.")
    lows, highs = np.broadcast_arrays(
        np.ceil(np.maximum(lows, -np.inf if lowest is None else lowest)),
        np.floor(np.minimum(highs, np.inf if highest is None else highest)),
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
    return pd.Series(values, low.index, name=low.name) if isinstance(low, pd.Series) else values
