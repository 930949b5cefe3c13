"""Counts with decimals as whole numbers, without bias: each is rounded up as often as its decimals say.

This is systematic sampling of the decimals, from a ``start`` that is drawn from [0, 1).
"""

import math

import numpy as np

from fastpop.arrays import Array, Floats, Ints

NEARLY_WHOLE = 1e-9  # a count this near a whole number is off it only by arithmetic
GOLDEN_STEP = (math.sqrt(5) - 1) / 2  # steps of it round a circle cover it most evenly


def round_in_order(values: Array, start: float) -> Ints:
    """Round so that every run of the values keeps its sum to within one."""
    whole, decimals = _split(values)
    return (whole + np.diff(np.floor(np.cumsum(decimals) + start), prepend=0)).astype(np.int64)


def round_to_totals(values: Array, totals: Ints, start: float) -> Ints:
    """Round (zones, categories) so that each zone adds up to its total, which is its sum rounded without bias."""
    whole, running, least, most = _starts_that_reach(values, totals)
    starts = least + (most - least) * ((start + GOLDEN_STEP * np.arange(len(values))[:, None]) % 1)
    wanted = totals - whole.sum(axis=1)
    taken = np.minimum(np.floor(running + starts), wanted[:, None])
    taken[:, -1] = wanted
    return (whole + np.diff(taken, axis=1, prepend=0)).astype(np.int64)


def mean_at_totals(values: Array, totals: Array) -> Floats:
    """Return the mean of ``round_to_totals`` over all starts."""
    whole, running, least, most = _starts_that_reach(values, totals)
    chances = np.clip((most - 1 + running % 1) / np.maximum(most - least, NEARLY_WHOLE), 0, 1)
    return np.asarray(whole + np.diff(np.floor(running) + chances, axis=1, prepend=0))


def _starts_that_reach(values: Array, totals: Array) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the whole parts, the running sums of the decimals, and the range of starts that lead to each total."""
    whole, decimals = _split(values)
    running = np.cumsum(decimals, axis=1)
    lacking = totals[:, None] - whole.sum(axis=1, keepdims=True) - running[:, -1:]
    return whole, running, np.clip(lacking, 0, 1), np.clip(lacking + 1, 0, 1)


def _split(values: Array) -> tuple[Floats, Floats]:
    whole = np.floor(values + NEARLY_WHOLE)
    return whole, np.where(values - whole > NEARLY_WHOLE, values - whole, 0)
