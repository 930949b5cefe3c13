"""Chi-square type selection."""

import sys
from typing import get_args

import numpy as np
import pandas as pd

from fastpop.arrays import Array
from fastpop.blocks.arguments import Values, as_counts
from fastpop.errors import InputError, require_between, require_choice
from fastpop.kernels.pools.draws import Distance, select_in_turn
from fastpop.limits import MAX_HELD_ROWS
from fastpop.tables.arguments import conform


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
