"""Whole numbers from fractions, without bias: weights as copies, rows dealt to options, and draws within bounds."""

import math
from typing import Literal, NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints, Seeds, offsets, plain
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import below, shuffle, uniform

Rounding = Literal["controlled", "trs"]
NEARLY_WHOLE = 1e-9  # a weight this far under a whole number is off it only by arithmetic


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


@helper
def _truncate(weights: Floats, total: int, copies: Ints, fractions: Floats) -> int:
    """Split the weights, scaled to ``total``, into whole and fractional parts. Return the copies still to give."""
    mass = 0.0
    for weight in weights:
        mass += weight
    scale = total / mass if mass > 0 else 0.0
    for i in range(len(weights)):
        scaled = weights[i] * scale
        copies[i] = int(scaled + NEARLY_WHOLE)
        fractions[i] = max(scaled - copies[i], 0.0)
        total -= copies[i]
    return total


@kernel
def round_systematic(weights: Floats, totals: Ints, seeds: Seeds, copies: Ints) -> None:
    """Round each row of ``weights`` up or down, without bias, by systematic sampling: (20) of docs/mathematics.md."""
    fractions = np.empty(weights.shape[1])
    for z in range(len(weights)):
        left = _truncate(weights[z], totals[z], copies[z], fractions)
        running = uniform(seeds[z:])
        for i in range(len(fractions)):
            running += fractions[i]
            if running >= 1 and left > 0 and fractions[i] > 0:
                running -= 1
                copies[z, i] += 1
                fractions[i] = 0
                left -= 1
        for i in range(len(fractions) - 1, -1, -1):  # the sum can fall a rounding error short of its last point
            if left > 0 and fractions[i] > 0:
                copies[z, i] += 1
                left -= 1


@kernel
def round_trs(weights: Floats, totals: Ints, seeds: Seeds, copies: Ints) -> None:
    """Truncate, replicate, sample (Lovelace and Ballas 2013): the rest is drawn without replacement."""
    keys = np.empty(weights.shape[1])
    for z in range(len(weights)):
        left = _truncate(weights[z], totals[z], copies[z], keys)
        for i in range(len(keys)):  # the earliest of exponential clocks are successive weighted draws
            keys[i] = -math.log(1 - uniform(seeds[z:])) / keys[i] if keys[i] > 0 else math.inf
        for i in np.argsort(keys)[:left]:
            copies[z, i] += 1


ROUNDERS = {"controlled": round_systematic, "trs": round_trs}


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
