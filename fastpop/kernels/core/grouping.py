"""Rows in order of a code, by counting, or at random."""

import numpy as np

from fastpop.arrays import LONG_RUN, Array, Codes, Ints, Seeds, offsets, plain, sum_by_code
from fastpop.kernels.core.jit import kernel
from fastpop.kernels.core.random import shuffle


@kernel
def _deal(codes: Codes, ends: Ints, order: Codes) -> None:
    for row in range(len(codes)):
        order[ends[codes[row]]] = row
        ends[codes[row]] += 1


@kernel
def shuffle_rows(rows: Codes, rng: Seeds) -> None:
    shuffle(rng, rows)


def group_rows(codes: Array, count: int) -> tuple[Codes, Ints]:
    """Return the rows in stable order of their codes, from 0 to ``count - 1``, and where each code's rows start."""
    starts = offsets(sum_by_code(codes, count) if len(codes) > LONG_RUN else np.bincount(codes, minlength=count))
    order = np.empty(len(codes), np.int32)
    _deal(plain(codes, np.int32), starts.copy(), order)
    return order, starts
