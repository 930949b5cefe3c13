"""An additive model, whose every term is a table with straight lines between its rows."""

import numpy as np

from fastpop.arrays import Floats
from fastpop.kernels.core.jit import kernel


@kernel
def add_effects(positions: Floats, effects: Floats, sums: Floats) -> None:
    """At the position k + f, add (1 - f) effects[k] + f effects[k + 1]. NaN takes the last row."""
    last = len(effects) - 1
    for i in range(len(positions)):
        position = last if np.isnan(positions[i]) else positions[i]
        row = int(position)
        above = min(row + 1, last)
        fraction = position - row
        for axis in range(sums.shape[1]):
            sums[i, axis] += (1 - fraction) * effects[row, axis] + fraction * effects[above, axis]
