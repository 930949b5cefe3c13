"""Mends a crosswalk's misses by letting the households of two fragments change places.

A swap in one fragment cannot give a city more renters where the block group's renters are fixed. An exchange within
the block group can, and leaves all its results as they are. So can one within a tract, between households that count
alike in the block groups' tables. A miss is handed from zone to zone up a spanning tree, until it meets its opposite.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Ints
from fastpop.kernels.integerize.metric import make_metric
from fastpop.kernels.integerize.repair import NO_COST, TierSearch, WholeSolution, repair_zones
from fastpop.kernels.integerize.state import GOAL, Headroom
from fastpop.methods.synthesize.solve.integerizing import WholeCopies

IGNORED = 1e12  # a variance that takes a category out of the metric


class ExchangeRange(NamedTuple):
    """Where fragments may exchange households."""

    group_of: Ints  # (fragments)
    untouched: Flags  # (categories) the fragments of a group have the same targets in these


class Edge(NamedTuple):
    scope: int
    room: float  # minus the households that its pairs could exchange
    zone: int
    above: int


def excess(goals: Array) -> Array:
    """Return how much more each goal costs than it does with fractional weights."""
    misses = np.maximum(np.maximum(goals["result"] - goals["high"], goals["low"] - goals["result"]), 0)
    return np.asarray(goals["price"] * misses - goals["allowed"])


def exchange(copies: WholeCopies, tier: int, scopes: list[ExchangeRange], mended: Sequence[int] | None = None) -> None:
    """Hand up the misses of some zones, or of all. Nothing is changed unless the cost falls.

    The ``scopes`` are in order of preference.
    """
    solution = copies.solution
    subzones = copies.batch.subzones
    columns = slice(*subzones.categories.tier_starts[tier : tier + 2])
    zones = subzones.zones[:, tier]
    goals_of = {
        int(zones[fragment]): solution.target_of[fragment, columns]
        for fragment in np.unique(zones, return_index=True)[1]
    }

    waiting = set(goals_of if mended is None else mended)

    def lacks(zone: int) -> bool:
        return bool(excess(copies.goals[goals_of[zone]]).sum() > NO_COST)

    if not copies.is_searched or not any(map(lacks, waiting)):
        return
    before = solution.copies.copy(), copies.goals.copy()
    rows = np.bincount(zones, solution.sizes)
    roots = sorted(goals_of, key=lambda zone: (copies.goals["price"][goals_of[zone]].any(), -rows[zone]))
    pairs = _pairs(zones, solution.sizes, scopes)
    for edge in reversed(_spanning_tree(roots, pairs, solution.sizes)):
        if edge.zone in waiting and lacks(edge.zone):
            waiting.add(edge.above)
            fragments, partners = np.array(pairs[edge.zone][edge.above, edge.scope]).T
            _hand_up(copies, columns, scopes[edge.scope].untouched, fragments, partners)
    if excess(copies.goals).sum() > excess(before[1]).sum() - NO_COST:
        solution.copies[:], copies.goals[:] = before


Pairs = dict[int, dict[tuple[int, int], list[tuple[int, int]]]]  # by zone, other zone and scope: fragment and partner


def _pairs(zones: Ints, sizes: Ints, scopes: list[ExchangeRange]) -> Pairs:
    """In each group, pair the largest fragment with the largest of each other zone."""
    pairs: Pairs = defaultdict(lambda: defaultdict(list))
    by_size = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    for number, scope in enumerate(scopes):
        largest = np.zeros(scope.group_of.max() + 1, np.int64)
        largest[scope.group_of[by_size[::-1]]] = by_size[::-1]
        firsts = by_size[np.unique((scope.group_of * (zones.max() + 1) + zones)[by_size], return_index=True)[1]]
        for fragment in firsts[firsts != largest[scope.group_of[firsts]]].tolist():
            partner = int(largest[scope.group_of[fragment]])
            pairs[int(zones[fragment])][int(zones[partner]), number].append((fragment, partner))
            pairs[int(zones[partner])][int(zones[fragment]), number].append((partner, fragment))
    return pairs


def _spanning_tree(roots: list[int], pairs: Pairs, sizes: Ints) -> list[Edge]:
    """Return the edges, each after the one above it. Those with most room are taken first (Prim 1957)."""
    reached = set()
    tree = []
    for root in roots:
        edges = [Edge(0, 0.0, root, -1)]
        while edges:
            edge = heapq.heappop(edges)
            if edge.zone not in reached:
                reached.add(edge.zone)
                tree += [edge] if edge.above >= 0 else []
                for (other, scope), fragments in pairs[edge.zone].items():
                    heapq.heappush(edges, Edge(scope, -sizes[np.array(fragments)].min(axis=1).sum(), other, edge.zone))
    return tree


def _hand_up(copies: WholeCopies, columns: slice, untouched: Flags, fragments: Ints, partners: Ints) -> None:
    """Search the fragments of one zone, each for newcomers that its partner has. The partners take the leavers."""
    solution = copies.solution
    count, categories = len(fragments), len(untouched)
    is_held = ~untouched
    is_held[columns] = False
    target_of = np.arange(count * categories, dtype=np.int32).reshape(count, categories)
    target_of[:, columns] = target_of[0, columns]
    goals = np.zeros((count, categories), GOAL)  # as changes, in the categories that are held
    goals["decimal"] = np.nan
    goals["price"] = copies.goals["price"][solution.target_of[fragments]] * is_held
    goals[0, columns] = copies.goals[solution.target_of[fragments[0], columns]]
    goals["decimal"][0] = np.nan
    ridges = np.where(is_held, copies.ridges, IGNORED)
    ridges[columns] = copies.ridges[columns]

    sizes = solution.sizes[fragments]
    searched = solution.copies[fragments]
    headroom = Headroom(np.arange(count), solution.copies[partners].astype(np.int64), searched.astype(np.int64))
    weights = solution.weights[fragments]
    level = TierSearch(
        metric=make_metric(copies.classes, solution.weights.sum(axis=0), ridges, 0),
        end=int(columns.stop),
        order=np.argsort(-sizes, kind="stable"),
        starts=np.array([0, count]),
        is_first=target_of >= np.arange(count)[:, None] * categories,
        zone_sizes=np.full(count, sizes.sum()),
        carried=np.zeros(categories),
        later=np.empty(0, np.int64),
        is_crossed=True,
    )
    seeds = solution.seeds[fragments]
    apart = WholeSolution(
        target_of, goals.ravel(), weights, searched, sizes, headroom, np.zeros(weights.shape[1]), seeds
    )
    repair_zones(copies.classes, apart, level, copies.scratch, 0, 1)
    solution.seeds[fragments] = seeds
    changes = searched - solution.copies[fragments]
    copies.add(fragments, changes)
    copies.add(partners, -changes)
