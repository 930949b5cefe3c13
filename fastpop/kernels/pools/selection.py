"""Chi-square type selection (Barthélemy and Toint 2013)."""

from typing import Literal

import numpy as np

from fastpop.arrays import Codes, Floats
from fastpop.kernels.core.jit import helper, inlined, kernel

Distance = Literal["relative", "pearson"]


@helper
def rise(made: float, wanted: float, pearson: bool) -> float:
    """Return what one more adds to (made - wanted)² over wanted², or over wanted in Pearson's form."""
    return (2 * (made - wanted) + 1) / (wanted if pearson else wanted * wanted)


@inlined
def _goes_first(rises: Floats, a: int, b: int) -> bool:
    return (rises[a], a) < (rises[b], b)


@helper
def _sift_down(heap: Codes, rises: Floats, at: int) -> None:
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        if child + 1 < len(heap) and _goes_first(rises, heap[child + 1], heap[child]):
            child += 1
        if _goes_first(rises, heap[at], heap[child]):
            return
        heap[at], heap[child] = heap[child], heap[at]
        at = child


@kernel
def select_in_turn(wanted: Floats, pearson: bool, order: Codes) -> None:
    """Fill ``order`` with the type that adds least to the distance, the first of equals. Some type must be wanted."""
    heap = np.empty(len(wanted), np.int32)
    made = np.zeros(len(wanted))
    rises = np.zeros(len(wanted))
    count = 0
    for type_ in range(len(wanted)):
        if wanted[type_] > 0:
            heap[count] = type_
            rises[type_] = rise(0.0, wanted[type_], pearson)
            count = count + 1
    heap = heap[:count]
    for at in range(count // 2, -1, -1):
        _sift_down(heap, rises, at)
    for household in range(len(order)):
        order[household] = type_ = heap[0]
        made[type_] += 1
        rises[type_] = rise(made[type_], wanted[type_], pearson)
        _sift_down(heap, rises, 0)
