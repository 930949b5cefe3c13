"""Array types, and the few numpy idioms that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Codes = NDArray[np.int32]  # positions in a table of labels or rows; -1 is none
Flags = NDArray[np.bool_]
Seeds = NDArray[np.uint64]  # one random stream each


def plain(values: ArrayLike, dtype: DTypeLike) -> Array:
    """Return a writable C array. Each other layout or flag would compile a kernel again."""
    return np.require(values, dtype, ["C", "W", "A", "E"])


def offsets(counts: ArrayLike) -> Ints:
    """Return where each of consecutive runs of these lengths starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def sum_runs(values: Array, starts: Array) -> Array:
    """Sum the rows of ``values`` over the runs that ``starts`` delimits. No run may be empty."""
    return np.add.reduceat(values, starts[:-1], axis=0)


def pack_runs(sizes: Array, most: float) -> Ints:
    """Return the offsets of runs of consecutive items, each run of about size ``most``, and one item at least."""
    run = (np.cumsum(sizes) - sizes) // most
    return np.concatenate([[0], np.flatnonzero(np.diff(run)) + 1, [len(sizes)]])


def expand_runs(starts: Array, lengths: Array) -> Ints:
    """Return ``arange(start, start + length)`` for each run, one after another."""
    return np.arange(lengths.sum()) + np.repeat(starts - offsets(lengths)[:-1], lengths)


def apportion(values: Array, total: int | None = None) -> Ints:
    """Round to whole numbers that add up to ``total`` (default: the rounded sum), largest remainders first."""
    if total is None:
        total = int(np.floor(values.sum() + 0.5))
    elif values.sum() > 0:
        values = values * (total / values.sum())
    whole = np.floor(values + 1e-9).astype(np.int64)
    if short := total - whole.sum():
        whole.flat[np.argsort((whole - values).ravel(), kind="stable")[:short]] += 1
    return whole
