"""The start of Newton's method, against (7a) of docs/mathematics.md on a dense matrix."""

import numpy as np
import pytest

import fastpop
from fastpop.kernels.balance import newton, raking
from fastpop.kernels.balance.tiles import make_tiles
from fastpop.methods.synthesize.solve import balancing
from tests.regions import random_region


def problem_of(monkeypatch, seed):
    """Return a problem with targets at several levels, a third of which are estimates."""
    calls = []
    monkeypatch.setattr(balancing, "NewtonFitter", lambda *a: calls.append(a) or newton.NewtonFitter(*a))
    fastpop.fit_weights(**random_region(seed, areas=1, tracts=5, rows=30, size=200).arguments)
    problem, tolerances = calls[-1]
    targets = problem.targets
    is_estimate = (np.arange(len(targets.values)) % 3 == 1) & np.isfinite(targets.importances)
    return problem._replace(targets=targets._replace(variances=2.0 * is_estimate)), tolerances


def dense(problem):
    """Return A (targets, subzones times classes) and q."""
    incidence = problem.incidence
    classes = len(incidence.starts) - 1
    amounts = np.zeros((classes, incidence.column_of.max() + 1))
    amounts[np.repeat(np.arange(classes), np.diff(incidence.starts)), incidence.columns] = incidence.amounts
    matrix = np.zeros((len(problem.targets.values), len(problem.sizes), classes))
    for subzone, targets in enumerate(problem.tree.target_of):
        matrix[targets, subzone] = amounts[:, incidence.column_of].T
    return matrix.reshape(len(matrix), -1), np.outer(problem.sizes, np.exp(problem.priors.logarithms)).ravel()


def raked_slowly(problem, movable):
    matrix, priors = dense(problem)
    values, _, variances = problem.targets
    multipliers = np.zeros(len(values))
    size_first = np.roll(problem.tree.target_of.T, 1, axis=0)
    for _ in range(newton.SWEEPS):
        for target in (target for targets in size_first for target in np.unique(targets) if movable[target]):
            weights, amounts = priors * np.exp(multipliers @ matrix), matrix[target]
            result = amounts @ weights
            mean = amounts**2 @ weights / result
            wanted = values[target] - variances[target] * multipliers[target] + variances[target] / mean
            move = np.log(max(wanted, 1e-300) / (result + variances[target] / mean)) / mean
            multipliers[target] += np.clip(move, -raking.LONGEST_MOVE / mean, raking.LONGEST_MOVE / amounts.max())
    return multipliers


@pytest.mark.uncompiled
@pytest.mark.parametrize("seed", range(4))
def test_raking_moves_each_multiplier_as_the_formula_says(monkeypatch, seed):
    problem, _ = problem_of(monkeypatch, seed)
    movable = np.arange(len(problem.targets.values)) % 7 != 3
    multipliers = np.zeros(len(movable))
    raking.Raker(problem, make_tiles(problem), movable).sweep(problem, multipliers, newton.SWEEPS)
    assert multipliers[movable].all()
    np.testing.assert_allclose(multipliers, raked_slowly(problem, movable), atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_start_does_not_change_the_weights(monkeypatch, seed):
    problem, tolerances = problem_of(monkeypatch, seed)
    raked = newton.NewtonFitter(problem, tolerances).fit_to(problem.targets.values)
    monkeypatch.setattr(newton, "SWEEPS", 0)
    unraked = newton.NewtonFitter(problem, tolerances).fit_to(problem.targets.values)
    assert raked.converged.all() and unraked.converged.all()
    np.testing.assert_allclose(raked.weights, unraked.weights, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_sketch_for_other_values_does_not_change_the_weights(monkeypatch, seed):
    problem, tolerances = problem_of(monkeypatch, seed)
    direct = newton.NewtonFitter(problem, tolerances).fit_to(problem.targets.values)
    fitter = newton.NewtonFitter(problem, tolerances)
    assert fitter.sketch(1.1 * problem.targets.values).converged.all()
    after = fitter.fit_to(problem.targets.values)
    assert after.converged.all()
    np.testing.assert_allclose(after.weights, direct.weights, atol=1e-3)
