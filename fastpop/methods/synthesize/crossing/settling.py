"""Settles all that ties the pieces together under crosswalks, so that each can then be solved alone."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from fastpop.arrays import TINIEST, Array, Codes, Floats, Ints, Seeds, offsets, run_starts, sum_runs
from fastpop.kernels.integerize.balanced import round_two_ways
from fastpop.methods.fit import WHOLE_UNIT
from fastpop.methods.synthesize.crossing.copying import Brief, Turn, take_turn
from fastpop.methods.synthesize.crossing.fitting import CrossedFit, fit_all, fit_border
from fastpop.methods.synthesize.crossing.weighing import PRICE, Border, BorderTerms, FragmentRun, Multipliers, Response
from fastpop.methods.synthesize.inputs.crosswalks import Crossing
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.solve.balancing import NEARLY_MET
from fastpop.methods.synthesize.solve.batch import tolerances
from fastpop.methods.synthesize.solve.floors import ARITHMETIC
from fastpop.tables.counting.counts import NEARLY_WHOLE, round_in_order
from fastpop.tables.labels.encoding import draw_start, numbered_streams

PRICES = PRICE, 2 * PRICE
# The best multipliers are mostly fractions with small denominators. An error in them counts for every household.
DENOMINATOR = 60

Item = TypeVar("Item")
Result = TypeVar("Result")


# A floor of the miss over all levels together: (24) of ``docs/mathematics.md``, with the multipliers (28).


def can_prove(model: Model) -> bool:
    """A floor needs the number of rows in each finest zone."""
    assert model.crossing
    return not model.options.free_sizes and (model.quarters is None or model.crossing.quarters_hold)


def _between(low: Floats, high: Floats) -> Floats:
    return np.rint((high - low) / (PRICES[1] - PRICES[0]) * DENOMINATOR) / DENOMINATOR


def directions(border: Border, cheap: CrossedFit, dear: CrossedFit) -> tuple[float, list[Multipliers]]:
    """Return the border's terms of (24), and each piece's multipliers, from the fits at the two ``PRICES``."""
    terms = border.terms(1.0)
    multipliers = _between(cheap.multipliers, dear.multipliers).clip(-terms.limits, terms.limits)
    states = []
    for low, high in zip(cheap.states, dear.states, strict=True):
        assert low.multipliers is not None and high.multipliers is not None
        of_leaves = _between(low.multipliers, high.multipliers)
        states.append(low._replace(tilts=multipliers[low.layout.targets], multipliers=of_leaves))
    return _of_targets(border.model, terms, multipliers, border.model.incidence.units[border.category_of]), states


def _of_targets(model: Model, terms: BorderTerms, multipliers: Floats, units: Floats) -> float:
    """A range of results meets a target. Take the end of it that gives the lower floor."""
    raw = np.nan_to_num(terms.values) * units
    near = tolerances(raw, units, model.options.whole)
    low, high = raw - near, raw + near
    if model.options.whole and np.all(model.incidence.whole) and np.all(units == 1):
        low, high = np.floor(raw), np.ceil(raw)
    return float((multipliers * np.where(multipliers > 0, low, high) / units).sum())


def piece_terms(model: Model, run: slice, state: Multipliers) -> float:
    """Return a piece's terms of (24). Its leaves may have their sizes rounded either way."""
    assert state.multipliers is not None
    piece = FragmentRun(model, run)
    terms = BorderTerms(*(array[:, :-1] for array in piece.terms(1.0)))
    multipliers = (state.multipliers[:, :-1] * ~np.isnan(terms.values)).clip(-terms.limits, terms.limits)
    by_fragment = np.hstack(
        [state.tilts[state.layout.target_of], np.repeat(multipliers, np.diff(piece.starts), axis=0)]
    )
    gains = np.maximum.reduceat(np.einsum("fk,ck->fc", by_fragment, piece.amounts.dense).max(axis=1), piece.starts[:-1])
    sizes = piece.sizes.round(9)
    if model.options.whole:
        sizes = np.where(gains > 0, np.ceil(sizes), np.floor(sizes))
    return _of_targets(model, terms, multipliers, model.incidence.units[piece.border :]) - float((sizes * gains).sum())


