"""What the search promises of a whole run: no swap is left that would help, and the weights hold in expectation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastpop
from fastpop import Control
from tests.helpers import one_zone
from tests.regions import random_region


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("noise", [0, 0.5])
def test_no_single_swap_would_lower_the_miss(seed, noise, monkeypatch):
    """By brute force, over several levels. The zones have more classes than the search tries at a step."""
    region = random_region(seed, noise=noise, areas=1, tracts=15, rows=150, size=45, importance=bool(seed % 2))
    made = fastpop.synthesize(**region.arguments).households.groupby(["zone", "id"]).size()
    copies = made.reindex(pd.MultiIndex.from_frame(region.variables[["zone", "id"]]), fill_value=0).to_numpy()
    misses = region.incidence @ copies - region.targets
    for variables in region.variables.groupby("zone").indices.values():
        touched = region.incidence[:, variables].any(axis=1)
        amounts = region.incidence[np.ix_(touched, variables)].T
        swapped = misses[touched] + amounts[None] - amounts[copies[variables] > 0, None]
        costs = np.abs(swapped) @ region.importance[touched]
        assert costs.min(initial=np.inf) >= np.abs(misses[touched]) @ region.importance[touched] - 1e-6


def test_a_rare_cell_keeps_its_weight_in_a_single_zone():
    sample = {"rents": [0, 0, 1, 1], "poor": [0, 1, 0, 1], "w": [90, 5, 4, 1]}
    given = sample, [{"rents == 1": 1}, {"poor == 1": 1}], 10
    chance = one_zone(*given, "fit_weights", weight="w").weights.weight.iloc[-1]
    made = [one_zone(*given, weight="w", seed=seed).households for seed in range(300)]
    assert all(households.rents.sum() == households.poor.sum() == 1 for households in made)
    both = sum((households.rents * households.poor).sum() for households in made)
    assert stats.binomtest(int(both), len(made), chance).pvalue > 1e-3


def crossed_region(zones):
    """Six columns of unequal categories. Each is controlled, and no pair of them is."""
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({name: rng.choice(5, 250, p=[0.45, 0.25, 0.15, 0.1, 0.05]) for name in "abcdef"})
    sample["w"] = rng.gamma(1, 1, len(sample))
    true = sample.sample(30 * zones, replace=True, weights="w", random_state=0).assign(zone=np.arange(30 * zones) // 30)
    counts = {name: true.groupby(["zone", name]).size().rename("count").reset_index() for name in "abcdef"}
    controls = [Control(table=table, level="zone", by=name) for name, table in counts.items()]
    return {"households": sample, "weight": "w", "relative_weights": True, "levels": ["zone"], "controls": controls}


def test_uncontrolled_cells_keep_their_weights_over_many_seeds():
    given = crossed_region(200)
    sample = given["households"].assign(row=lambda rows: rows.index)
    dummies = pd.get_dummies(sample[list("abcdef")].astype(str)).to_numpy(float)
    first, second = np.triu_indices(dummies.shape[1], 1)
    cells = dummies[:, first] * dummies[:, second]
    expected = fastpop.fit_weights(**given).weights.groupby("sample_row").weight.sum().reindex(sample.index) @ cells
    runs = [fastpop.synthesize(**given | {"households": sample}, seed=seed).households for seed in range(30)]
    made = np.array([np.bincount(households.row, minlength=len(sample)) @ cells for households in runs])
    varies = made.std(axis=0) > 0
    scores = (made.mean(axis=0) - expected)[varies] / stats.sem(made[:, varies])
    assert varies.sum() > 250
    assert np.mean(scores**2) < 1.5  # it would be 1.07 without any bias
