"""Whole numbers drawn within bounds."""

from fastpop.arrays import Ints, Seeds
from fastpop.kernels.core.jit import kernel
from fastpop.kernels.core.random import below


@kernel
def draw_within(lows: Ints, highs: Ints, step: int, rng: Seeds, values: Ints) -> None:
    """Draw uniformly with both ends included, then round to the nearest multiple of ``step`` within them, if any."""
    for i in range(len(values)):
        value = lows[i] + below(rng, highs[i] - lows[i] + 1)
        if step > 1:
            least = -(-lows[i] // step)
            most = highs[i] // step
            if least <= most:
                value = min(max((value + step // 2) // step, least), most) * step
        values[i] = value
