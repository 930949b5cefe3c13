"""Fractional weights to whole copies, with each row's total exact."""

import math
from typing import Literal

import numpy as np

from fastpop.arrays import Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import uniform

Rounding = Literal["controlled", "trs"]
NEARLY_WHOLE = 1e-9  # a weight this far under a whole number is off it only by arithmetic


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
