"""The vectors, and the kernels of the search for whole households, against plain numpy."""

import numba
import numpy as np
import pytest

from fastpop.kernels.core import vectors
from fastpop.kernels.core.vectors import PAIRED_LANES, aligned_zeros, load, padded, store
from fastpop.kernels.integerize import metric as metrics
from fastpop.kernels.integerize.balanced import fly_on_amounts
from fastpop.kernels.integerize.descent import descend
from fastpop.kernels.integerize.metric import make_metric
from fastpop.kernels.integerize.repair import restore_bounds
from fastpop.kernels.integerize.spread import share_rows
from fastpop.kernels.integerize.state import GOAL, Classes, Headroom, Subzone
from fastpop.kernels.integerize.tabu import BARRED, best_swap, follow_change, make_prices, price_exactly
from fastpop.methods.synthesize.inputs.incidence import Amounts
from fastpop.methods.synthesize.inputs.options import Bounds
from fastpop.methods.synthesize.inputs.sample import Subsample
from tests.helpers import assert_drawn_from, one_zone


def exercise(values, results):
    for row in range(len(values)):
        store(vectors.exponential(load(values, row) * -1.0), results[0], row)
        store(vectors.logarithm(load(values, row)), results[1], row)
        results[2, row, 0] = vectors.sum_lanes(load(values, row) / 3.0 - load(values, 0))
        results[2, row, 1] = vectors.least_lane(vectors.greater(load(values, row), vectors.filled(1e-3)))


def test_vectors_compile_to_what_they_say():
    values = np.exp(np.random.default_rng(0).uniform(-30, 5, (200, vectors.LANES)))
    compiled, plain = np.zeros((2, 3, *values.shape))
    numba.njit(exercise)(values, compiled)
    exercise(values, plain)
    np.testing.assert_array_equal(compiled, plain)
    np.testing.assert_allclose(compiled[0], np.exp(-values), rtol=2e-14)
    np.testing.assert_allclose(compiled[1], np.log(values), rtol=2e-14, atol=2e-14)


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="only in the bounds-checked run")
def test_a_vector_past_the_end_is_caught():
    with pytest.raises(IndexError):
        numba.njit(lambda values: vectors.sum_lanes(load(values, 1)))(np.zeros(vectors.LANES))


def random_classes(rng, count=45, categories=7):
    amounts = np.unique(rng.poisson(0.8, (count, categories)), axis=0).astype(float)
    dense = aligned_zeros((categories, padded(len(amounts), PAIRED_LANES)), np.float32)
    dense[:, : len(amounts)] = amounts.T
    return amounts, Classes(*Amounts(amounts, np.arange(categories)).by_category, dense)


@pytest.mark.parametrize("seed", range(6))
def test_the_best_swap_is_the_one_that_trying_all_finds(seed, monkeypatch):
    """The helpers run uncompiled. With room for only three rows of distances, they are made again and again."""
    monkeypatch.setattr(metrics, "MOST_BYTES", 3 * 4 * 64)
    rng, first = np.random.default_rng(seed), seed % 3
    amounts, classes = random_classes(rng)
    weights, count = rng.gamma(1, 1, len(amounts)), len(amounts)
    metric, prices = make_metric(classes, weights, np.full(7, 0.01), first), make_prices(classes)
    own = amounts[:, first:]
    inverse = np.linalg.inv(np.cov(own.T, aweights=weights, bias=True) + 0.01 * np.eye(7 - first))
    prices.change[:] = misses = rng.integers(-3, 4, 7)
    follow_change(metric, prices)
    prices.entry_tolls[count:] = prices.entry_tolls[::5] = BARRED
    present = rng.permutation(count)[:20].astype(np.int32)

    after = misses[first:] + own[None] - own[present, None]
    growths = np.einsum("ijk,kl,ijl->ij", after, inverse, after) - misses[first:] @ inverse @ misses[first:]
    growths[:, ::5] = growths[(after == misses[first:]).all(axis=2)] = np.inf
    leaver, newcomer = best_swap(classes, metric, prices, present, len(present), 1.0)
    chosen = growths[present.tolist().index(leaver), newcomer]
    assert chosen <= growths.min() + 1e-3
    assert price_exactly(classes, metric, prices, leaver, newcomer) == pytest.approx(chosen, abs=1e-3)


def test_a_class_far_from_all_others_does_not_hide_their_swaps():
    amounts = np.array([[0.0, 0], [1, 0], [0, 40]])
    dense = aligned_zeros((2, PAIRED_LANES), np.float32)
    dense[:, :3] = amounts.T
    classes = Classes(*Amounts(amounts, np.arange(2)).by_category, dense)
    metric, prices = make_metric(classes, np.array([1, 1, 1e-9]), np.full(2, 1e-3), 0), make_prices(classes)
    prices.change[:] = -1
    follow_change(metric, prices)
    prices.entry_tolls[3:] = BARRED
    assert best_swap(classes, metric, prices, np.zeros(1, np.int32), 1, 1.0) == (0, 1)


