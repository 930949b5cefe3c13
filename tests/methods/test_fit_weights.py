import numpy as np
import pandas as pd
import pytest

from fastpop import Control, InputError, fit_weights
from tests.helpers import misses, one_zone, warned
from tests.twins import fitting


def joint_case(seed, rows=40):
    """Two zones in a tract. Returns the arguments, and the problem over (zone, row) as the twins take it."""
    rng = np.random.default_rng(seed)
    households = pd.DataFrame({"id": range(rows), "own": rng.integers(0, 2, rows), "w": rng.uniform(0.5, 3, rows)})
    persons = pd.DataFrame({"id": np.repeat(range(rows), rng.integers(1, 4, rows))})
    persons["old"] = rng.integers(0, 2, len(persons))
    ages = pd.crosstab(persons.old, persons.id).to_numpy()
    own = np.array([households.own == 0, households.own == 1])
    incidence = np.vstack([np.tile(ages, 2), np.kron(np.eye(2), own)])
    targets = incidence @ rng.uniform(1, 6, 2 * rows)
    tract = pd.DataFrame({"tract": [1], "young": targets[0], "old": targets[1]})
    zones = pd.DataFrame({"tract": 1, "zone": [1, 2], "rent": targets[2::2], "own": targets[3::2]})
    controls = [
        Control(table=tract, level="tract", unit="persons", columns={"young": "old == 0", "old": "old == 1"}),
        Control(table=zones, level="zone", columns={"rent": "own == 0", "own": "own == 1"}),
    ]
    arguments = {
        "households": households,
        "persons": persons,
        "household_id": "id",
        "weight": "w",
        "controls": controls,
    }
    return arguments | {"levels": ["tract", "zone"]}, (incidence, targets, np.tile(households.w, 2))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("fitter", ["entropy", "ipu"])
def test_matches_the_twin(fitter, seed):
    arguments, problem = joint_case(seed)
    result = fit_weights(**arguments, fitter=fitter)
    if fitter == "entropy":
        assert misses(result).empty
    np.testing.assert_allclose(
        result.weights.weight, getattr(fitting, fitter)(*problem), rtol=1e-4 if fitter == "entropy" else 2e-2
    )
    assert result.matrix().shape == (40, 2)


@pytest.mark.uncompiled
def test_ipf_and_entropy_agree_on_household_controls():
    sample = {"a": [0, 0, 1, 1, 1], "b": [0, 1, 0, 1, 1], "w": [1, 2, 3, 4, 5]}
    targets = [{"a == 0": 30, "a == 1": 70}, {"b == 0": 55, "b == 1": 45}]
    table = fitting.ipf(np.array([[1, 2], [3, 9]]), {(0,): np.array([30, 70]), (1,): np.array([55, 45])}).ravel()
    for fitter in ("ipf", "entropy"):
        weights = one_zone(sample, targets, method="fit_weights", weight="w", fitter=fitter).weights.weight
        np.testing.assert_allclose(weights, [*table[:3], table[3] * 4 / 9, table[3] * 5 / 9], rtol=1e-6)


def test_ipf_refuses_person_controls():
    with pytest.raises(InputError, match="IPF cannot fit"):
        fit_weights(**joint_case(0)[0], fitter="ipf")


@pytest.mark.parametrize("fitter", ["entropy", "ipf", "ipu"])
def test_a_target_of_zero(fitter):
    result = one_zone({"a": [0, 1]}, [{"a == 0": 0, "a == 1": 10}], method="fit_weights", fitter=fitter)
    assert result.weights.weight.tolist() == [0, pytest.approx(10, abs=1e-12)]


def test_conflicts_stay_finite_and_fall_on_the_less_important():
    targets = [{"a == 0": 30, "a == 1": 70}, {"b == 0": 60, "b == 1": 40, "importance": 3}]
    sample = {"a": [0, 1], "b": [0, 1]}
    np.testing.assert_allclose(one_zone(sample, targets, 100, "fit_weights").weights.weight, [60, 40], atol=1e-4)
    assert warned(one_zone(sample, targets, 100, "fit_weights", fitter="ipu"), "had not converged")


@pytest.mark.uncompiled
@pytest.mark.parametrize("fitter", ["entropy", "ipu"])
@pytest.mark.parametrize("seed", range(4))
def test_bounds_hold(fitter, seed):
    arguments, (_, targets, start) = joint_case(seed)
    result = fit_weights(**arguments, fitter=fitter, min_weight=1.5, max_weight=2.6)
    ratios = result.weights.weight / start
    assert 1.5 - 1e-9 <= ratios.min() <= ratios.max() <= 2.6 + 1e-9
    assert result.weights.weight.sum() == pytest.approx(targets[2:].sum())
