import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import Control, InputError
from tests.helpers import warned


def town(seed, zones=12):
    """Return a sample, and tables whose persons pull hard against the totals."""
    rng = np.random.default_rng(seed)
    homes = pd.DataFrame({"id": range(90), "area": np.arange(90) % 2, "kind": rng.choice([1, 1, 1, 2, 3], 90)})
    sizes = np.where(homes.kind == 1, rng.integers(1, 5, 90), 1)
    people = pd.DataFrame({"id": homes.id.repeat(sizes), "old": rng.integers(0, 2, sizes.sum())})
    table = pd.DataFrame({"zone": range(zones), "area": np.arange(zones) % 2})
    for name, most in {"homes": 40, "prison": 9, "dorm": 9, "old": 90, "young": 90}.items():
        table[name] = rng.integers(0, most, zones) * (rng.random(zones) < 0.8)
    table["quarters"] = table.prison + table.dorm
    sample = {"households": homes, "persons": people, "household_id": "id", "group_quarters": "kind > 1"}
    return sample | {"levels": ["area", "zone"], "sample_level": "area", "seed": seed}, table


def controls(table, *names):
    keys = {
        "homes": {"total": "homes"},
        "quarters": {"total": "quarters", "unit": "group_quarters"},
        "types": {"columns": {"prison": "kind == 2", "dorm": "kind == 3"}, "unit": "group_quarters", "importance": 50},
        "ages": {"columns": {"old": "old == 1", "young": "old == 0"}, "unit": "persons", "importance": 5},
    }
    return [Control(table=table, level="zone", name=name, **keys[name]) for name in names]


def counted(rows, table, weight=None):
    sums = (rows[weight] if weight else pd.Series(1, rows.index)).groupby([rows.group_quarters, rows.zone]).sum()
    return sums.unstack().reindex(index=[False, True], columns=table.zone).fillna(0).to_numpy().T


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("options", [{}, {"refine": False}, {"fitter": "ipu"}, {"max_weight": 60}], ids=str)
def test_both_totals_are_exact_however_the_persons_pull(seed, options):
    sample, table = town(seed)
    result = fastpop.synthesize(**sample, controls=controls(table, "homes", "quarters", "ages"), **options)
    assert counted(result.households, table).tolist() == table[["homes", "quarters"]].to_numpy().tolist()
    assert result.households.group_quarters.equals(result.households.kind > 1)
    assert result.persons.group_quarters.sum() == table.quarters.sum()
    ages = result.fit[result.fit.control == "ages"]
    assert ages.result.sum() == len(result.persons)


def test_types_give_the_total_and_weights_are_marked():
    sample, table = town(0)
    fitted = fastpop.fit_weights(**sample, controls=controls(table, "homes", "types", "ages"))
    np.testing.assert_allclose(counted(fitted.weights, table, "weight"), table[["homes", "quarters"]], atol=1e-4)
    assert fitted.fit[fitted.fit.control == "types"].cause.isna().all()


def test_a_coarser_total_goes_where_the_persons_are():
    sample, table = town(1, zones=4)
    table = table.assign(homes=10, old=[12, 12, 90, 12], young=[12, 12, 90, 12])
    total = Control(table=pd.DataFrame({"area": [0, 1], "n": [140, 3]}), level="area", total="n", unit="group_quarters")
    result = fastpop.synthesize(**sample, controls=[*controls(table, "homes", "ages"), total])
    homes, quarters = counted(result.households, table).T
    assert (homes.tolist(), quarters[::2].sum(), quarters[1::2].sum()) == ([10] * 4, 140, 3)
    assert quarters[2] > 130


def test_an_area_without_any_in_its_sample_borrows_them():
    sample, table = town(2)
    sample["households"].loc[lambda homes: homes.kind > 1, "area"] = 0
    result = fastpop.synthesize(**sample, controls=controls(table, "homes", "quarters"))
    assert counted(result.households, table)[:, 1].tolist() == table.quarters.tolist()
    assert warned(result, "borrow the others", "area 1")


def test_too_many_persons_point_to_group_quarters():
    sample, table = town(3)
    with pytest.raises(InputError, match="Give group_quarters a condition"):
        fastpop.synthesize(**sample | {"group_quarters": None}, controls=controls(table, "homes", "quarters"))
    result = fastpop.synthesize(**sample | {"group_quarters": None}, controls=controls(table, "homes", "ages"))
    assert warned(result, "more persons than the households can hold", "likely cause is persons in group quarters")


def test_a_universe_leaves_the_others_free():
    table = pd.DataFrame({"all": [10], "working": [4], "idle": [2]})
    by_work = Control(table=table, columns={"working": "job == 1", "idle": "job == 0"}, universe="age >= 16")
    sample = pd.DataFrame({"age": [5, 30, 70], "job": [None, 1, 0]})
    result = fastpop.synthesize(persons=sample, controls=[Control(table=table, total="all"), by_work])
    assert ((result.persons.age == 5).sum(), result.warnings) == (4, [])


def by_area(table, quarters):
    stated = pd.DataFrame({"area": [0, 1], "n": quarters})
    return [*controls(table, "homes", "ages"), Control(table=stated, level="area", total="n", unit="group_quarters")]


@pytest.mark.parametrize("seed", range(6))
def test_areas_place_their_own_group_quarters_without_a_trial_fit(seed, monkeypatch):
    monkeypatch.setattr("fastpop.methods.synthesize.reconcile.sizing.trial_fit", None)
    sample, table = town(seed)
    result = fastpop.synthesize(**sample, controls=by_area(table, [31, 4]))
    homes, quarters = counted(result.households, table).T
    assert (homes.tolist(), quarters[::2].sum(), quarters[1::2].sum()) == (table.homes.tolist(), 31, 4)
    assert result.fit[result.fit.control == "ages"].result.sum() == len(result.persons)


def test_areas_place_them_where_fractional_weights_do():
    sample, table = town(4, zones=6)
    table = table.assign(homes=20, old=[25, 25, 60, 25, 40, 30], young=[25, 25, 45, 25, 30, 35])
    given = sample | {"controls": by_area(table, [75, 12])}
    weights = counted(fastpop.fit_weights(**given).weights, table, "weight")
    result = fastpop.synthesize(**given)
    assert np.abs(counted(result.households, table) - weights).max() < 1.5
    assert result.fit.cause.isna().all()