def whole_sizes(model: Model, fitted: Floats, seed: int) -> tuple[Ints, Ints]:
    """Return each fragment's rows, and the group quarters among them. ``fitted`` is (fragments, 2), alike."""
    crossing = model.crossing
    assert crossing
    starts = model.geography.starts[model.finest_level]
    guessed = np.zeros(len(fitted)) if model.quarters is None else model.quarters

    def rounded(kind: str, sizes: Floats, stated: Floats | None) -> Ints:
        sizes = np.maximum(sizes, 0) + TINIEST
        totals = round_in_order(sum_runs(sizes if stated is None else stated, starts), draw_start(seed, kind))
        scaled = sizes / np.repeat(sum_runs(sizes, starts), np.diff(starts)) * np.repeat(totals, np.diff(starts))
        return round_fragments(crossing, starts, scaled, numbered_streams(seed, kind, 1))

    households = rounded(
        "sizes", fitted[:, 0] - fitted[:, 1], None if model.options.free_sizes else model.sizes - guessed
    )
    if model.quarters is None:
        return households, np.zeros(len(fitted), np.int64)
    quarters = rounded("group quarters", fitted[:, 1], guessed if crossing.quarters_hold else None)
    return households + quarters, quarters


def round_fragments(crossing: Crossing, starts: Ints, sizes: Floats, rng: Seeds) -> Ints:
    """Round sizes whose sum is whole in each leaf. Each crosswalk's pairs are rounded on cycles, without bias.

    A leaf has a fragment for every combination of pairs, so the crosswalks can then be joined one by one.
    """
    joined = np.rint(sum_runs(sizes, starts)).astype(np.int64)
    cell_starts = starts
    for crossed, pair_of in zip(crossing.crosswalks, crossing.pair_of, strict=True):
        overlaps = crossed.overlaps
        by_pair = _round_pairs(np.bincount(pair_of, sizes), overlaps.leaf_of.astype(np.int32), overlaps.zone_of, rng)
        finer_starts = np.union1d(cell_starts, run_starts(pair_of))
        cell_of = np.searchsorted(cell_starts, finer_starts[:-1], "right") - 1
        joined = _join(sum_runs(sizes, finer_starts), (cell_of, joined), (pair_of[finer_starts[:-1]], by_pair))
        cell_starts = finer_starts
    return joined


def _split(sizes: Floats) -> tuple[Ints, Floats]:
    whole = np.floor(sizes + NEARLY_WHOLE)
    return whole.astype(np.int64), np.maximum(sizes - whole, 0)


def _round_pairs(sizes: Array, leaf_of: Codes, zone_of: Codes, rng: Seeds) -> Ints:
    whole, fractions = _split(sizes)
    return whole + round_two_ways(fractions, leaf_of, zone_of, rng)


def _join(sizes: Floats, rows: tuple[Ints, Ints], columns: tuple[Ints, Ints]) -> Ints:
    """Round the cells of each leaf's two-way table to its margins. Each margin comes with the cells' entries in it.

    What the whole parts leave is filled in from the north-west corner.
    """
    whole = _split(sizes)[0]
    row_ends, column_ends = (
        offsets(totals - np.bincount(entry_of, whole).astype(np.int64)) for entry_of, totals in (rows, columns)
    )
    firsts = np.maximum(row_ends[rows[0]], column_ends[columns[0]])
    ends = np.minimum(row_ends[rows[0] + 1], column_ends[columns[0] + 1])
    return whole + np.maximum(ends - firsts, 0)


