"""A doubly constrained gravity model (Wilson 1967): its balancing factors b, its decay, and the draws from it.

One step is Furness's on the factors, and Newton's on each β. Where seats are to spare, a further origin with no
distances takes the empty ones, so that no destination overflows. Anderson's method (1965) then mixes the last few
steps, since alone they pass a shortage of seats on by only one trip's length at a time.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastpop.arrays import TINIEST, Codes, Floats, Ints, Seeds, expand_runs, offsets, sum_runs
from fastpop.errors import Findings, InputError, number, refuse_each
from fastpop.kernels.assign.exchanges import Commuters, Means, close_gaps
from fastpop.kernels.assign.gravity import (
    COVARIANCE,
    DIGIT,
    DISTANCE,
    STEPS,
    VARIANCE,
    Clusters,
    Deterrence,
    Origins,
    Pairs,
    add_up_nodes,
    distribute,
    hand_down_nodes,
    list_pairs,
    take_seats,
)
from fastpop.kernels.assign.metric import Metric
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.elementary import exp, log
from fastpop.kernels.core.rounding import Options, deal
from fastpop.kernels.core.trees import Forest, grow, grow_at_most, nearest
from fastpop.limits import MAX_MEANS, require_within
from fastpop.methods.assign.exchanging import Exchange
from fastpop.methods.assign.markets import InMarkets, Markets
from fastpop.methods.assign.outcome import MEAN_DISTANCE, Reference
from fastpop.methods.assign.sides import Seekers
from fastpop.methods.assign.space import Space
from fastpop.methods.fit import Cause, FitBlock
from fastpop.methods.job import Mapper
from fastpop.tables.geography.zones import REGION
from fastpop.tables.labels.bands import match_labels
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, numbered_streams, recode

MOST_EXPONENT = 200.0  # of a factor, so that products of three stay finite
# The limits of β √(mean distance at random). At the last, a trip is all but the shortest that is free.
STEEPNESSES = 12, 24, 48, 96, 192
LONGEST_STEP = 2.0  # of β, over the spread of √d within an origin
MIXED_STEPS = 12
SETBACK = 4.0  # times the least residual so far: the mixing then starts afresh
MEAN_TOLERANCE = 0.001
LOAD_TOLERANCE = 0.001  # the share of the persons that the destinations cannot hold
MOST_OVERFLOW = 0.01  # beyond it, the model has stalled
PAIRS_VISITED = 1e9  # in the steps of one stage, which take a few seconds
LEAST_STEPS, MOST_STEPS = 300, 1000


class Calibration(NamedTuple):
    betas: Floats
    deterrence: Deterrence
    masses: Floats  # by node
    loads: Floats  # by point of the tree: within the capacities, and adding up to the seated
    means: Floats  # by group
    overflow: float  # the share of the persons that the factors send to seats that are taken


class GravityModel:
    """Arrays by destination go as the tree's points."""

    def __init__(self, tree: Forest, pairs: Pairs, origins: Origins, capacities: Floats, seated: Ints) -> None:
        self.tree, self.origins, self.capacities = tree, origins, capacities
        self.market_of = np.repeat(tree.group_of[tree.leaves], (tree.end - tree.first)[tree.leaves])
        self.seated = seated
        self.spare = np.maximum(self._sums(capacities) - seated, 0)
        self.sizes = np.bincount(origins.groups, origins.persons)
        is_barred = np.isinf(pairs.distances)
        roots = np.sqrt(pairs.distances)
        self.step_length = float(roots.max(initial=0, where=~is_barred)) / (STEPS - 1) or 1.0
        least = np.repeat(np.minimum.reduceat(roots, pairs.starts[:-1]), np.diff(pairs.starts))
        self.steps = np.full(len(roots), STEPS, np.uint16)
        self.steps[~is_barred] = np.rint((roots[~is_barred] - least[~is_barred]) / self.step_length)
        self.steps[np.isinf(least)] = 0  # a cell whose centre is out of reach, though its homes are not
        self.pairs = pairs._replace(distances=np.where(is_barred, np.float32(0), pairs.distances))

    def _sums(self, by_point: Floats) -> Floats:
        return np.bincount(self.market_of, by_point, len(self.seated)).astype(np.float64)

    def _step(self, state: Floats, targets: Floats, limits: Floats) -> tuple[Calibration, Floats, Floats]:
        """``state`` is log b, and then β. Return its model, the next state, and a scale for each entry's step."""
        points = len(self.capacities)
        factors, betas = exp(state[:points]), state[points:]
        coarse, fine = (
            exp(np.outer(-betas * self.step_length, steps).clip(-MOST_EXPONENT, MOST_EXPONENT))
            for steps in (DIGIT * np.arange(DIGIT + 1), np.arange(DIGIT))
        )
        coarse[:, DIGIT] = 0
        deterrence = Deterrence(self.steps, coarse, fine)
        masses, by_node, pulls = np.empty(len(self.tree.right)), np.zeros(len(self.tree.right)), np.empty(points)
        sums = np.zeros((len(betas), 3))
        add_up_nodes(self.tree, factors, masses)
        distribute(self.pairs, self.origins, deterrence, masses, by_node, sums)
        hand_down_nodes(self.tree, by_node, pulls)
        empty_pulls = (self.spare / np.maximum(self._sums(factors), TINIEST))[self.market_of]
        all_pulls = np.maximum(pulls + empty_pulls, TINIEST)
        loads = self.capacities * (pulls / all_pulls)
        overflow = np.abs(factors * pulls - loads).sum() / 2 / self.sizes.sum()

        means = sums[:, DISTANCE] / self.sizes
        spreads = np.sqrt(np.maximum(sums[:, VARIANCE] / self.sizes, 1)) * self.step_length
        slopes = np.maximum(sums[:, COVARIANCE] / self.sizes * self.step_length, spreads * targets * MEAN_TOLERANCE)
        newton = ((means - targets) / slopes * spreads).clip(-LONGEST_STEP, LONGEST_STEP) / spreads
        following = np.append(log(self.capacities) - log(all_pulls), betas + newton).clip(*limits)
        scales = np.append(np.sqrt(loads / self.sizes.sum()), spreads * np.sqrt(self.sizes / self.sizes.sum()))
        return Calibration(betas, deterrence, masses, loads, means, float(overflow)), following, scales

    def calibrate(self, targets: Floats) -> Calibration:
        """A steep model converges only from a flatter one, so the limit on β is raised in stages.

        If a target cannot be reached, return the steepest model that converged.
        """
        points = len(self.capacities)
        state = np.append(log(self.capacities / self.capacities.max()).clip(-MOST_EXPONENT), np.zeros(len(targets)))
        limits = np.outer([-1, 1], np.full(len(state), MOST_EXPONENT))
        at_random = self._step(state, targets, limits)[0].means
        best = None
        for steepness in STEEPNESSES:
            limits[:, points:] = np.outer([-1, 1], steepness / np.sqrt(np.where(at_random > 0, at_random, 1)))
            fitted, state = self._converge(state, targets, limits)
            if best is not None and fitted.overflow > MOST_OVERFLOW:
                break
            best = fitted
            if (np.abs(fitted.betas) < limits[1, points:]).all():
                break
        assert best is not None
        return best._replace(loads=self._adding_up(best.loads))

    def _converge(self, state: Floats, targets: Floats, limits: Floats) -> tuple[Calibration, Floats]:
        """Return the best model that was found within the limits, and its state."""
        visited = np.diff(self.pairs.starts)[self.origins.cells].sum()
        states: list[Floats] = []  # where each of the last steps led
        residuals: list[Floats] = []
        best, best_fault, least_residual = None, np.inf, np.inf
        for _ in range(int(np.clip(PAIRS_VISITED / visited, LEAST_STEPS, MOST_STEPS))):
            fitted, following, scales = self._step(state, targets, limits)
            is_at_limit = following[-len(targets) :] == fitted.betas
            gaps = np.where(is_at_limit, 0, np.abs(fitted.means / targets - 1))
            fault = max(min(gaps.max(), 1) / MEAN_TOLERANCE, fitted.overflow / LOAD_TOLERANCE)
            if best is None or fault < best_fault:
                best, best_fault = (fitted, state), fault
            if fault <= 1:
                break
            residual = float(np.linalg.norm((following - state) * scales))
            if residual > SETBACK * least_residual:
                states, residuals, least_residual = [], [], np.inf
            least_residual = min(least_residual, residual)
            states, residuals = [*states[-MIXED_STEPS:], following], [*residuals[-MIXED_STEPS:], following - state]
            state = _mixed(np.array(states), np.array(residuals) * scales).clip(*limits)
            state[-len(targets) :][is_at_limit] = fitted.betas[is_at_limit]
        assert best is not None
        return best

    def _adding_up(self, loads: Floats) -> Floats:
        """Scale down a market that has too many. One that has too few fills its empty seats in proportion."""
        totals, empty = self._sums(loads), self.capacities - loads
        filled = np.maximum(self.seated - totals, 0) / np.maximum(self._sums(empty), TINIEST)
        kept = np.minimum(self.seated, totals) / np.maximum(totals, TINIEST)
        return loads * kept[self.market_of] + empty * np.minimum(filled, 1)[self.market_of]


