"""The nearest seat in blocks: near the least total, and above a floor that is proven."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import fastpop
from fastpop.kernels.assign.metric import NO_SKIM, Metric
from fastpop.kernels.assign.simplex import support_flows
from fastpop.methods.assign import nearest
from fastpop.tables.labels.encoding import numbered_streams


def seating_of(homes, places, room, limit=np.inf):
    metric = Metric(places, np.zeros(len(places)), 0.0, NO_SKIM, limit, False)
    kinds = [np.zeros(len(points), np.int32) for points in (places, homes)]
    return nearest.SeatProblem(metric, room, kinds[0], homes, kinds[1], np.ones((1, 1), bool))


def least_total(homes, places, room):
    costs = np.repeat(cdist(homes, places), room, axis=1)
    return costs[linear_sum_assignment(costs)].sum()


@pytest.fixture
def in_blocks(monkeypatch):
    for name, value in {"EXACT_PAIRS": 10, "FIRST_CELLS": 30, "SMALLEST_BLOCK": 100, "BLOCK_CELLS": 60}.items():
        monkeypatch.setattr(nearest, name, value)


@pytest.mark.parametrize("seats", [7, 10, 13])
def test_any_prices_give_the_floor_of_their_formula_which_is_below_the_least_total(seats):
    rng = np.random.default_rng(seats)
    homes, places, room = rng.normal(0, 100, (400, 2)), rng.normal(0, 60, (40, 2)), np.full(40, seats)
    seating, prices = seating_of(homes, places, room), rng.uniform(0, 30, 40)
    chosen = nearest.least_distance(seating, numbered_streams(1, "test", 1))[0]
    slowly = np.sort((cdist(homes, places) + prices).min(axis=1))[: room.sum()].sum() - prices @ room
    assert seating.floor(chosen, prices, 1) == pytest.approx(slowly) and slowly <= least_total(homes, places, room)


@pytest.mark.parametrize("seed", range(5))
def test_prices_move_no_further_than_the_flows_need(seed):
    rng = np.random.default_rng(seed)
    costs, prices = rng.random((8, 8)), rng.random(8)
    rows, columns = linear_sum_assignment(costs)
    lower, higher, slow_lower, slow_higher = (prices.copy() for _ in range(4))
    support_flows(costs, rows, columns, lower, higher)
    for row, own in [*zip(rows, columns, strict=True)] * 8:
        slow_higher = np.maximum(slow_higher, costs[row, own] + slow_higher[own] - costs[row])
        slow_lower[own] = (costs[row] + slow_lower).min() - costs[row, own]
    np.testing.assert_allclose([lower, higher], [slow_lower, slow_higher], atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_villages_with_just_enough_seats_are_within_a_hundredth_on_any_threads(in_blocks, seed):
    rng = np.random.default_rng(seed)
    centres = 10_000.0 * np.indices((12, 12)).reshape(2, -1).T + rng.uniform(0, 5000, (144, 2))
    homes, places = (centres[:, None] + rng.normal(0, 300, (144, count, 2)) for count in (40, 2))
    least = sum(least_total(*village, [20, 20]) for village in zip(homes, places, strict=True))
    seating = seating_of(homes.reshape(-1, 2), places.reshape(-1, 2), np.full(288, 20))
    (chosen, floor), (again, _) = (
        nearest.least_distance(seating, numbered_streams(seed, "test", 1), n) for n in (1, 2)
    )
    assert 0.8 * least < floor <= least * (1 + 1e-9) and seating.cost(chosen)[1] < 1.01 * least
    assert (chosen == again).all()


@pytest.mark.parametrize(("is_shuffled", "swept"), [(True, 40), (False, 4)])
def test_the_smallest_blocks_are_all_swept_only_if_a_sample_of_them_gains(monkeypatch, is_shuffled, swept):
    """Each of 40 blocks has ten homes, with a seat at each door."""
    monkeypatch.setattr(nearest, "TRIAL_BLOCKS", 4)
    homes = np.column_stack([np.arange(400.0), np.zeros(400)])
    seating, own = seating_of(homes, homes + 0.25, np.ones(400, np.int64)), np.arange(400, dtype=np.int32)
    chosen = own.reshape(40, 10)[:, :: -1 if is_shuffled else 1].ravel().copy()
    reseating = nearest.Reseating(seating, own, own[:, None], chosen, np.zeros(400, np.int64), np.zeros(400), 1)
    sizes, sweep = [], nearest.Reseating.sweep
    monkeypatch.setattr(nearest.Reseating, "sweep", lambda *a: sizes.append(len(a[1])) or sweep(*a))
    blocks = [nearest.Block(row, nearest.Patches(np.ones(10, int), homes[row])) for row in own.reshape(40, 10)]
    reseating.finish(blocks, numbered_streams(1, "test", 1))
    assert sum(sizes) == swept and (chosen == own).all()


def test_the_report_has_the_floor(in_blocks, tmp_path):
    points = pd.DataFrame(np.random.default_rng(0).normal(5e5, 900, (330, 2)), columns=["x", "y"])
    schools = points[300:].assign(school=range(30), seats=10)
    fastpop.assign(persons=points[:300], destinations=schools, location="school", capacity="seats").write(tmp_path)
    assert "It is proven that no mean below" in (tmp_path / "report.html").read_text()
