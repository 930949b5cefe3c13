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
Record = Any  # an element of an array with named fields

TINIEST = 1e-300  # stands for a divisor of 0, where what is divided is then 0 too
RUN_ROWS = 250_000  # some megabytes, which stay in the processor's cache
LONG_RUN = 4_000_000  # where each run also costs as much as a table of all codes
GOLDEN_RATIO = (1 + 5**0.5) / 2  # the fractions of its multiples spread most evenly


def plain(values: ArrayLike, dtype: DTypeLike) -> Array:
    """Return a writable C array. Each other layout or flag would compile a kernel again."""
    return np.require(values, dtype, ["C", "W", "A", "E"])


def offsets(counts: ArrayLike) -> Ints:
    """Return where each of consecutive runs of these lengths starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def run_starts(values: Array) -> Ints:
    """Return where each run of equal values starts, and where the last one ends."""
    return np.concatenate([[0], np.flatnonzero(values[1:] != values[:-1]) + 1, [len(values)]])


def sum_runs(values: Array, starts: Array) -> Array:
    """Sum the rows of ``values`` over the runs that ``starts`` delimits. No run may be empty."""
    return np.add.reduceat(values, starts[:-1], axis=0)


def sum_by_code(codes: Array, count: int, weights: ArrayLike | None = None) -> Array:
    """Count the rows of each code from 0 to ``count - 1``, or sum their weights. Rows of code -1 are left out."""
    if weights is not None or len(codes) <= LONG_RUN:
        return np.bincount(codes + 1, weights, count + 1)[1:]
    return np.asarray(sum(sum_by_code(codes[run], count) for run in in_runs(len(codes), LONG_RUN)))


def look_up(table: Array, positions: Array) -> Array:
    """Return ``table[positions]``, for which numpy would first widen all positions to eight bytes."""
    found = np.empty(positions.shape, table.dtype)
    for run in in_runs(len(positions), LONG_RUN):
        found[run] = table.take(positions[run])
    return found


def without_unused(codes: Array, count: int) -> tuple[Codes, Flags]:
    """Number the codes that occur from 0, in their order, and mark which of the ``count`` those are. -1 stays -1."""
    is_used = np.zeros(count + 1, bool)  # the last is for -1
    is_used[codes] = True
    new_codes = np.cumsum(is_used, dtype=np.int32) - 1
    new_codes[-1] = -1
    return new_codes[codes], is_used[:-1]


def pack_runs(sizes: Array, most: float) -> Ints:
    """Return the offsets of runs of consecutive items, each run of about size ``most``, and one item at least."""
    run = (np.cumsum(sizes) - sizes) // most
    return np.concatenate([[0], np.flatnonzero(np.diff(run)) + 1, [len(sizes)]])


def in_runs(rows: int, length: int | None = None) -> list[slice]:
    """Cut a nation's rows, so that the arrays which a calculation makes on its way stay small."""
    length = length or RUN_ROWS
    return [slice(first, min(first + length, rows)) for first in range(0, rows, length)]


def expand_runs(starts: Array, lengths: Array) -> Ints:
    """Return ``arange(start, start + length)`` for each run, one after another."""
    return np.arange(lengths.sum()) + np.repeat(starts - offsets(lengths)[:-1], lengths)


def first_of(items: Any) -> Any:
    """Return the first item, or None if there is none: the case that an error message names."""
    return items[0] if len(items) else None


def stable_order(values: Array) -> Ints:
    """As a stable ``argsort``, which takes three times as long as these two sorts on vectors."""
    order = np.argsort(values)
    in_order = values[order]
    ranks = np.cumsum(in_order != np.roll(in_order, 1))
    return np.asarray(np.sort(ranks << 32 | order) & 0xFFFF_FFFF)


def systematic_sample(weights: Floats, count: int, start: float) -> Ints:
    """Return the positions at (start + k) / count of the running total, for each k below count (Madow 1949)."""
    ends = np.cumsum(weights)
    points = (start + np.arange(count)) * (ends[-1] / count)
    return np.searchsorted(ends, points, "right").clip(max=len(weights) - 1)