def _mixed(states: Floats, residuals: Floats) -> Floats:
    """Return the combination of the states whose residual is least."""
    if len(states) == 1:
        return np.asarray(states[0])
    changes = np.diff(residuals, axis=0)
    products = np.einsum("ik,jk->ij", changes, changes)
    weights = np.linalg.lstsq(products, np.einsum("ik,k->i", changes, residuals[-1]), rcond=1e-10)[0]
    return np.asarray(states[-1] - np.einsum("i,ik->k", weights, np.diff(states, axis=0)))


# A gravity model: calibrated once, and then drawn from in whole persons for each seed.


PROMISED = 0.01  # of a mean distance
CELLS = 3000  # homes are gathered in about so many, where there are over twice as many
LARGEST_CELL = 1000  # persons
WIDEST_CELL = 0.4  # their mean radius, over the shortest mean distance: the model cannot see trips within one
REFINING = 3  # wider cells are cut into so many each
MOST_CELLS = 100_000  # which bounds time and memory
EXACT_PAIRS = 1_000_000  # with no more, every destination counts by itself
OPENING = 0.25**2  # or else a node counts as one from four times its radius on
PROPOSALS = 20  # for each person, at most, to close the gaps
LEAST_PROPOSALS = 200_000
UNREACHABLE = 1e6  # times a target, or over it: a mean that drives β to its limit


