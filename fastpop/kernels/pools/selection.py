"""Chi-square type selection (Barthélemy and Toint 2013)."""

from typing import Literal

import numpy as np

from fastpop.arrays import Codes, Floats
from fastpop.kernels.core.jit import helper, kernel

Distance = Literal["relative", "pearson"]


@helper
def rise(made: float, wanted: float, pearson: bool) -> float:
    """Return what one more adds to (made - wanted)² over wanted², or over wanted in Pearson's form."""
    return (2 * (made - wanted) + 1) / (wanted if pearson else wanted * wanted)


@helper
def _sink(heap: Codes, rises: Floats, at: int) -> None:
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        if child + 1 < len(heap) and (rises[heap[child + 1]], heap[child + 1]) < (rises[heap[child]], heap[child]):
            child += 1
        if (rises[heap[at]], heap[at]) < (rises[heap[child]], heap[child]):
            return
        heap[at], heap[child], at = heap[child], heap[at], child


@kernel
def select_in_turn(wanted: Floats, pearson: bool, order: Codes) -> None:
    """Fill ``order`` with the type that adds least to the distance, the first of equals. Some type must be wanted."""
    heap, made, rises, count = np.empty(len(wanted), np.int32), np.zeros(len(wanted)), np.zeros(len(wanted)), 0
    for t in range(len(wanted)):
        if wanted[t] > 0:
            heap[count], rises[t], count = t, rise(0.0, wanted[t], pearson), count + 1
    heap = heap[:count]
    for at in range(count // 2, -1, -1):
        _sink(heap, rises, at)
    for h in range(len(order)):
        order[h] = t = heap[0]
        made[t] += 1
        rises[t] = rise(made[t], wanted[t], pearson)
        _sink(heap, rises, 0)