@pytest.mark.uncompiled
@pytest.mark.parametrize("seed", range(4))
def test_the_flight_keeps_all_sums_and_leaves_few_fractions(seed):
    rng = np.random.default_rng(seed)
    amounts, classes = random_classes(rng, 30, 4)
    weights = rng.gamma(1, 1, len(amounts))
    flown = np.tile(weights, (3 if numba.config.DISABLE_JIT else 2000, 1))
    with np.errstate(over="ignore"):
        fly_on_amounts(*classes[:3], 4, rng.integers(0, 2**63, len(flown), np.uint64), flown)
    counted = np.column_stack([amounts, np.ones(len(amounts))])
    np.testing.assert_allclose(flown @ counted, np.tile(weights @ counted, (len(flown), 1)), atol=1e-6)
    assert ((flown % 1 > 0).sum(axis=1) <= 5).all() and (np.abs(flown - weights) < 1).all()
    assert (np.abs(flown.mean(axis=0) - weights) < 4 * 0.5 / np.sqrt(len(flown))).all()


@pytest.mark.uncompiled
@pytest.mark.parametrize("seed", range(4))
def test_a_descent_ends_where_no_swap_is_cheaper(seed, monkeypatch):
    monkeypatch.setattr("fastpop.kernels.integerize.descent.LEAVERS", 1)
    rng = np.random.default_rng(seed)
    amounts, classes = random_classes(rng, 20)
    copies = rng.poisson(0.7, len(amounts)).astype(np.int32)
    goals, size = np.zeros(7, GOAL), copies.sum()
    goals["low"] = rng.poisson(0.8 * size, 7)
    goals["high"], goals["price"], goals["result"] = goals["low"] + seed % 2, rng.integers(1, 4, 7), copies @ amounts
    more = rng.integers(0, 3, len(amounts))
    most = copies + more

    def cost(results):
        return np.maximum(np.maximum(goals["low"] - results, results - goals["high"]), 0) @ goals["price"]

    before = cost(copies @ amounts)
    subzone = Subzone(goals, copies, np.ones(len(amounts)), more, copies.astype(np.int64), np.zeros(len(amounts)), 0.0)
    with np.errstate(over="ignore"):
        descend(classes, subzone, make_prices(classes), True, np.array([seed], np.uint64))
    assert copies.sum() == size and (copies >= 0).all() and (copies <= most).all()
    neighbours = copies @ amounts + amounts[copies < most][None] - amounts[copies > 0][:, None]
    assert cost(copies @ amounts) <= cost(neighbours).min()
    assert cost(copies @ amounts) < before


def test_a_descent_makes_no_swap_where_no_class_has_room():
    amounts, classes = random_classes(np.random.default_rng(0), 20)
    copies, goals = np.ones(len(amounts), np.int32), np.zeros(7, GOAL)
    goals["price"], goals["result"] = 1, copies @ amounts
    subzone = Subzone(
        goals,
        copies,
        np.ones(len(amounts)),
        np.zeros(len(amounts), int),
        np.ones(len(amounts), int),
        np.zeros(len(amounts)),
        0.0,
    )
    with np.errstate(over="ignore"):
        descend(classes, subzone, make_prices(classes), True, np.array([1], np.uint64))
    assert (copies == 1).all()


def test_among_equal_swaps_the_newcomer_is_drawn_by_its_weight():
    """One household must be an owner. The other control tells the owners apart, but has no target."""
    sample = {"own": [0, 1, 1, 1], "kind": [0, 1, 2, 3], "w": [1e6, 1, 2, 5]}
    kinds = {f"kind == {kind}": np.nan for kind in (1, 2, 3)}
    made = [one_zone(sample, [{"own == 1": 1}, kinds], 3, weight="w", seed=seed).households for seed in range(120)]
    assert_drawn_from(np.bincount([own.kind.max() for own in made]), [0, 1, 2, 5])


@pytest.mark.parametrize("seed", range(10))
def test_rounded_copies_are_brought_within_their_bounds(seed):
    rng = np.random.default_rng(seed)
    allowed = rng.poisson(1, (6, 12))
    low, high = allowed.sum(axis=0) - rng.integers(0, 2, 12), allowed.sum(axis=0) + rng.integers(0, 2, 12)
    copies = np.array([rng.multinomial(size, np.full(12, 1 / 12)) for size in allowed.sum(axis=1)], np.int32)
    room = Headroom(np.zeros(6, np.int64), high[None] - copies.sum(axis=0), copies.sum(axis=0) - low[None].clip(0))
    restore_bounds(room, np.array([0, 6]), allowed.astype(float), np.arange(6, dtype=np.uint64), copies)
    assert (copies.sum(axis=1) == allowed.sum(axis=1)).all() and copies.min() >= 0
    assert ((low <= copies.sum(axis=0)) & (copies.sum(axis=0) <= high)).all()
    assert (room.more[0] == high - copies.sum(axis=0)).all()


@pytest.mark.uncompiled
def test_a_class_is_shared_among_its_rows_within_their_bounds():
    subsample = Subsample(np.arange(4, dtype=np.int32), np.array([0, 0, 0, 1], np.int32), np.array([1.0, 2, 7, 1]))
    shares = np.zeros(4)
    share_rows(subsample.class_rows(Bounds(np.array([3.0, 0, 0, 0]), np.full(4, 8.0))), np.array([15.0, 2]), shares)
    np.testing.assert_allclose(shares * [15, 15, 15, 2], [3, 4, 8, 2])