class Groups(NamedTuple):
    column: str
    labels: Labels
    of_seekers: Codes
    means: Floats

    @classmethod
    def read(cls, means: float | Mapping[str, float], by: str | None, seekers: Seekers, findings: Findings) -> "Groups":
        """The keys of ``means`` may be bands. One number holds for each value of ``by``."""
        for mean in means.values() if isinstance(means, Mapping) else [means]:
            if not 0 < mean < math.inf:
                raise InputError(f"mean_distance must be a number above 0, not {mean!r}.")
        if by is None:
            return cls(REGION, Labels.of(["all"]), np.zeros(seekers.count, np.int32), np.array([means], np.float64))
        view = seekers.view([by])
        codes, values = view.labels(by, sort=True)
        if not isinstance(means, Mapping):
            require_within(f"The number of values of {by}", len(values), MAX_MEANS)
            return cls(str(by), values, codes, np.full(len(values), float(means)))
        labels = Labels.of(list(map(str, means)))
        found = match_labels(labels, values, "mean_distance")
        view.guard_bands(by, labels, recode(codes, found))
        refuse_each(
            f"mean_distance has no number for a {by} of {view.name}",
            "Add it, or leave those persons out with who.",
            np.bincount(codes) * (found < 0),
            values.__getitem__,
        )
        used, position = np.unique(found, return_inverse=True)
        is_unused = ~np.isin(np.arange(len(labels)), used)
        findings.warn_each(f"mean_distance names a {by} that nobody has", "", is_unused, labels.__getitem__)
        return cls(str(by), labels.take(used), recode(codes, position), np.array([*means.values()], np.float64)[used])

    def describe(self, group: int) -> str:
        return "everyone" if self.column == REGION else f"{self.column} {self.labels[group]}"


