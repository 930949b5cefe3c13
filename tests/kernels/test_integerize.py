from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from fastpop import InputError, integerize, ipf
from tests.helpers import assert_drawn_from


@pytest.mark.parametrize("method", ["controlled", "trs"])
def test_totals_are_exact_and_each_weight_goes_to_a_neighbour(method):
    weights = np.random.default_rng(0).exponential(1.5, (40, 500)) * (np.arange(40) % 7 > 0)[:, None]
    totals = np.arange(500)
    copies = integerize(weights, total=totals, method=method, seed=1)
    np.testing.assert_array_equal(copies.sum(axis=0), totals)
    assert np.abs(copies - weights * totals / weights.sum(axis=0)).max() < 1
    assert not copies[::7].any()


def test_small_weights_are_rounded_without_bias():
    weights = np.array([0.05, 0.9, 0.3, 0.01, 0.74, 0.5, 0.5])
    copies = integerize(np.tile(weights[:, None], 40_000), seed=2)
    for row, weight in zip(copies, weights, strict=True):
        assert_drawn_from(np.bincount(row), [1 - weight, weight])
    assert np.abs(np.cumsum(copies - weights[:, None], axis=0)).max() < 1


def test_trs_draws_the_rest_one_by_one_without_replacement():
    fractions, chances = np.array([0.2, 0.9, 0.4, 0.5]), np.zeros(16)
    for a, b in permutations(range(4), 2):
        chances[2**a + 2**b] += fractions[a] / 2 * fractions[b] / (2 - fractions[a])
    copies = integerize(np.tile(3 + fractions[:, None], 40_000), method="trs", seed=3)
    assert_drawn_from(np.bincount(2 ** np.arange(4) @ (copies - 3), minlength=16), chances)


def test_a_zone_keeps_its_draws_wherever_it_stands():
    weights = pd.DataFrame(np.random.default_rng(0).random((30, 3)), columns=["a", "b", "c"])
    pd.testing.assert_frame_equal(integerize(weights, seed=1)[["c", "a"]], integerize(weights[["c", "a"]], seed=1))


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        ([1, -1], {}, "0 or more"),
        ([0, 0], {"total": 3}, "all 0"),
        ([1], {"total": 1.5}, "whole"),
        ([1], {"method": "tr"}, "trs"),
    ],
)
def test_bad_input(weights, options, message):
    with pytest.raises(InputError, match=message):
        integerize(weights, **options)


def sums(table, axes):
    return table.sum(axis=tuple(set(range(table.ndim)) - set(axes)))


@pytest.mark.uncompiled
@pytest.mark.parametrize("seed", range(30))
def test_two_margins_are_kept_as_exactly_as_whole_numbers_allow(seed):
    rng = np.random.default_rng(seed)
    table = rng.random(rng.integers(1, 12, 2)) * rng.choice([0.2, 5])
    table *= rng.random(table.shape) < 0.8
    rounded = integerize(table, margins=True, seed=seed)
    for axes in [(), (0,), (1,), (0, 1)]:
        assert np.abs(sums(rounded - table, axes)).max() < 1
    counts = rng.integers(0, 4, table.shape)
    fitted = ipf(table + 0.1, {0: counts.sum(axis=1), 1: counts.sum(axis=0)}).table
    rounded = integerize(fitted, margins=True, seed=seed)
    assert [sums(rounded - counts, [axis]).any() for axis in (0, 1)] == [False, False]


@pytest.mark.uncompiled
@pytest.mark.parametrize(
    ("shape", "kept"), [((4, 3, 5), [0, 1, 2]), ((300, 6, 2), [0, 1, 2]), ((6, 5, 4), [(0, 1), (0, 2), (1, 2)])]
)
def test_more_margins_are_nearly_kept(shape, kept):
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 4, shape)
    margins = {axes: sums(counts, np.atleast_1d(axes)) for axes in kept}
    fitted = ipf(rng.random(shape) + 0.5, margins).table
    rounded = integerize(fitted, margins=kept, seed=1)
    misses = np.concatenate([sums(rounded - counts, np.atleast_1d(axes)).ravel() for axes in kept])
    assert (np.abs(rounded - fitted).max() < 1, rounded.sum()) == (True, counts.sum())
    assert np.abs(misses).max() <= 2
    assert np.count_nonzero(misses) < 0.3 * len(misses)


@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 2)])
def test_tables_are_rounded_without_bias(shape):
    table = np.random.default_rng(1).random(shape)
    draws = 1500
    means = np.mean([integerize(table, margins=True, seed=seed) for seed in range(draws)], axis=0)
    assert np.abs((means - table) / np.sqrt(table * (1 - table) / draws)).max() < 4.2


def test_margins_may_be_levels():
    index = pd.MultiIndex.from_product([list("abc"), range(10)], names=["kind", "zone"])
    rounded = integerize(pd.Series(0.1, index), margins=["kind", "zone"], seed=1)
    assert (rounded.groupby("kind").sum().tolist(), rounded.groupby("zone").sum().max()) == ([1, 1, 1], 1)


def test_totals_are_matched_by_label():
    weights = pd.DataFrame({1: [1.0, 1], 2: [1.0, 1]})
    assert integerize(weights, total=pd.Series({"2": 5, "1": 8})).sum().tolist() == [8, 5]