# The order in which pieces make up what is lacking in the targets that they share.
#
# A piece can often add to one zone only by taking from another, since its own tables fix the sum, and only if a chain
# of divided leaves joins the two. Call the zones that are so joined within a piece a *cluster*. Clusters and zones are
# the nodes of a graph, with an edge where a cluster has a part of a zone. What is lacking is handed up a spanning tree:
# a cluster meets the zones below it, at the expense of the zone above it, and keeps what it has in all others. The tree
# takes the largest parts first, which have most room (Prim 1957).


class Duty(NamedTuple):
    piece: int
    below: list[int]  # zones
    above: list[int]  # one, or none at the root of a tree


class Cluster(NamedTuple):
    piece: int
    rows: dict[int, float]  # by zone


def find_clusters(zone_of: Array, leaf_of: Array, sizes: Array, runs: Sequence[slice]) -> list[Cluster]:
    """Arrays are by fragment, and ``runs`` are the pieces' fragments."""
    clusters = []
    for piece, run in enumerate(runs):
        filled = run.start + np.flatnonzero(sizes[run])
        zones, position = np.unique(zone_of[filled], return_inverse=True)
        rows = np.bincount(position, sizes[filled])
        labels = np.arange(len(zones))
        is_linked = leaf_of[filled[1:]] == leaf_of[filled[:-1]]
        links = np.array([position[:-1][is_linked], position[1:][is_linked]])
        while (labels[links[0]] != labels[links[1]]).any():  # the least label spreads along the links
            np.minimum.at(labels, links.ravel(), np.tile(labels[links].min(axis=0), 2))
        for label in np.unique(labels).tolist():
            members = labels == label
            clusters.append(Cluster(piece, dict(zip(zones[members].tolist(), rows[members].tolist(), strict=True))))
    return clusters


def plan_turns(clusters: Sequence[Cluster]) -> list[list[Duty]]:
    """Return the duties turn by turn, one for each piece that has any. None waits for another of its turn."""
    clusters_in = defaultdict(list)
    for number, cluster in enumerate(clusters):
        for zone in cluster.rows:
            clusters_in[zone].append(number)
    shared = [{zone: rows for zone, rows in cluster.rows.items() if len(clusters_in[zone]) > 1} for cluster in clusters]

    duties: dict[int, Duty] = {}  # by cluster, each after the one above it
    cluster_above: dict[int, int] = {}  # by zone
    for root in sorted(range(len(clusters)), key=lambda number: -max(shared[number].values(), default=0)):
        edges = [(0.0, True, root, -1)]  # minus the part's rows, whether it leads to its cluster, and its two ends
        while edges:
            _, leads_to_cluster, number, zone = heapq.heappop(edges)
            if leads_to_cluster and number not in duties:
                duties[number] = Duty(clusters[number].piece, [], [zone] if zone >= 0 else [])
                for other, rows in shared[number].items():
                    heapq.heappush(edges, (-rows, False, number, other))
            elif not leads_to_cluster and zone not in cluster_above:
                cluster_above[zone] = number
                duties[number].below.append(zone)
                for other in clusters_in[zone]:
                    heapq.heappush(edges, (-shared[other][zone], True, other, zone))

    turn_of: dict[int, int] = defaultdict(int)
    turns: dict[int, dict[int, Duty]] = defaultdict(dict)
    for number, (piece, below, above) in reversed(duties.items()):
        if below:
            duty = turns[turn_of[number]].setdefault(piece, Duty(piece, [], []))
            duty.below.extend(below)
            duty.above.extend(above)
            for next_up in (cluster_above[zone] for zone in above):
                turn_of[next_up] = max(turn_of[next_up], turn_of[number] + 1)
    return [sorted(turns[turn].values()) for turn in sorted(turns)]


class OverPieces(Protocol):
    def __call__(self, function: Callable[[Model, slice, Item], Result], items: Mapping[int, Item]) -> list[Result]:
        """Call a function with some pieces' fragments and items, side by side. The results are in order of piece."""


class Settled(NamedTuple):
    border: Border
    fit: CrossedFit
    briefs: list[Brief]  # by piece
    floor: float  # of the miss of all controls together


