"""With thousands of classes, a small zone is repaired among some of them, since a swap prices every class."""

import numpy as np

from fastpop.arrays import Array, Flags, Floats, Ints, Seeds
from fastpop.kernels.problem import Problem
from fastpop.kernels.repair import Goals, Room, repair

SHORTLIST = 750  # classes, at least
PER_HOUSEHOLD = 8


def shortlist(rng: np.random.Generator, counted: Flags, weights: Floats, used: Array) -> tuple[Ints, Floats]:
    """Return the classes in use, and a priority sample (Duffield et al. 2007) of all, with the factor by which each
    stands for those left out. Every category of ``counted`` (categories, classes) has a like share, however rare."""
    length = max(SHORTLIST, round(PER_HOUSEHOLD * weights.sum()))
    if length >= len(weights):
        return np.arange(len(weights)), np.ones(len(weights))
    rarity = np.einsum("kc,k->c", counted, 1 / np.maximum(np.einsum("kc,c->k", counted, weights), 1))
    rarity += 1 / max(weights.sum(), 1)
    sizes, luck = weights * rarity, 1 / (1 - rng.random(len(weights)))
    threshold, *drawn = np.argsort(sizes * luck, kind="stable")[-length - 1 :].tolist()
    factors = np.ones(len(weights))
    factors[drawn] = np.maximum(sizes[threshold] * luck[threshold] / np.maximum(sizes[drawn], 1e-300), 1)
    chosen = np.union1d(drawn, np.flatnonzero(used))
    return chosen, factors[chosen]


def repair_on_shortlists(
    problem: Problem,
    columns: Array,
    goals: Goals,
    room: Room,
    weights: Floats,
    seeds: Seeds,
    copies: Ints,
    results: Ints,
    level: int,
) -> None:
    """Stands in for the kernel ``repair``."""
    counted = columns > 0
    starts = np.flatnonzero(problem.shared <= goals.level_starts[level]).tolist()
    for first, end in zip(starts, starts[1:], strict=False):
        cells, lots = slice(first, end), slice(room.lot_of[first], room.lot_of[end - 1] + 1)
        rng = np.random.default_rng(int(seeds[first]))
        chosen, factors = shortlist(rng, counted, weights[cells].sum(axis=0), copies[cells].sum(axis=0))
        amounts, fitted = columns.take(chosen, axis=1), weights[cells].take(chosen, axis=1)
        own, more, fewer = (array.take(chosen, axis=1) for array in (copies[cells], room.more[lots], room.fewer[lots]))
        zone = problem._replace(
            sizes=problem.sizes[cells], shared=problem.shared[first : end + 1], slots=problem.slots[cells]
        )
        own_room = Room(room.lot_of[cells] - lots.start, more, fewer)
        repair(zone, amounts, goals, own_room, fitted * factors, seeds[cells], own, results, level)
        copies[cells, chosen], room.more[lots, chosen], room.fewer[lots, chosen] = own, more, fewer
