"""Recipes at exact sizes, as the tabu search and the flow need them."""

import numpy as np

from fastpop.arrays import Array, Flags, Floats, Ints, expand_runs, plain
from fastpop.kernels.households.seats import ROLE_COUNT
from fastpop.kernels.pools.in_turn import Types
from fastpop.kernels.pools.tabu import Shapes

ROLE_SETS = (np.arange(1, 2**ROLE_COUNT)[:, None] >> np.arange(ROLE_COUNT)) & 1 == 1  # all but the empty one


def list_shapes(types: Types) -> tuple[Ints, Ints]:
    """Return the type and the size of each shape."""
    widths = types.largest - types.smallest + 1
    return np.repeat(np.arange(len(widths)), widths), expand_runs(types.smallest, widths)


def seats_needed(roles: Flags, limits: Ints, size: Ints) -> Floats:
    """Return (cuts, shapes): the fewest seats in these ``roles`` (cuts, shapes, roles), given ``limits`` by shape."""
    return plain(np.maximum((roles * limits[..., 0]).sum(axis=2), size - (~roles * limits[..., 1]).sum(axis=2)), float)


def for_search(kind: Ints, size: Ints, needs: Floats) -> Shapes:
    """Add the shape that is no household."""
    return Shapes(np.append(size, 0), np.append(kind, kind[-1] + 1), np.pad(needs, ((0, 0), (0, 1))))


def even_out(shapes: Shapes, counts: Ints) -> Array:
    """Return the counts with the households of each band of sizes as alike as can be, which no cut forbids."""
    category = shapes.category[:-1]
    size = shapes.size[:-1]
    counts = counts[:-1]
    households, persons = (np.bincount(category, values).astype(np.int64) for values in (counts, counts * size))
    smaller, larger = np.divmod(persons, np.maximum(households, 1))
    above = size - smaller[category]
    return np.asarray((above == 0) * (households - larger)[category] + (above == 1) * larger[category])
