from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from fastpop import InputError, integerize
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
