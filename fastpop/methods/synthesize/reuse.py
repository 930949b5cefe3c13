"""How heavily the sample's rows are reused."""

import numpy as np

from fastpop.arrays import Array
from fastpop.methods.job import Pictures

FOLLOWED_ROWS = 3000  # where all areas share one sample, at most this many rows are followed through them
LOWS = [0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 10_000]


def reuse_picture(copies: Array, step: int = 1) -> Pictures:
    """``copies`` is for every ``step``-th row."""
    labels = [str(low) if low == end - 1 else f"{low}-{end - 1}" for low, end in zip(LOWS, LOWS[1:], strict=False)]
    counts = np.bincount(np.searchsorted(LOWS, copies, "right") - 1, minlength=len(LOWS)).tolist()
    title = "Sample rows by how often they were copied" + (f" (one row in {step:,})" if step > 1 else "")
    return {title: {"rows": dict(zip([*labels, f"{LOWS[-1]}+"], counts, strict=True))}}