def settle(model: Model, runs: Sequence[slice], over_pieces: OverPieces, seed: int, seeds: Sequence[Seeds]) -> Settled:
    """``runs`` are the pieces' fragments, and ``seeds`` those with which each will make its copies."""
    border = Border(model)
    layouts = [border.layout(run) for run in runs]

    def take_pass(states: Sequence[Multipliers]) -> list[Response]:
        return over_pieces(_respond, dict(enumerate(states)))

    fit = fit_all(border, layouts, take_pass)
    fitted_sizes = np.vstack([response.sizes for response in fit.responses])
    sizes, quarters = whole_sizes(model, fitted_sizes, seed) if model.options.whole else fitted_sizes.T
    pieces_in = np.bincount(np.concatenate([layout.targets for layout in layouts]), minlength=border.count)
    briefs = [
        Brief(
            state=state,
            sizes=sizes[run],
            quarters=quarters[run],
            fitted=fit.results[targets],
            unsettled=fit.unsettled[targets],
            is_shared=pieces_in[targets] > 1,
        )
        for state, run in zip(fit.states, runs, strict=True)
        for targets in [state.layout.targets]
    ]
    if model.options.whole and model.options.refine and (pieces_in > 1).any():
        briefs = _with_turns(border, briefs, runs, over_pieces, seeds)

    floor = 0.0
    terms = border.terms(1.0)
    border_miss = np.nansum(np.abs(fit.results - terms.values))
    if border_miss + sum(response.miss for response in fit.responses) > NEARLY_MET and can_prove(model):
        cheap = fit_border(border, layouts, take_pass, PRICES[0], fit)
        dear = fit_border(border, layouts, take_pass, PRICES[1], cheap)
        of_border, states = directions(border, cheap, dear)
        floor = max(of_border + sum(over_pieces(piece_terms, dict(enumerate(states)))), 0)
        if model.options.whole and model.incidence.whole.all() and (model.incidence.units == 1).all():
            floor = np.ceil(floor - ARITHMETIC * max(floor, 1))
    return Settled(border, fit, briefs, float(floor))


def _respond(model: Model, run: slice, state: Multipliers) -> Response:
    return FragmentRun(model, run).weigh(state, with_hessian=True)[1]


def _with_turns(
    border: Border, briefs: list[Brief], runs: Sequence[slice], over_pieces: OverPieces, seeds: Sequence[Seeds]
) -> list[Brief]:
    """Have the pieces take their turns, level by level. One whose zones are met already needs none."""
    briefs = list(briefs)
    values = border.terms(None).values
    least_misses = np.minimum(1 / border.model.incidence.units, 1)[border.category_of] * WHOLE_UNIT
    sizes = np.concatenate([brief.sizes for brief in briefs])
    leaf_of = border.model.geography.above(border.model.leaf_level, border.model.finest_level)
    made = [np.zeros(len(brief.fitted)) for brief in briefs]
    totals = np.zeros(border.count)

    def take(turns: Mapping[int, Turn | None]) -> None:
        items = {piece: (briefs[piece], turn, seeds[piece]) for piece, turn in turns.items()}
        for piece, (packed, results) in zip(turns, over_pieces(take_turn, items), strict=True):
            briefs[piece] = briefs[piece]._replace(packed=packed)
            totals[briefs[piece].state.layout.targets] += results - made[piece]
            made[piece] = results

    take(dict.fromkeys(range(len(briefs))))
    for number, tier in reversed(list(enumerate(border.tiers))):
        for duties in plan_turns(find_clusters(tier.zone_of, leaf_of, sizes, runs)):
            turns = {}
            for piece, below, above in duties:
                targets = briefs[piece].state.layout.targets
                zones = (targets - tier.first_target) // tier.width
                makes_up = np.isin(zones, below)
                if (np.abs(totals[targets] - values[targets]) >= least_misses[targets])[makes_up].any():
                    turns[piece] = Turn(number, below, totals[targets] - made[piece], makes_up, np.isin(zones, above))
            take(turns)
    return briefs
