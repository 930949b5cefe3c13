"""Totals and counts with decimals are rounded without bias, and every random choice follows the seed."""

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import Control
from fastpop.tables.counting.counts import mean_at_totals, round_in_order, round_to_totals
from tests.helpers import misses

STARTS = (np.arange(400) + 0.5) / 400


def test_rounding_is_unbiased_and_keeps_every_run():
    values = np.random.default_rng(0).gamma(0.5, 2, (30, 5)).round(2)
    values[:, 2] = 3
    sums, tables = values.sum(axis=1), []
    for start in STARTS:
        totals = round_in_order(sums, start)
        assert np.ptp(np.append(0, np.cumsum(totals - sums))) < 1 + 1e-9
        for inner in STARTS[10::20]:
            tables.append(round_to_totals(values, totals, inner))
            assert (tables[-1].sum(axis=1) == totals).all()
        np.testing.assert_allclose(np.mean(tables[-20:], axis=0), mean_at_totals(values, totals), atol=0.11)
    assert np.abs(np.array(tables) - values).max() < 1
    np.testing.assert_allclose(np.mean(tables, axis=0), values, atol=0.05)


def test_totals_hold_down_the_geography():
    zones = pd.DataFrame({"county": np.repeat(list("abcd"), 50), "zone": range(200), "n": 2.5})
    sizes = []
    for seed in range(6):
        control = Control(table=zones, level="zone", total="n")
        made = fastpop.synthesize(persons=zones[:1], levels=["county", "zone"], controls=[control], seed=seed).persons
        assert made.county.value_counts().tolist() == [125] * 4
        sizes.append((made.zone == 0).sum())
    assert set(sizes) == {2, 3}


@pytest.mark.parametrize("total", [10, 10.4])
@pytest.mark.parametrize("refine", [True, False])
def test_a_rare_category_is_not_rounded_away_in_synthesize(total, refine):
    table = pd.DataFrame({"zone": range(1000), "young": 5.35, "old": total - 5.65, "oldest": 0.3, "n": total})
    columns = {"young": "age == 0", "old": "age == 1", "oldest": "age == 2"}
    controls = [Control(table=table, level="zone", total="n"), Control(table=table, level="zone", columns=columns)]
    sample = pd.DataFrame({"age": [0] * 5 + [1] * 20 + [2]})
    population = fastpop.synthesize(persons=sample, levels=["zone"], controls=controls, refine=refine, seed=1)
    assert misses(population).empty
    assert (population.persons.age == 2).sum() == pytest.approx(300, abs=3 if refine else 50)


def test_nor_in_generate():
    counts = {"20-49": 5.35, "50-84": 4.35, "85+": 0.3}
    ages = pd.DataFrame([(z, *own) for z in range(1000) for own in counts.items()], columns=["zone", "age", "count"])
    sizes = pd.DataFrame({"zone": range(1000), "size": "1", "count": 10})
    made = [
        fastpop.generate(ages=ages, sizes=sizes, zone="zone", seed=seed).persons.query("age >= 85") for seed in (1, 2)
    ]
    assert [len(own) for own in made] == pytest.approx([300, 300], abs=10)
    assert set(made[0].zone) != set(made[1].zone)


def test_nor_in_assemble():
    zones = pd.DataFrame({"zone": range(400), "count": 2.5})
    persons = pd.concat([zones.assign(count=2.3, kind="usual"), zones.assign(count=0.2, kind="rare")])
    made = fastpop.assemble(
        households=zones.assign(type="single", size=1),
        persons=persons.assign(relationship="head"),
        types={"single": {}},
        zone="zone",
        seed=1,
    ).persons
    assert (made.zone < 200).sum() == 500
    assert (made.kind == "rare").sum() == pytest.approx(80, abs=25)


def test_nor_in_transition():
    households = pd.DataFrame({"household_id": range(200), "bin": range(200)})
    totals = pd.DataFrame({"year": 2030, "bin": range(200), "total_number_of_households": 1.5})
    made = [fastpop.transition(households=households, control_totals=totals, year=2030, seed=s) for s in range(6)]
    assert {(own.households.bin < 100).sum() for own in made} == {150}
    assert {(own.households.bin == 0).sum() for own in made} == {1, 2}


def test_the_shares_of_a_control_above_the_sample_level_follow_the_seed():
    sample = pd.DataFrame({"area": list("aabbcc"), "owner": [0, 1] * 3})
    controls = [
        Control(table=pd.DataFrame({"area": list("abc"), "n": 5}), level="area", total="n"),
        Control(table=pd.DataFrame({"owners": [7]}), columns={"owners": "owner == 1"}),
    ]
    arguments = {"households": sample, "levels": ["area"], "sample_level": "area", "controls": controls}
    splits = {
        tuple(fastpop.synthesize(**arguments, seed=seed).households.groupby("area", observed=True).owner.sum())
        for seed in range(30)
    }
    assert splits == {(3, 2, 2), (2, 3, 2), (2, 2, 3)}
