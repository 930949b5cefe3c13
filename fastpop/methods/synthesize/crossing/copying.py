"""One piece's whole copies under crosswalks. Households of two fragments change places to mend a crosswalk's misses.

A swap in one fragment cannot give a city more renters where the block group's renters are fixed. An exchange within
the block group can, and leaves all its results as they are. So can one within a tract, between households that count
alike in the block groups' tables. A miss is handed from zone to zone up a spanning tree, until it meets its opposite.
"""

import heapq
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Floats, Ints, Seeds, offsets, plain, sum_runs
from fastpop.kernels.balance.problem import Tree
from fastpop.kernels.integerize.metric import make_metric
from fastpop.kernels.integerize.repair import NO_COST, TierSearch, WholeSolution, repair_zones
from fastpop.kernels.integerize.state import GOAL, Headroom
from fastpop.methods.synthesize.crossing.weighing import FragmentRun, Multipliers
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.solve.balancing import Balanced, project_on_bounds
from fastpop.methods.synthesize.solve.batch import Batch, Subzones, make_subzones
from fastpop.methods.synthesize.solve.integerizing import WholeCopies, draw_leanings
from fastpop.methods.synthesize.solve.piece import Solution, conclude
from fastpop.tables.labels.classes import number_alike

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


# Solves one piece from the fit of the whole region: its weights, or whole copies that meet every level's targets.
#
# A piece first makes its copies without regard to the targets that it shares with others. It then takes its turns at
# those, as ``settling`` has planned them. In between, only its copies are kept, packed into about a byte for each row.


class Turn(NamedTuple):
    """Arrays are by the border's targets that the piece adds to. It keeps what it has in the other shared ones."""

    tier: int
    zones: list[int]  # of that tier, which it makes up for
    outside: Floats  # what the other pieces' copies add
    makes_up: Flags
    is_free: Flags  # another piece will make up for a change


class Brief(NamedTuple):
    """What is settled for a piece. Arrays are by the border's targets that it adds to, unless noted."""

    state: Multipliers
    sizes: Array  # (fragments) whole, if the run makes whole rows
    quarters: Array  # (fragments)
    fitted: Floats  # by all pieces
    unsettled: Flags
    is_shared: Flags  # other pieces add to it
    packed: bytes | None = None  # its copies so far


@dataclass(frozen=True)
class CrossedSubzones(Subzones):
    """Fragments. Their first tiers are the crosswalks', so a zone's subzones need not be neighbours."""

    @cached_property
    def tree(self) -> Tree:
        """Only its ``target_of``, and the number of targets at the end of ``first_target``, have a meaning."""
        numbered = []
        count = 0
        widths = np.diff(self.categories.tier_starts).tolist()
        for zones, width in zip([*self.zones.T, np.arange(len(self))], [*widths, 1], strict=True):
            distinct, zone_of = np.unique(zones, return_inverse=True)
            numbered.append(count + zone_of[:, None] * width + np.arange(width))
            count += len(distinct) * width
        return Tree(plain(np.hstack(numbered), np.int32), np.empty(0, np.int64), np.array([count]))

    def is_first_within(self, tier: int) -> Array:
        is_first = np.zeros(self.zones.shape, bool)
        for other, zones in enumerate(self.zones.T):
            is_first[np.unique(self.zones[:, tier] * (zones.max() + 1) + zones, return_index=True)[1], other] = True
        return np.repeat(is_first, np.diff(self.categories.tier_starts), axis=1)


