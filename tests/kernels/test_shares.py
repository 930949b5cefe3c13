import numpy as np
import pytest
from scipy import optimize

from fastpop.arrays import offsets
from fastpop.kernels.balance import shares as kernels


def households(rng, rows=60, categories=4):
    sizes = rng.integers(1, 5, rows)
    codes = rng.integers(0, categories, sizes.sum()).astype(np.uint8)
    row_of = np.repeat(np.arange(rows, dtype=np.int32), sizes)
    amounts = np.zeros((rows, categories))
    np.add.at(amounts, (row_of, codes), 1)
    return sizes, codes, row_of, amounts, rng.uniform(1, 5, rows)


@pytest.mark.uncompiled
@pytest.mark.parametrize("seed", range(3))
def test_tabulate_shares_is_its_formula(seed):
    rng = np.random.default_rng(seed)
    sizes, codes, _, amounts, weights = households(rng)
    is_borrowed = rng.random(60) < 0.5
    found = kernels.Shares(*np.zeros((3, 2, 4)))
    kernels.tabulate_shares(kernels.Offer(np.array([0, 25, 60]), weights, is_borrowed), offsets(sizes), codes, found)
    for subsample, rows in enumerate([slice(25), slice(25, 60)]):
        w, a, n = weights[rows], amounts[rows], sizes[rows]
        own = w * ~is_borrowed[rows]
        mixed = w @ a / (w @ n)
        variances = w @ (a - np.outer(n, mixed)) ** 2 * w.sum() / (w @ n) ** 2
        np.testing.assert_allclose([each[subsample] for each in found], [own @ a / (own @ n), mixed, variances])


@pytest.mark.uncompiled
@pytest.mark.parametrize("seed", range(3))
def test_hold_shares_finds_the_point_where_each_share_meets_its_soft_goal(seed):
    rng = np.random.default_rng(seed)
    sizes, codes, row_of, amounts, start = households(rng)
    kinds = rng.integers(0, 2, 60).astype(np.uint8)
    goals = np.array([0.3, 0.7, 0.15, 0.25, 0.25, 0.35])
    softness = np.array([0.05, 0.05, 0.05, np.inf, 0.05, 0.05])

    def shares(weights):
        return np.append(np.bincount(kinds, weights) / weights.sum(), weights @ amounts / (weights @ sizes))

    def tilted(y):
        return start * np.exp(y[:2][kinds] + amounts @ y[2:6] - y[6] * sizes)

    def conditions(y):
        held = np.where(
            np.isinf(softness), y[:6], shares(tilted(y)) + np.nan_to_num(softness, posinf=0) * y[:6] - goals
        )
        return np.append(held, y[6] - shares(tilted(y))[2:] @ y[2:6])

    weights = start.copy()
    of_rows = kernels.HeldColumns(kinds[None], np.arange(60, dtype=np.int32), np.array([0, 2]), False)
    of_members = kernels.HeldColumns(codes[None], row_of, np.array([2, 6]), True)
    kernels.hold_shares(of_rows, of_members, kernels.Goals(goals, softness, np.zeros(6)), weights)
    assert weights.sum() == pytest.approx(start.sum())
    np.testing.assert_allclose(shares(weights), shares(tilted(optimize.fsolve(conditions, np.zeros(7)))), atol=0.008)
    assert np.abs(shares(start) - shares(weights)).max() > 0.05
