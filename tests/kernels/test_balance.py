"""The fit and its proofs on random regions, against general solvers."""

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop.methods.synthesize.partition import pieces
from tests.helpers import assert_same_tables, misses, warned
from tests.regions import random_region
from tests.twins import fitting

SEEDS = range(6)
CONFLICT = "no mix of sample rows meets the controls together"
ONE_AREA = {"areas": 1, "tracts": 3}  # so that nothing is shared out
UNBOUNDED = {"min_weight": None, "max_weight": None}
BOUNDS = [{}, {"max_weight": 7}, {"min_weight": 1, "max_weight": 6.5}, {"sample_level": None, "max_weight": 1.6}]


@pytest.fixture
def small_pieces(monkeypatch):
    """Cuts even a small region apart, down to single zones."""
    for name, value in {"PIECE_WORK": 1, "LEAST_SUBZONES": 2, "LEAST_TIED_ROWS": 1, "WORTH_CUTTING": 2}.items():
        monkeypatch.setattr(pieces, name, value)


def by_variable(region, result):
    """Return the weights, or the copies, of each zone and sample row."""
    if "weights" in result.tables:
        found = result.weights.groupby(["zone", "id"]).weight.sum()
    else:
        found = result.households.groupby(["zone", "id"]).size()
    return found.reindex(list(zip(region.variables.zone, region.variables.id, strict=True)), fill_value=0).to_numpy()


def assert_limits_hold(region, weights, whole):
    np.testing.assert_allclose(np.bincount(region.variables.zone, weights), region.sizes, atol=1e-7)
    totals = np.bincount(region.lots(), weights)
    own = np.bincount(region.lots(), region.variables.w) / np.bincount(region.lots())
    least = own * region.arguments.get("min_weight", 0)
    assert (totals >= (np.floor(least) if whole else least - 1e-7)).all()
    assert (totals <= own * region.arguments.get("max_weight", np.inf) + 1e-7).all()


def least_miss(region, importance=1.0, whole=False):
    bounds = region.arguments.get("min_weight"), region.arguments.get("max_weight")
    return fitting.least_fractional_miss(region, importance, *bounds, whole_bounds=whole)


def floor_of(result):
    return result.tables["misses"].query("level == 'county'").floor.sum()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("bounds", [{"min_weight": 3.3, "max_weight": 5}, {"sample_level": None, "max_weight": 1.1}])
def test_bounded_weights_are_the_nearest(seed, bounds):
    region = random_region(seed, **ONE_AREA, rows=40, size=70, **bounds)
    result = fastpop.fit_weights(**region.arguments)
    assert not np.allclose(result.weights.weight, fastpop.fit_weights(**region.arguments | UNBOUNDED).weights.weight)
    assert misses(result).empty
    expected = fitting.bounded_entropy(region, bounds.get("min_weight"), bounds["max_weight"])
    np.testing.assert_allclose(by_variable(region, result), expected, atol=2e-3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("bounds", BOUNDS)
def test_weights_miss_least_and_the_floor_is_that_least(seed, bounds):
    region = random_region(seed, noise=2, importance=True, **ONE_AREA, **bounds)
    result = fastpop.fit_weights(**region.arguments)
    weights = by_variable(region, result)
    assert_limits_hold(region, weights, whole=False)
    assert not warned(result, "converged")
    cost = np.abs(region.incidence @ weights - region.targets) @ region.importance
    assert cost == pytest.approx(least_miss(region, region.importance), rel=2e-3, abs=1e-3)
    if not warned(result, "too few copies"):
        assert least_miss(region) - 0.1 <= floor_of(result) <= least_miss(region) + 1e-6


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("bounds", BOUNDS)
@pytest.mark.parametrize("method", ["synthesize", "fit_weights"])
@pytest.mark.parametrize("cut", [False, True])
def test_limits_hold_and_floors_are_true_however_a_region_is_cut(seed, bounds, method, cut, request):
    if cut:
        request.getfixturevalue("small_pieces")
    whole = method == "synthesize"
    region = random_region(seed, noise=seed % 3, tracts=3, **bounds)
    result = getattr(fastpop, method)(**region.arguments)
    weights = by_variable(region, result)
    assert_limits_hold(region, weights, whole)
    errors = np.abs(region.incidence @ weights - region.targets)
    fit = result.fit.query("control != 'n'")
    assert (fit.result - fit.target).abs().sum() == pytest.approx(errors.sum(), abs=1e-6)
    least, table = least_miss(region, whole=whole), result.tables["misses"]
    assert (table.floor <= table.missed_by + 1e-6).all()
    assert floor_of(result) <= (least + len(region.sizes) if whole else least + 1e-6)  # a zone's floor is rounded up
    if not cut or seed % 3 == 0:  # in a strained region that is cut, a share may ask more than a piece can do
        assert errors.sum() <= (1.4 * least if whole else least + 0.2) + 1e-6
    if least < 1e-6:
        assert floor_of(result) == 0
        assert CONFLICT not in set(fit.cause)


@pytest.mark.parametrize("bounds", [{}, {"max_weight": 16}])
def test_cut_weights_are_near_the_uncut_ones(bounds, request):
    region = random_region(1, areas=1, tracts=6, rows=40, size=120, **bounds)
    uncut = by_variable(region, fastpop.fit_weights(**region.arguments))
    request.getfixturevalue("small_pieces")
    result = fastpop.fit_weights(**region.arguments)
    assert misses(result).empty
    assert 0 < np.abs(by_variable(region, result) - uncut).sum() < 0.01 * uncut.sum()


def test_a_cut_region_is_the_same_on_any_number_of_workers(small_pieces):
    arguments = random_region(2, noise=1, tracts=4, max_weight=9).arguments
    assert_same_tables(fastpop.synthesize(**arguments, workers=1), fastpop.synthesize(**arguments, workers=4))


@pytest.mark.uncompiled
@pytest.mark.parametrize("method", ["synthesize", "fit_weights"])
@pytest.mark.parametrize("least", [None, 2])
@pytest.mark.parametrize("cut", [False, True])
def test_bounds_that_leave_no_room_at_all(method, least, cut, request):
    """Every row must be used exactly twice, and the tables count just that."""
    if cut:
        request.getfixturevalue("small_pieces")
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({"area": 1, "id": range(120), "a": rng.integers(0, 3, 120), "b": rng.integers(0, 3, 120)})
    dealt = pd.concat([sample, sample]).assign(zone=rng.integers(0, 8, 240))
    controls = [
        fastpop.Control(table=dealt.groupby(["area", "zone", by]).size().reset_index(name="count"), level="zone", by=by)
        for by in "ab"
    ]
    arguments = {"households": sample, "household_id": "id", "levels": ["area", "zone"], "sample_level": "area"}
    result = getattr(fastpop, method)(**arguments, controls=controls, min_weight=least, max_weight=2, seed=1)
    made = result.weights if method == "fit_weights" else result.households.assign(weight=1)
    np.testing.assert_allclose(made.groupby("id").weight.sum(), 2)
    assert (result.fit.result - result.fit.target).abs().sum() <= (0.1 if cut else 1e-4)
