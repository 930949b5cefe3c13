"""The kernels of the fit under crosswalks, against dense linear algebra."""

import numpy as np
import pandas as pd
import pytest

from fastpop.arrays import offsets
from fastpop.kernels.crossing.leaves import Blocks, LeafFit, LeafIncidence, LeafScratch, Leaves, fit_leaves
from fastpop.kernels.crossing.systems import Hessian, solve_border
from fastpop.methods.synthesize.crossing.settling import round_fragments
from fastpop.methods.synthesize.inputs.crosswalks import Crossed, Crossing, Overlaps, find_fragments
from fastpop.methods.synthesize.inputs.incidence import Amounts
from fastpop.tables.geography.zones import Geography
from fastpop.tables.table import Table


@pytest.mark.uncompiled
@pytest.mark.parametrize("seed", range(4))
def test_a_leaf_meets_its_targets_and_gives_the_schur_complement(seed):
    """One leaf has two fragments, each with three targets of its own on the border."""
    rng = np.random.default_rng(seed)
    amounts = np.column_stack([rng.poisson(0.8, (25, 5)), np.ones(25)])
    starts, categories, entries = Amounts(amounts, np.arange(6)).by_category
    middles = starts[:-1] + np.count_nonzero(amounts[:, :3], axis=1)
    incidence = LeafIncidence(starts, middles, np.where(categories < 3, categories, categories - 3), entries)
    priors, shares, tilts = rng.dirichlet(np.ones(25)), np.array([30.0, 10]), rng.normal(0, 0.5, (2, 3))
    values = (rng.dirichlet(np.ones(25)) * 40 @ amounts[:, 3:])[None]
    leaves = Leaves(
        np.array([0, 2]),
        np.log(shares),
        np.zeros(1, int),
        np.log(priors)[None],
        tilts,
        values,
        np.full((1, 3), 30.0),
        np.zeros((1, 3)),
        np.array([1e-9]),
    )
    blocks = Blocks(np.arange(6, dtype=np.int32).reshape(2, 3), np.zeros(1, int), np.array([6]), np.zeros(36))
    fit = LeafFit(np.zeros((1, 3)), np.zeros((2, 25)), np.zeros(1), np.zeros(1, bool))
    fit_leaves(
        incidence,
        leaves,
        blocks,
        fit,
        LeafScratch(*np.zeros((2, 25)), *np.zeros((3, 3)), np.zeros((3, 3)), np.zeros((6, 3))),
    )

    design = np.hstack([np.kron(np.eye(2), amounts[:, :3]), np.tile(amounts[:, 3:], (2, 1))])
    weights = np.outer(shares, priors).ravel() * np.exp(design @ np.append(tilts, fit.multipliers))
    np.testing.assert_allclose(fit.weights.ravel(), weights)
    np.testing.assert_allclose(weights @ design[:, 6:], values[0])
    assert fit.converged[0] and fit.objectives[0] == pytest.approx(weights.sum() - values[0] @ fit.multipliers[0])
    full = design.T * weights @ design
    schur = full[:6, :6] - full[:6, 6:] @ np.linalg.solve(full[6:, 6:], full[6:, :6])
    np.testing.assert_allclose(blocks.elements.reshape(6, 6), schur, atol=1e-6)


@pytest.mark.uncompiled
@pytest.mark.parametrize("seed", range(4))
def test_the_border_is_solved_as_a_dense_system(seed):
    rng = np.random.default_rng(seed)
    rows = [np.sort(rng.choice(12, 5, replace=False)) for _ in range(6)]
    blocks = [(root := rng.normal(size=(5, 5))) @ root.T for _ in rows]
    diagonal = np.where(np.arange(12) == 4, np.inf, 0.1)
    dense = np.diag(diagonal)
    for targets, block in zip(rows, blocks, strict=True):
        dense[np.ix_(targets, targets)] += block
    free, right, step = np.isfinite(diagonal), rng.normal(size=12), np.zeros(12)
    hessian = Hessian(
        np.concatenate(rows, dtype=np.int32),
        offsets([5] * 6),
        np.ravel(blocks),
        diagonal,
        np.arange(12, dtype=np.int32) // 3 * 3,
    )
    solve_border(hessian, right * free, step, np.zeros((12, 3)), np.zeros((3, 12)))
    exact = np.linalg.solve(dense[np.ix_(free, free)], right[free])
    assert step[4] == 0 and np.abs(step[free] - exact).max() < 0.01 * np.abs(exact).max()


@pytest.mark.parametrize("count", [1, 2, 3])
def test_fragments_are_rounded_to_the_sums_of_all_their_zones(count):
    rng = np.random.default_rng(count)
    leaves = Geography(Table(pd.DataFrame({"leaf": range(30)}), ""), ["leaf"]).zones[0]
    zones = Geography(Table(pd.DataFrame({"zone": range(5)}), ""), ["zone"])
    crosswalks = []
    for _ in range(count):
        touched = [np.sort(rng.choice(5, rng.integers(1, 4), replace=False)) for _ in range(30)]
        zone_of = np.concatenate(touched, dtype=np.int32)
        crosswalks.append(Overlaps(zones, offsets(list(map(len, touched))), zone_of, np.ones(len(zone_of)), None))
    leaf_of, pair_of, *_ = find_fragments(crosswalks, leaves)
    crossing = Crossing([Crossed(overlaps, [], None) for overlaps in crosswalks], pair_of, False)
    starts = offsets(np.bincount(leaf_of))
    sizes = np.concatenate([rng.dirichlet(np.ones(length)) * rng.integers(0, 9) for length in np.diff(starts)])
    draws = np.array(
        [round_fragments(crossing, starts, sizes, np.array([seed << 40], np.uint64)) for seed in range(300)]
    )
    assert draws.min() >= 0
    for groups, leeway in [(leaf_of, 1e-9), *((crossing.zone_of(i), 1) for i in range(count))]:
        assert np.abs((draws - sizes) @ np.eye(groups.max() + 1)[groups]).max() < leeway
    for pairs in pair_of:
        assert np.abs((draws.mean(axis=0) - sizes) @ np.eye(pairs.max() + 1)[pairs]).max() < 4 * 0.5 / np.sqrt(300)
