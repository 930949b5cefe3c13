import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.distance import cdist

from fastpop.kernels.assign import gravity
from fastpop.kernels.assign.metric import Metric
from fastpop.kernels.assign.simplex import transport
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.trees import grow
from fastpop.kernels.effects import add_effects
from fastpop.tables.labels.encoding import numbered_streams
from tests.helpers import assert_drawn_from

pytestmark = pytest.mark.uncompiled


@pytest.mark.parametrize("seed", range(60))
def test_the_simplex_finds_the_optimum_of_an_assignment_of_single_seats(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 25, 2)
    costs = rng.integers(0, 4, (rows, columns)).astype(float) if seed % 2 else rng.random((rows, columns))
    supplies, demands = (rng.integers(1, 2 + seed % 5, count) for count in (rows, columns))
    row, column, amounts = transport(costs, supplies, demands)
    singles = costs.repeat(supplies, axis=0).repeat(demands, axis=1)
    assert costs[row, column] @ amounts == pytest.approx(
        singles[optimize.linear_sum_assignment(singles)].sum(), abs=1e-6
    )
    assert (np.bincount(row, amounts, rows) <= supplies).all() and (
        np.bincount(column, amounts, columns) <= demands
    ).all()
    assert amounts.sum() == min(supplies.sum(), demands.sum()) and (np.diff(row) >= 0).all()


def listed(opening):
    rng = np.random.default_rng(0)
    tree, homes = grow(rng.random((150, 2))), rng.random((9, 2))
    metric = Metric(tree.points, np.zeros(150), 0.0, np.empty((0, 0)), np.inf, False)
    nodes, cells = gravity.Clusters(*tree.centres(np.arange(len(tree.right)))), gravity.Clusters(homes, np.zeros(9))
    starts = np.zeros(10, np.int64)
    for _ in range(2):
        pairs = gravity.Pairs(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32))
        gravity.list_pairs(metric, tree, nodes, cells, np.zeros(9, np.int64), opening, pairs)
    return tree, pairs, cdist(homes, tree.points), rng


@pytest.mark.parametrize("opening", [0.06, 0.0])
def test_a_cells_pairs_cover_each_destination_once_at_about_its_distance(opening):
    tree, pairs, distances, _ = listed(opening)
    assert (len(pairs.nodes) == distances.size) == (opening == 0)
    for cell, row in enumerate(distances):
        run = slice(*pairs.starts[cell : cell + 2])
        parts = [np.arange(tree.first[node], tree.end[node]) for node in pairs.nodes[run]]
        assert np.concatenate(parts).tolist() == list(range(150))
        np.testing.assert_allclose(pairs.distances[run], [row[part].mean() for part in parts], rtol=1e-6 + opening / 2)


def test_the_sums_over_the_tree_are_those_of_the_dense_model():
    tree, pairs, _, rng = listed(0.06)
    origins = gravity.Origins(np.array([0, 0, 4, 8]), np.array([0, 1, 1, 0]), np.array([3.0, 5, 2, 7]))
    digits = rng.random((2, 2, gravity.DIGIT))
    deterrence = gravity.Deterrence(rng.integers(0, 900, len(pairs.nodes)).astype(np.uint16), *digits)
    factors, masses, by_node = rng.random(150), np.empty(len(tree.right)), np.zeros(len(tree.right))
    pulls, sums = np.empty(150), np.zeros((2, 3))
    gravity.add_up_nodes(tree, factors, masses)
    gravity.distribute(pairs, origins, deterrence, masses, by_node, sums)
    gravity.hand_down_nodes(tree, by_node, pulls)
    loads, expected = np.zeros(150), np.zeros((2, 3))
    for cell, group, persons in zip(*origins, strict=True):
        pair_of = np.arange(*pairs.starts[cell : cell + 2])
        pair_of = pair_of.repeat((tree.end - tree.first)[pairs.nodes[pair_of]])
        steps, lengths = deterrence.steps[pair_of], pairs.distances[pair_of]
        weights = factors * np.outer(*digits[:, group]).ravel()[steps]
        loads += persons * weights / weights.sum()
        spread = np.cov(lengths, steps, aweights=weights, ddof=0)
        expected[group] += persons * np.array([np.average(lengths, weights=weights), *spread[1]])
    np.testing.assert_allclose(factors * pulls, loads)
    np.testing.assert_allclose(sums, expected, rtol=1e-5)


def test_seats_are_taken_within_the_node_and_the_overflow_goes_next_door():
    tree, quotas = grow(np.array([[0.0], [1], [10], [11]])), np.array([1, 2, 1, 3])
    first, _, third, _ = tree.leaves
    aims = np.array([first, first, third, 0, 0, 0, 0])
    draws = np.empty((400, 7), np.int32)
    for seed, chosen in enumerate(draws):
        gravity.take_seats(tree, quotas, *group_rows(aims, 7), numbered_streams(seed, "test", 1), chosen)
        assert np.bincount(chosen).tolist() == quotas.tolist() and chosen[2] == 2
    assert_drawn_from(np.bincount(draws[:, 0], minlength=4), [1, 1, 0, 0])
    assert_drawn_from(np.bincount(draws[:, 3], minlength=4), [0, 1, 0, 3])


def test_effects_are_interpolated():
    table, positions = np.random.default_rng(0).random((5, 2)), np.array([0, 2.25, 3, np.nan])
    sums = np.ones((4, 2))
    add_effects(positions, table, sums)
    np.testing.assert_allclose(sums - 1, [table[0], 0.75 * table[2] + 0.25 * table[3], table[3], table[4]])
