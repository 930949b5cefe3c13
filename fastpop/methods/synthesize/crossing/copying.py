"""Solves one piece from the fit of the whole region: its weights, or whole copies that meet every level's targets.

A piece first makes its copies without regard to the targets that it shares with others. It then takes its turns at
those, as ``turns`` has planned them. In between, only its copies are kept, packed into about a byte for each row.
"""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Floats, Seeds, offsets, plain, sum_runs
from fastpop.kernels.balance.problem import Tree
from fastpop.methods.synthesize.crossing.exchanges import ExchangeRange, exchange
from fastpop.methods.synthesize.crossing.weighing import FragmentRun, Multipliers
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.solve.balancing import Balanced, project_on_bounds
from fastpop.methods.synthesize.solve.batch import Batch, Subzones, make_subzones
from fastpop.methods.synthesize.solve.integerizing import WholeCopies, draw_leanings
from fastpop.methods.synthesize.solve.piece import Solution, conclude
from fastpop.tables.labels.classes import number_alike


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
