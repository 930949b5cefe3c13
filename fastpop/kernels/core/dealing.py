"""Shares out whole rows among options, in proportion to weights and without bias."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints, Seeds, offsets, plain
from fastpop.kernels.core.grouping import group_rows
from fastpop.kernels.core.jit import kernel
from fastpop.kernels.core.random import shuffle, uniform


class Options(NamedTuple):
    starts: Ints  # (groups + 1) each group's options
    weights: Floats  # (options)

    @classmethod
    def of(cls, group_of: Array, weights: Array, groups: int) -> "Options":
        """``group_of`` ascends."""
        return cls(offsets(np.bincount(group_of, minlength=groups)), plain(weights, np.float64))


def deal(group_of: Array, options: Options, seeds: Seeds) -> Codes:
    """Return each row's option: one of its group's, or -1 if that has none or the group is -1.

    ``seeds`` has one stream for each group, or one for all.
    """
    order, starts = group_rows(group_of + 1, len(options.starts))
    chosen = np.full(len(group_of), -1, np.int32)
    deal_systematically(order, starts[1:], options, seeds, chosen)
    return chosen


@kernel
def deal_systematically(order: Codes, starts: Ints, options: Options, seeds: Seeds, chosen: Codes) -> None:
    """Shuffle a group's n rows. Row r takes the option at (r + u) / n of the running total (Madow 1949).

    So an option gets its share of the rows rounded up or down, and exactly that share if it is whole.
    """
    for group in range(len(starts) - 1):
        rows = order[starts[group] : starts[group + 1]]
        option = options.starts[group]
        last = -1
        total = 0.0
        for other in range(option, options.starts[group + 1]):
            total += options.weights[other]
            if options.weights[other] > 0:
                last = other
        if last < 0 or len(rows) == 0:
            continue
        rng = seeds[min(group, len(seeds) - 1) :]
        start = uniform(rng)
        shuffle(rng, rows)
        spacing = total / len(rows)
        reached = options.weights[option]
        for rank in range(len(rows)):
            while option < last and reached <= (rank + start) * spacing:
                option += 1
                reached += options.weights[option]
            chosen[rows[rank]] = option
