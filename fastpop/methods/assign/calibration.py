"""Finds the balancing factors b of a doubly constrained gravity model (Wilson 1967), and each group's β.

One step is Furness's on the factors, and Newton's on each β. Where seats are to spare, a further origin with no
distances takes the empty ones, so that no destination overflows. Anderson's method (1965) then mixes the last few
steps, since alone they pass a shortage of seats on by only one trip's length at a time.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import TINIEST, Floats, Ints
from fastpop.kernels.assign.gravity import (
    COVARIANCE,
    DIGIT,
    DISTANCE,
    STEPS,
    VARIANCE,
    Deterrence,
    Origins,
    Pairs,
    add_up_nodes,
    distribute,
    hand_down_nodes,
)
from fastpop.kernels.core.elementary import exp, log
from fastpop.kernels.core.trees import Forest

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
