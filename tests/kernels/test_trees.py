import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fastpop.kernels.core import trees
from fastpop.kernels.core.rounding import Options, deal
from fastpop.tables.labels.encoding import numbered_streams
from tests.helpers import assert_drawn_from

pytestmark = pytest.mark.uncompiled


def cloud(seed, axes, count=120):
    """With many equal points, and a group that has none."""
    rng = np.random.default_rng(seed)
    return rng.integers(0, 9, (count, axes)) * rng.lognormal(0, 2, axes), rng.choice([0, 1, 3], count), rng


@pytest.mark.parametrize(("axes", "leaf_size"), [(2, 1), (1, 1), (3, 7), (6, 500)])
def test_a_forest_divides_its_points(axes, leaf_size):
    points, group_of, rng = cloud(axes, axes)
    forest = trees.grow(points, leaf_size, group_of, 4)
    assert (forest.points == points[forest.order]).all() and sorted(forest.order) == list(range(len(points)))
    weights = rng.random(len(points))
    centres, spreads = forest.centres(np.arange(len(forest.right)), weights)
    for node, (first, end, right) in enumerate(zip(forest.first, forest.end, forest.right, strict=True)):
        held = forest.points[first:end]
        assert set(group_of[forest.order[first:end]]) == {forest.group_of[node]}
        assert (forest.lows[node] == held.min(axis=0)).all() and (forest.highs[node] == held.max(axis=0)).all()
        mean = np.average(held, axis=0, weights=weights[first:end])
        np.testing.assert_allclose(centres[node], mean, atol=1e-9)
        assert spreads[node] == pytest.approx(
            np.average(((held - mean) ** 2).sum(1), weights=weights[first:end]), abs=1e-8
        )
        assert (right == trees.LEAF) == (len(held) <= leaf_size or not np.ptp(held, axis=0).any())
        if right != trees.LEAF:
            assert (forest.first[node + 1], forest.end[node + 1], forest.end[right]) == (
                first,
                forest.first[right],
                end,
            )
    nodes = forest.roots[group_of]
    trees.descend_to_leaves(trees.Cuts.of(forest), points, nodes)
    assert (nodes == forest.leaves[forest.leaf_of_rows()]).all()
    assert trees.grow_at_most(len(forest.right) - 1, points, leaf_size, group_of, 4) is None


@pytest.mark.parametrize(("axes", "count"), [(2, 3), (1, 1), (5, 60)])
def test_the_nearest_are_those_of_a_full_search(axes, count):
    points, group_of, rng = cloud(count, axes)
    queries, asked = rng.normal(0, 9, (30, axes)), rng.integers(0, 4, 30)
    found, squares = trees.nearest(trees.grow(points, 4, group_of, 4), queries, count, asked)
    every = np.where(asked[:, None] == group_of, cdist(queries, points, "sqeuclidean"), np.inf)
    np.testing.assert_allclose(squares, np.sort(every)[:, :count])
    np.testing.assert_allclose(np.where(found < 0, np.inf, np.take_along_axis(every, found, 1)), squares)


def test_dealing_rounds_each_share_without_bias_or_regard_to_order():
    weights = np.array([0, 1.0, 2.5, 0, 3.5, 0, 0, 4, 1])
    options, group_of = Options(np.array([0, 6, 7, 9]), weights), np.array([0, 0, 0, 1, -1, 2, 2, 2, 2, 2])
    draws = np.array([deal(group_of, options, numbered_streams(seed, "test", 3)) for seed in range(1500)])
    assert (draws[:, 3:5] == -1).all() and (np.sort(draws[:, 5:]) == [7, 7, 7, 7, 8]).all()
    counts = (draws[:, :3, None] == np.arange(6)).sum(axis=1)
    assert (np.abs(counts - 3 * weights[:6] / 7) < 1).all()
    for row in draws[:, :3].T:
        assert_drawn_from(np.bincount(row, minlength=6), weights[:6])
