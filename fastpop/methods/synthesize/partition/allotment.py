"""Divides a lot's bounds among the pieces that it is cut into, so that they hold if every piece keeps its own."""

from collections.abc import Iterator

import numpy as np

from fastpop.arrays import TINIEST, Array, Floats, sum_runs
from fastpop.methods.synthesize.inputs.bounds import Bounds
from fastpop.methods.synthesize.inputs.subsamples import Subsample


def allot_bounds(subsample: Subsample, bounds: Bounds, weights: Array, starts: Floats | None) -> Iterator[Bounds]:
    """Yield each piece's bounds by row, within which its ``weights`` (pieces, classes) lie.

    With ``starts``, one from [0, 1) for each class, the bounds are whole numbers, divided by systematic sampling.
    """
    sizes = weights.sum(axis=1)
    totals = weights.sum(axis=0)
    low = bounds.low
    spare = np.minimum(bounds.high, max(sizes.sum(), bounds.low.max())) - bounds.low
    class_low = sum_runs(low, subsample.starts) * (sizes.sum() > 0)
    unused = np.maximum(sum_runs(low + spare, subsample.starts) - totals, 0)
    # Half of what is unused goes by the use of the class, and half by size, for the swaps that are still to come.
    claims = weights / np.maximum(totals, TINIEST) + (sizes[:, None] + 1) / (sizes.sum() + len(sizes))
    least = _divide(class_low, weights, starts)
    most = weights + _divide(unused, claims, starts)
    for piece_least, piece_most in zip(least, most, strict=True):
        piece_low = _take(subsample, low, piece_least, starts)
        piece_spare = _take(subsample, spare, piece_most - piece_least, starts)
        low = low - piece_low
        spare = spare - piece_spare
        yield Bounds(piece_low, piece_low + piece_spare)


def _divide(amounts: Floats, claims: Array, starts: Floats | None) -> Floats:
    """Divide each class's amount among the pieces in proportion to their claims."""
    running = np.cumsum(claims, axis=0, dtype=float)
    running = amounts * running / np.maximum(running[-1], TINIEST)
    return np.diff(running if starts is None else np.floor(running + starts), axis=0, prepend=0)


def _take(subsample: Subsample, left: Floats, amounts: Floats, starts: Floats | None) -> Floats:
    """Take each class's amount from its rows, in proportion to what is ``left`` of each."""
    lengths = np.diff(subsample.starts)
    firsts = subsample.starts[:-1]
    shares = np.repeat(np.minimum(amounts / np.maximum(sum_runs(left, subsample.starts), TINIEST), 1), lengths)
    if starts is None:
        return left * shares
    running = np.cumsum(left)
    running -= np.repeat(running[firsts] - left[firsts], lengths)
    offsets = np.repeat(starts, lengths)
    return np.minimum(np.floor(running * shares + offsets) - np.floor((running - left) * shares + offsets), left)
