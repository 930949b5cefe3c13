"""The kernels of the default family builders."""

from itertools import product

import numpy as np
import pytest

from fastpop.arrays import offsets
from fastpop.kernels.families.kinship import match_ages
from fastpop.kernels.families.menu import LINK, TABLE
from fastpop.kernels.families.pyramid import SizeClasses, list_sizes
from fastpop.kernels.households.seats import in_order_of
from fastpop.methods.generate.make_ups import Apportionment
from fastpop.tables.labels.encoding import numbered_streams
from tests.helpers import assert_drawn_from
from tests.twins import households as twin


def test_sorting_by_counting():
    keys = np.random.default_rng(1).integers(0, 20, 300, np.int32)
    assert in_order_of(keys).tolist() == np.argsort(keys, kind="stable").tolist()


@pytest.mark.parametrize("seed", range(5))
def test_ages_are_matched_as_nearly_as_those_chosen_allow(seed):
    rng = np.random.default_rng(seed)
    wishes, offers = rng.integers(15, 60, 5, np.int32), rng.integers(15, 60, 5 + seed, np.int32)
    matched = match_ages(wishes, offers)
    assert sorted(matched) == list(range(len(offers)))
    assert np.abs(offers[matched[:5]] - wishes).sum() == twin.least_distance(wishes, offers[matched[:5]])
    assert offers[match_ages(offers[:3].copy(), offers)[:3]].tolist() == offers[:3].tolist()


def test_every_way_to_fill_an_open_class_is_as_likely():
    zones = 3000
    classes = SizeClasses(np.array([1, 4]), np.array([1, 99]), np.tile([1, 3], (zones, 1)))
    sizes = np.empty((zones, 4), np.int64)
    list_sizes(classes, np.full(zones, 16), offsets([4] * zones), numbered_streams(1, "sizes", zones), sizes.ravel())
    ways, counts = np.unique(sizes, axis=0, return_counts=True)
    assert ways.tolist() == [[*own, 1] for own in product(range(4, 8), repeat=3) if sum(own) == 15]
    assert_drawn_from(counts, np.ones(len(ways)))


def apportionment(priors, totals, amounts, targets, ranks):
    problem = Apportionment(np.arange(len(priors) + 1) * priors.shape[1], priors.ravel(), totals)
    for counted, target, rank in zip(amounts, targets, ranks, strict=True):
        problem.count(np.arange(priors.size), problem.add_cells(np.array([target]), rank), amounts=counted.ravel())
    return problem


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_is_that_of_ipf(seed):
    rng = np.random.default_rng(seed)
    priors, truth = rng.uniform(0.2, 1, (5, 4)), rng.integers(500, 5000, (5, 4))
    amounts = rng.integers(0, 2, (3, 5, 4))
    given = priors, truth.sum(axis=1), amounts, (amounts * truth).sum(axis=(1, 2))
    fitted = apportionment(priors, given[1][None], *given[2:], [TABLE] * 3).fit()
    np.testing.assert_allclose(fitted.reshape(5, 4), twin.fit(*given), atol=2)


def test_whole_counts_keep_the_link_and_nearly_always_miss_least():
    excess = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        totals, amounts, targets = rng.integers(1, 4, 3), rng.integers(0, 2, (4, 3, 3)), rng.integers(0, 6, 4)
        amounts[-1] = [1, 0, 0]
        targets[-1] = 2
        problem = apportionment(np.ones((3, 3)), totals[None], amounts, targets, [TABLE] * 3 + [LINK])
        counts = problem.solve(numbered_streams(seed, "whole", 1)).reshape(3, 3)
        assert counts.sum(axis=1).tolist() == totals.tolist() and counts.min() >= 0 and counts[:, 0].sum() == 2
        linked = [own for own in twin.whole_solutions(totals, 3) if own[:, 0].sum() == 2]
        squares = [(((amounts * own).sum(axis=(1, 2)) - targets) ** 2).sum() for own in (counts, *linked)]
        excess.append(squares[0] - min(squares))
    assert np.count_nonzero(excess) <= 3 and max(excess) <= 2


def test_rounding_follows_the_fit():
    priors = np.array([[1.0, 2, 7]])
    problem = apportionment(priors, np.ones((4000, 1)), [np.ones((1, 3))], [1], [TABLE])
    assert_drawn_from(problem.solve(numbered_streams(1, "whole", 4000)).sum(axis=0), priors)