class Gravity(InMarkets):
    """``persons`` are the seekers in a market that has seats, cell by cell, and ``rows`` the tree's destinations."""

    def __init__(self, markets: Markets, space: Space, groups: Groups, findings: Findings) -> None:
        super().__init__(markets)
        self.groups = groups
        self.space = space
        space = space.among(markets.destination_of)
        order = markets.seekers.order
        persons = order[np.append(markets.seated, 0)[markets.of_seekers[order]] > 0]
        counts = np.bincount(groups.of_seekers[persons], minlength=len(groups.means))
        problem = "mean_distance cannot be met for a group, since no seat matches any of its persons"
        refuse_each(problem, "Add capacity, or leave them out with who.", counts == 0, groups.describe)
        rows = markets.with_room()
        self.tree = tree = grow(space.metric.points[rows], 1, markets.of_offers[rows], markets.count)
        self.rows = rows[tree.order].astype(np.int32)
        self.metric = space.metric._replace(points=tree.points, within=space.metric.within[self.rows])
        capacities = markets.capacities[self.rows]

        homes, market_of = space.homes.take(persons, axis=0), markets.of_seekers[persons]
        forest = _cells(homes, market_of, tree, None if space.is_skim else float(groups.means.min()))
        self.persons = persons[forest.order]
        leaves = forest.leaves
        market_of_cell = forest.group_of[leaves]
        roots = tree.roots[market_of_cell]
        is_exact = space.is_skim or (tree.end - tree.first)[roots].sum() <= EXACT_PAIRS
        nodes = Clusters(*tree.centres(np.arange(len(tree.right)), capacities))
        self.pairs = self._pairs(nodes, Clusters(*forest.centres(leaves)), roots, 0.0 if is_exact else OPENING)

        cell_of = np.repeat(np.arange(len(leaves)), (forest.end - forest.first)[leaves])
        group_of = groups.of_seekers[self.persons]
        self.origin_of, firsts = number_alike([cell_of, group_of], len(cell_of))
        seated = np.bincount(self.origin_of) * (markets.seated / markets.sizes)[market_of_cell[cell_of[firsts]]]
        self.origins = Origins(cell_of[firsts], group_of[firsts].astype(np.int64), seated)
        self.by_group = group_rows(self.origins.groups, len(groups.means))
        self.fitted = _calibrated(
            GravityModel(tree, self.pairs, self.origins, capacities, markets.seated), groups, findings
        )

    def _pairs(self, nodes: Clusters, cells: Clusters, roots: Ints, opening: float) -> Pairs:
        starts = np.zeros(len(roots) + 1, np.int64)
        for _ in ("count them", "list them"):
            pairs = Pairs(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32))
            list_pairs(self.metric, self.tree, nodes, cells, roots, opening, pairs)
        return pairs

    def _options(self, group: int) -> tuple[Codes, Ints, Options]:
        """Return a group's origins, their pairs one after another, and the weights of those."""
        origins = self.by_group[0][slice(*self.by_group[1][group : group + 2])]
        cells = self.origins.cells[origins]
        lengths = self.pairs.starts[cells + 1] - self.pairs.starts[cells]
        pairs = expand_runs(self.pairs.starts[cells], lengths)
        steps, coarse, fine = self.fitted.deterrence
        factors = coarse[group][steps[pairs] // DIGIT] * fine[group][steps[pairs] % DIGIT]
        weights = self.fitted.masses[self.pairs.nodes[pairs]] * factors
        return origins, pairs, Options(offsets(lengths), weights)

    def choose(self, seed: int, in_parallel: Mapper) -> Codes:
        markets = self.markets
        rng = numbered_streams(seed, "gravity", 1)
        market_of = markets.with_seats(seed)[self.persons]
        kept = slice(None) if (market_of >= 0).all() else np.flatnonzero(market_of >= 0)
        origin_of = self.origin_of[kept]
        members, starts = group_rows(self.origins.groups.astype(np.int32)[origin_of], len(self.groups.means))
        node_of = np.empty(len(origin_of), np.int32)
        for group, its_members in enumerate(np.split(members, starts[1:-1])):
            origins, pairs, options = self._options(group)
            node_of[its_members] = self.pairs.nodes[
                pairs[deal(origins.searchsorted(origin_of[its_members]), options, rng)]
            ]

        loads = np.zeros(len(markets.capacities))
        loads[self.rows] = self.fitted.loads
        quotas = markets.quotas(loads, numbered_streams(seed, "quotas", markets.count))[self.rows]
        points = np.full(len(node_of), -1, np.int32)
        take_seats(self.tree, quotas, *group_rows(node_of, len(self.tree.right)), rng, points)

        chosen = np.full(markets.seekers.count, -1, np.int32)
        seekers = self.persons[kept]
        chosen[seekers] = markets.destination_of[self.rows[points]]
        metric, homes = self.space.metric, self.space.homes[seekers]
        trips = homes, market_of[kept], chosen[seekers], metric.to(homes, chosen[seekers]), np.zeros(len(seekers), bool)
        exchange = Exchange(seekers, Commuters(*trips, self.room(chosen, len(metric.points))), metric)
        if np.isinf(exchange.trips.lengths).any():
            exchange.off_barred_trips(rng)
            chosen = exchange.outcome(chosen)
            exchange = Exchange.of(metric, self.space.homes, seekers, self.peers, chosen, exchange.trips.room)
        self.settle(exchange, rng)
        return exchange.outcome(chosen)

    def ranked_among(self) -> tuple[Codes, Codes | None]:
        peers, cell_of = np.full((2, len(self.peers)), -1, np.int32)
        sides = [self.peers[self.persons], self.groups.of_seekers[self.persons]]
        peers[self.persons], cell_of[self.persons] = number_alike(sides, len(self.persons))[0], self.origin_of
        return peers, cell_of

    def settle(self, exchange: Exchange, rng: Seeds) -> None:
        """Close the gap between each group's mean and its target."""
        trips = exchange.trips
        group_of = self.groups.of_seekers[exchange.seekers]
        members, starts = group_rows(group_of, len(self.groups.means))
        totals = np.maximum(np.diff(starts), 1) * self.groups.means
        gaps = np.where(np.diff(starts), np.bincount(group_of, trips.lengths, len(totals)) / totals - 1, 0)
        means = Means(group_of, members, starts, self.fitted.betas.copy(), totals, gaps)
        close_gaps(exchange.metric, trips, means, LEAST_PROPOSALS + PROPOSALS * len(members), rng)

    def fit(self, chosen: Codes, distances: Floats | None) -> list[FitBlock]:
        assert distances is not None
        column, labels, group_of, targets = self.groups
        counts = np.bincount(group_of, chosen >= 0, len(targets))
        means = np.bincount(group_of, np.nan_to_num(distances), len(targets)) / np.maximum(counts, 1)
        sides = targets[:, None], means[:, None]
        block = FitBlock(MEAN_DISTANCE, column, labels.text, ["distance"], *sides, Cause.WHOLE_PERSONS)
        block.tolerance = PROMISED * targets[:, None]
        return [block]

    def reference(self, metric: Metric, homes: Floats) -> Reference:
        persons = np.zeros(len(self.pairs.nodes))
        for group in range(len(self.groups.means)):
            origins, pairs, (starts, weights) = self._options(group)
            scales = self.origins.persons[origins] / sum_runs(weights, starts)
            persons[pairs] += weights * np.repeat(scales, np.diff(starts))
        return Reference("the model", self.pairs.distances[persons > 0].astype(np.float64), persons[persons > 0])


def _cells(homes: Floats, market_of: Codes, destinations: Forest, shortest_mean: float | None) -> Forest:
    """Gather homes in cells that are small beside the trips. With a skim, which has no mean here, each zone is one."""
    markets = len(destinations.roots)
    if exact := grow_at_most(2 * len(homes) if shortest_mean is None else 4 * CELLS, homes, 1, market_of, markets):
        return exact
    assert shortest_mean is not None
    size = min(len(homes) // CELLS + 1, LARGEST_CELL)
    while True:
        forest = grow(homes, size, market_of, markets)
        leaves = forest.leaves
        centres, spreads = forest.centres(leaves)
        to_nearest = nearest(destinations, centres, 1, forest.group_of[leaves])[1][:, 0]
        radius, least = np.average(np.sqrt([spreads, to_nearest]), axis=1, weights=(forest.end - forest.first)[leaves])
        is_out_of_reach = shortest_mean < least / REFINING  # however small the cells
        if radius <= WIDEST_CELL * shortest_mean or is_out_of_reach or REFINING * len(leaves) > MOST_CELLS:
            return forest
        size = max(size // REFINING, 1)


def _calibrated(model: GravityModel, groups: Groups, findings: Findings) -> Calibration:
    fitted = model.calibrate(groups.means)
    is_missed = np.abs(fitted.means / groups.means - 1) > PROMISED
    if is_missed.any():
        shortest, longest = (
            model.calibrate(np.where(is_missed, fitted.means.max() * factor or 1, groups.means)).means
            for factor in (1 / UNREACHABLE, UNREACHABLE)
        )
        cases = [
            f"{number(groups.means[group])} for {groups.describe(group)}, which can be from about "
            f"{number(float(f'{shortest[group]:.3g}'))} to {number(float(f'{longest[group]:.3g}'))}"
            for group in np.flatnonzero(is_missed).tolist()
        ]
        raise InputError(
            f"No gravity model reaches a mean_distance of {'; nor '.join(cases)}. "
            "Check its unit, which is that of the coordinates or the skim, and kilometres for degrees."
        )
    if fitted.overflow > MOST_OVERFLOW:
        findings.warn(
            f"The gravity model did not converge, so {fitted.overflow:.0%} of the persons take the next free seat",
            "Capacities still hold. The mean_distance may be close to the least that they allow.",
        )
    problem = "A mean_distance is longer than that of a choice at random, so the model prefers destinations far off"
    findings.warn_each(problem, "Check its unit.", fitted.betas < 0, groups.describe)
    return fitted