class WeightedRun:
    """A piece with its weights."""

    def __init__(self, model: Model, run: slice, brief: Brief) -> None:
        self.brief = brief
        self.run = run
        piece = FragmentRun(model, run)
        self.weights, response = piece.weigh(brief.state)
        self.amounts = piece.amounts
        self.model = model
        lengths = np.diff(piece.starts)
        sizes = model.sizes.copy()
        sizes[run] = brief.sizes
        quarters = None if model.quarters is None else model.quarters.copy()
        if quarters is not None:  # their target is the leaf's
            quarters[run] = np.repeat(sum_runs(brief.quarters, piece.starts), lengths)
        nested = make_subzones(replace(model, quarters=quarters), sizes, run, whole=model.options.whole)
        self.batch = Batch(nested, piece.lots, piece.lot_of, not model.options.free_sizes, brief.quarters)
        if self.batch.bounded:
            for lot, (first, end) in enumerate(zip(self.batch.lot_starts, self.batch.lot_starts[1:], strict=False)):
                if nested.sizes[first:end].any():
                    project_on_bounds(self.weights[first:end], piece.lots[lot].bounds, self.batch, lot)

        layout = brief.state.layout
        by_fragment = self.amounts.results(self.weights)
        self.outside = brief.fitted - response.results
        self.results = np.repeat(sum_runs(by_fragment, piece.starts), lengths, axis=0)
        self.results[:, : piece.border] = (layout.sums(by_fragment) + self.outside)[layout.target_of]
        if model.options.whole and quarters is not None:
            self.results[:, model.options.quarters_column] = quarters[run]
        self.stalled = np.repeat(response.stalled, lengths) | brief.unsettled[layout.target_of].any(axis=1)
        self.stalled |= not response.within_bounds

    def _crossed(self) -> CrossedSubzones:
        """Return the fragments with the targets of all levels."""
        crossing = self.model.crossing
        assert crossing
        nested = self.batch.subzones
        units = nested.categories.units
        values, given, margins = nested.values.copy(), nested.given.copy(), nested.margins.copy()
        followed = nested.followed.copy()
        zones = []
        ends = []
        for i, crossed in enumerate(crossing.crosswalks):
            zone_of = crossing.zone_of(i, self.run)
            for control in crossed.controls:
                columns = control.columns
                values[:, columns] = followed[:, columns] = control.followed[zone_of] / units[columns]
                given[:, columns] = control.values[zone_of] / units[columns]
                if control.margins is not None:
                    margins[:, columns] = control.margins[zone_of] / units[columns]
            if crossed.controls:
                zones.append(zone_of)
                ends.append(crossed.controls[-1].columns.stop)
        categories = nested.categories._replace(tier_starts=np.array([0, *ends, *nested.categories.tier_starts[1:]]))
        zones_by_tier = np.column_stack([*zones, nested.zones]).astype(np.int64)
        return CrossedSubzones(
            categories, nested.sizes, zones_by_tier, values, followed, given, margins, nested.scaled, len(zones)
        )

    def copies(self, seeds: Seeds, turn: Turn | None = None) -> WholeCopies:
        """Make the piece's first copies, or go on from those of its brief."""
        brief = self.brief
        target_of = brief.state.layout.target_of
        subzones = self._crossed()
        leanings = draw_leanings(seeds, len(self.model.importance))
        copies = WholeCopies(
            replace(self.batch, subzones=subzones), self.weights, self.results, leanings, seeds, self.model.options
        )
        if brief.packed is not None:
            copies.resume(np.frombuffer(zlib.decompress(brief.packed), np.int32).reshape(len(subzones), -1))
        goals = copies.goals
        goal_of = np.empty(len(brief.fitted), np.int64)
        goal_of[target_of] = subzones.tree.target_of[:, : target_of.shape[1]]
        goals["result"][goal_of] += self.outside if turn is None else turn.outside
        crossed_tiers = subzones.crossed_tiers

        # Exchanges come before the crosswalks' swaps, which might only move a miss into the levels that nest.
        if brief.packed is None:
            goals["price"][goal_of[brief.is_shared]] = goals["allowed"][goal_of[brief.is_shared]] = 0
            copies.repair(crossed_tiers)
            for tier in range(crossed_tiers):
                exchange(copies, tier, self._scopes(subzones, tier))
            copies.repair(0, crossed_tiers)
        elif turn is not None and copies.is_searched:
            kept = goal_of[brief.is_shared & ~turn.makes_up]
            for name in ("low", "high", "aim"):
                goals[name][kept] = goals["result"][kept]
            goals["decimal"][kept] = np.nan
            goals["allowed"][kept] = 0
            goals["price"][goal_of[turn.is_free]] = 0
            if turn.tier < crossed_tiers:
                exchange(copies, turn.tier, self._scopes(subzones, turn.tier), turn.zones)
            copies.repair_some(turn.tier, np.array(turn.zones))
        return copies

    def _scopes(self, subzones: Subzones, tier: int) -> list[ExchangeRange]:
        """A leaf comes first, where the other crosswalks' zones can be the same too. No exchange may leave a lot."""
        model = self.model
        starts = subzones.categories.tier_starts
        crossed_tiers = subzones.crossed_tiers
        leaves = model.geography.above(model.leaf_level, model.finest_level, self.run.start, self.run.stop)
        others = [subzones.zones[:, other] for other in range(crossed_tiers) if other != tier]
        scopes = [
            ExchangeRange(number_alike([leaves, *others], len(leaves))[0].astype(np.int64), np.ones(starts[-1], bool))
        ]
        for nested, (level, _) in reversed(list(enumerate(model.tiers, crossed_tiers))):
            if level < model.finest_level and model.lot_level != model.finest_level:
                untouched = (np.arange(starts[-1]) >= starts[crossed_tiers]) & (
                    np.arange(starts[-1]) < starts[nested + 1]
                )
                scopes.append(ExchangeRange(subzones.zones[:, nested], untouched))
        return scopes

    def solution(self, shared_tiers: int, seeds: Seeds) -> Solution:
        """The floors are those of the levels that nest, which hold however the finest zones are divided."""
        weights = self.copies(seeds).result() if self.model.options.whole else self.weights
        on_bounds = self.brief.state.bound_multipliers
        binds = on_bounds is not None and bool(on_bounds.any())
        free_results = np.nan_to_num(self.batch.subzones.followed) if binds else self.results
        starts = offsets(np.full(len(weights), len(self.amounts)))
        found = Balanced(self.weights.ravel(), starts, self.results, free_results, self.stalled, self.stalled)
        return conclude(self.model, self.batch, found, weights, shared_tiers, True)


def take_turn(model: Model, run: slice, item: tuple[Brief, Turn | None, Seeds]) -> tuple[bytes, Floats]:
    """Return a piece's copies, packed, and what they add to its targets of the border."""
    brief, turn, seeds = item
    fitted = WeightedRun(model, run, brief)
    copies = fitted.copies(seeds.copy(), turn)
    return zlib.compress(copies.solution.copies.tobytes(), 1), brief.state.layout.sums(
        fitted.amounts.results(copies.result())
    )
