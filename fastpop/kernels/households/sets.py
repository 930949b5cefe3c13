"""Items in sets, by counting. Unlike ``group_rows``, for use within kernels."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Ints
from fastpop.kernels.core.jit import kernel


class Sets(NamedTuple):
    items: Codes  # in order of set
    starts: Ints  # (sets + 1)


@kernel
def make_sets(items: Codes, set_of: Codes) -> Sets:
    """Sort ``items`` by ``set_of[item]``, which is not negative, and otherwise keep their order."""
    sets = 0
    for item in items:
        sets = max(sets, set_of[item] + 1)
    starts = np.zeros(sets + 2, np.int64)
    for item in items:
        starts[set_of[item] + 2] += 1
    for i in range(2, len(starts)):
        starts[i] += starts[i - 1]
    ordered = np.empty(len(items), np.int32)
    for item in items:
        ordered[starts[set_of[item] + 1]] = item
        starts[set_of[item] + 1] += 1
    return Sets(ordered, starts[:-1])


@kernel
def first_numbers(count: int) -> Codes:
    numbers = np.empty(count, np.int32)
    for i in range(count):
        numbers[i] = i
    return numbers


@kernel
def in_order_of(keys: Codes) -> Codes:
    """Return the positions of small keys that are not negative, in stable order."""
    return make_sets(first_numbers(len(keys)), keys).items
