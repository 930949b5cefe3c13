"""Tables that disagree, have margins of error, are shares, or count something other than the rows."""

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import Control, InputError
from fastpop.cli import invoke
from tests.helpers import misses, one_zone, warned
from tests.twins import fitting

METHODS = ["synthesize", "fit_weights"]
FOUR_SIZES = {"n": [1, 2, 3, 4] * 3, "w": range(1, 13)}


def results(population, control):
    return population.fit[population.fit.control == control].result.tolist()


@pytest.mark.parametrize("method", METHODS)
def test_a_table_that_disagrees_is_followed_as_shares_and_reported_as_given(method):
    table = {"n == 1": 10, "n == 2": 40, "n == 3": 50, "n == 4": 100}
    population = one_zone(FOUR_SIZES, [table], 400, method, weight="w")
    assert misses(population).result.tolist() == pytest.approx([20, 80, 100, 200])
    assert misses(population).target.tolist() == [10, 40, 50, 100]
    assert set(misses(population).cause) == {"tables disagree"}
    assert warned(population, "200 against 400", "followed as shares")
    assert population.tables["misses"].floor.tolist() == [pytest.approx(200, abs=0.01)]


@pytest.mark.parametrize("method", METHODS)
def test_separate_controls_that_fall_short_keep_their_shape_too(method):
    controls = [{"n == 1": 10}, {"n == 2": 40}, {"n == 3": 50}, {"n == 4": 100}]
    population = one_zone(FOUR_SIZES, controls, 400, method, weight="w")
    assert misses(population).result.tolist() == pytest.approx([20, 80, 100, 200], abs=1.5)


def test_a_surplus_of_persons_is_not_dumped_on_one_small_category():
    """Every household has three persons, who are more than the table has. The sample is mostly boys."""
    kinds = ["boy"] * 8 + ["man", "woman"]
    persons = pd.DataFrame({"id": np.repeat(range(10), 3), "kind": np.repeat(kinds, 3)})
    table = pd.DataFrame({"kind": ["boy", "man", "woman"], "count": [30, 600, 870]})
    controls = [Control(table=pd.DataFrame({"n": [1000]}), total="n"), Control(table=table, by="kind", unit="persons")]
    population = fastpop.synthesize(
        households=pd.DataFrame({"id": range(10)}), persons=persons, household_id="id", controls=controls, seed=1
    )
    assert results(population, "kind") == pytest.approx([60, 1200, 1740], abs=6)


def estimates(method, margins, **options):
    """Two tables that count the same rows, and disagree."""
    sample = pd.DataFrame({"own": [0, 1, 1], "w": [2.0, 1, 1]})
    table = pd.DataFrame({"zone": ["z"], "n": [1000], "a": [600], "b": [700], "a_moe": margins[0], "b_moe": margins[1]})
    controls = [Control(table=table, level="zone", total="n")]
    controls += [Control(table=table, level="zone", columns={c: "own == 1"}, moe={c: f"{c}_moe"}) for c in "ab"]
    return getattr(fastpop, method)(households=sample, weight="w", levels=["zone"], controls=controls, **options)


def test_misses_are_weighed_by_their_standard_errors():
    variances = 0.01 * (np.array([40, 120]) / 1.645) ** 2
    variances /= 1 + 1 / 0.1**2  # each cell is also its category's sum
    incidence, weights = np.array([[0, 1, 1]] * 2), np.array([2.0, 1, 1])
    expected = fitting.penalised_entropy(incidence, np.array([600, 700]), variances, weights, 1000)
    np.testing.assert_allclose(estimates("fit_weights", [40, 120]).weights.weight, expected, atol=1.5)
    assert estimates("synthesize", [40, 120], seed=1).households.own.sum() == pytest.approx(expected[1:].sum(), abs=2)


def test_a_cell_within_its_margin_is_no_miss(tmp_path):
    population = estimates("synthesize", [40, 120], seed=1)
    assert misses(population).empty and not population.warnings
    assert population.fit.within_margin.tolist() == [None, True, True]
    assert population.fit.moe.tolist()[1:] == [40, 120]
    assert "100% lie within it" in repr(population)
    narrow = estimates("synthesize", [10, 30], seed=1)
    assert misses(narrow).cause.tolist() == ["tables disagree"]
    assert "Of the 2 with a margin of error, 50% lie within it" in repr(narrow)
    narrow.write(tmp_path, format="csv")
    assert "50% lie within it" in (tmp_path / "report.html").read_text()
    assert fastpop.Population.read(tmp_path).fit.within_margin.tolist() == [None, True, False]


def test_a_margin_of_zero_or_none_is_exact():
    assert estimates("synthesize", [0, 120], seed=1).households.own.sum() == 600
    population = estimates("synthesize", [120, np.nan], seed=1)
    assert population.households.own.sum() == 700
    assert warned(population, "empty margins", "zone z, b")


@pytest.mark.uncompiled
@pytest.mark.parametrize(("margin", "status"), [(9, 0), (1, 1)])
def test_strict_heeds_the_margins_of_a_long_table(tmp_path, margin, status):
    (tmp_path / "sample.csv").write_text("sex\nf\nm\n")
    (tmp_path / "total.csv").write_text("n\n100\n")
    (tmp_path / "sexes.csv").write_text(f"sex,count,margin\nf,55,{margin}\nm,55,{margin}\n")
    (tmp_path / "project.toml").write_text(
        'method = "synthesize"\npersons = "sample.csv"\n[[controls]]\ntable = "total.csv"\ntotal = "n"\n'
        '[[controls]]\ntable = "sexes.csv"\nby = "sex"\nmoe = "margin"\n'
    )
    assert invoke(["run", str(tmp_path / "project.toml"), "-o", str(tmp_path / "out"), "--strict"]) == status


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({"columns": {"a": "x == 0", "b": "x == 1"}, "moe": "m"}, {}, "must map each column"),
        ({"columns": {"a": "x == 0"}, "moe": {"aa": "m"}}, {}, "Did you mean 'a'"),
        ({"total": "a", "moe": {"a": "m"}}, {}, "one column of margins"),
        ({"total": "a", "moe": "absent"}, {}, "no column 'absent'"),
        ({"total": "a", "moe": "m"}, {"fitter": "ipu"}, "only fitter"),
    ],
)
def test_bad_margins_are_named(keys, options, message):
    control = Control(table=pd.DataFrame({"a": [1], "b": [1], "m": [1]}), **keys)
    with pytest.raises(InputError, match=message):
        fastpop.fit_weights(persons=pd.DataFrame({"x": [0, 1]}), controls=[control], **options)


TENURES = {"tenure": ["own", "rent", "free"], "w": [1, 1, 2]}


@pytest.mark.parametrize(
    ("table", "expected", "unsure"),
    [
        ({"tenure == 'own'": 0.7}, [70], False),
        ({"tenure == 'own'": 0.6, "tenure == 'rent'": 0.1}, [60, 10], False),
        ({"tenure == 'own'": 0.5, "tenure != 'free'": 0.8}, [50, 80], False),
        ({"tenure == 'own'": 0.8, "tenure == 'rent'": 0.2}, [40, 10], True),
        ({"tenure == 'own'": 12, "tenure == 'rent'": 3}, [40, 10], True),
    ],
)
def test_rescale_neither_invents_nor_removes_a_group(table, expected, unsure):
    population = one_zone(TENURES, [table | {"rescale": True}], 100, weight="w")
    assert population.fit.result.tolist()[1:] == expected
    assert warned(population, "cannot tell") == unsure


def test_rescale_refuses_a_lone_count():
    with pytest.raises(InputError, match="do not cover the sample, so rescale cannot tell"):
        one_zone(TENURES, [{"tenure == 'own'": 70, "rescale": True}], 100)


def test_raking_needs_no_zone_and_keeps_whoever_skipped_a_question():
    survey = pd.DataFrame({"sex": ["f", "m", "f", "m", None]})
    shares = Control(table=pd.DataFrame({"sex": ["f", "m"], "count": [0.6, 0.4]}), by="sex", rescale=True)
    raked = fastpop.fit_weights(persons=survey, controls=[shares])
    assert list(raked.weights) == ["sample_row", "weight"]
    assert raked.weights.weight.tolist() == pytest.approx([1.2, 0.8, 1.2, 0.8, 1.0])
    assert raked.matrix().shape == (5, 1)
    counts = Control(table=pd.DataFrame({"sex": ["f", "m"], "count": [6, 4]}), by="sex")
    with pytest.raises(InputError, match=r"row 5.*rescale = true"):
        fastpop.fit_weights(persons=survey, controls=[counts])


def test_a_control_without_a_level_is_for_the_whole_region():
    zones = pd.DataFrame({"zone": list("abc"), "n": 10})
    controls = [
        Control(table=zones, level="zone", total="n"),
        Control(table=pd.DataFrame({"owners": [23]}), columns={"owners": "own == 1"}),
    ]
    sample = pd.DataFrame({"own": [0, 1]})
    population = fastpop.synthesize(households=sample, levels=["zone"], controls=controls, seed=1)
    assert list(population.households) == ["household_id", "zone", "own"]
    assert population.households.own.sum() == 23
    with pytest.raises(InputError, match='Add level = "zone"'):
        fastpop.synthesize(households=sample, levels=["zone"], controls=[controls[0], Control(table=zones, total="n")])


def by_persons(method, *controls, **options):
    persons = pd.DataFrame({"id": [1, 2, 2, 3, 3, 3], "old": [1, 1, 1, 0, 0, 1]})
    households = pd.DataFrame({"id": [1, 2, 3], "own": [0, 1, 1]})
    arguments = {"households": households, "persons": persons, "household_id": "id", "levels": ["zone"], "seed": 1}
    return getattr(fastpop, method)(controls=controls, **arguments | options)


@pytest.mark.uncompiled
def test_households_are_weighted_to_controls_on_persons_alone():
    zones = pd.DataFrame({"zone": ["a", "b", "c"], "all": [60, 6, 0], "young": [10, 2, 0], "old": [50, 4, 0]})
    total = Control(table=zones, level="zone", total="all", unit="persons")
    assert by_persons("fit_weights", total).weights.weight.tolist() == pytest.approx([10] * 3 + [1] * 3)
    ages = Control(table=zones, level="zone", columns={"young": "old == 0", "old": "old == 1"}, unit="persons")
    expected = fitting.entropy(np.array([[0, 0, 2], [1, 2, 1]]), np.array([10, 50]), np.full(3, 10.0))
    np.testing.assert_allclose(by_persons("fit_weights", ages).weights.weight[:3], expected, rtol=1e-5)
    assert by_persons("fit_weights", ages, max_weight=16).weights.weight.max() == pytest.approx(16)
    assert misses(by_persons("synthesize", ages)).empty
    region = Control(table=pd.DataFrame({"n": [36]}), total="n")
    assert misses(population := by_persons("synthesize", total, region)).empty
    assert len(population.households) == 36


@pytest.mark.parametrize("scale", [1e-9, 0.37, 1, 20_000, 3e9, 1e120, 1e300])
@pytest.mark.parametrize("method", METHODS)
def test_a_sum_takes_amounts_of_any_size(method, scale):
    sample = {"x": np.array([1, 3, 3]) * scale, "k": [0, 0, 1]}
    population = one_zone(sample, [{"sum(x)": 16 * scale, "importance": 1000}, {"k == 1": 1}], 10, method)
    assert population.fit.result.tolist() == pytest.approx([10, 16 * scale, 1], rel=1e-7)
    assert scale > 1e9 or misses(population).empty


def test_a_sum_of_incomes_does_not_crowd_out_the_counts():
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({"income": rng.lognormal(11, 0.7, 500).round(2), "n": rng.integers(1, 5, 500)})
    truth = sample.sample(200, replace=True, random_state=0)
    sizes = {f"n == {n}": int((truth.n == n).sum()) for n in range(1, 5)}
    fit = one_zone(sample, [sizes, {"sum(income)": truth.income.sum() + 1234.5}], 200).fit
    assert (fit.result - fit.target)[:5].abs().sum() == 0
    assert abs(fit.result[5] - fit.target[5]) < 100


def test_a_sum_over_persons_and_a_negative_amount():
    persons = pd.DataFrame({"id": [1, 1, 2], "pay": [20_000.5, 20_000, 1]})
    table = pd.DataFrame({"n": [10], "pay": [7 * 40_000.5 + 3]})
    controls = [Control(table=table, total="n"), Control(table=table, unit="persons", columns={"pay": "sum(pay)"})]
    arguments = {"households": pd.DataFrame({"id": [1, 2]}), "household_id": "id", "controls": controls}
    assert fastpop.synthesize(persons=persons, **arguments).persons.pay.sum() == table.pay[0]
    table["pay"] = -44
    assert (
        fastpop.synthesize(
            persons={"file": persons.assign(pay=[1, 0, -8]), "missing": []}, **arguments
        ).persons.pay.sum()
        == -44
    )


@pytest.mark.uncompiled
def test_a_conflict_is_named_only_with_a_proof_and_the_floor_stands_beside_the_miss(tmp_path):
    """Half a household of each kind would do in the first run, and nothing will in the second."""
    pairs = {"a": [1, 1, 0], "b": [1, 0, 1], "c": [0, 1, 1], "d": [0, 0, 0]}
    unproven = one_zone({"a": [1, 1, 0, 0], "b": [1, 0, 1, 0], "c": [0, 1, 1, 0]}, [{f"{n} == 1": 1} for n in "abc"], 2)
    assert set(misses(unproven).cause) == {"no whole households found that meet it"}
    assert "The proven floor of that miss is 0: nothing shows" in repr(unproven)
    proven = one_zone(pairs, [{f"{name} == 1": 10} for name in "abc"], 10)
    assert set(misses(proven).cause) == {"no mix of sample rows meets the controls together"}
    assert proven.tables["misses"].to_numpy().tolist() == [["zone", "z1", 10, 10]]
    assert "by 10 in all. The proven floor of that miss is 10: no population" in repr(proven)
    proven.write(tmp_path)
    assert "of which unavoidable" in (tmp_path / "report.html").read_text()


def test_a_bound_is_blamed_only_for_what_it_forbids():
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({"age": rng.integers(0, 12, 1500), "rare": rng.random(1500) < 0.02, "w": 20})
    ages = dict(zip([f"age == {k}" for k in range(12)], rng.multinomial(45_000, np.full(12, 1 / 12)), strict=True))
    targets = [ages, {"rare": 30_000}]
    population = one_zone(sample, targets, 45_000, "fit_weights", weight="w", min_weight=0.5, max_weight=4)
    assert misses(population)[["category", "cause"]].to_numpy().tolist() == [["rare", "weight bound"]]
    assert misses(population).result.item() == pytest.approx(80 * sample.rare.sum())


def test_a_vast_sum_is_written_and_read(tmp_path, small_areas):
    zones = pd.DataFrame({"zone": range(3), "n": 400, "x": np.array([500, 600, 9000]) * 1e200})
    controls = [
        Control(table=zones, level="zone", total="n"),
        Control(table=zones, level="zone", columns={"x": "sum(x)"}),
    ]
    project = {"method": "synthesize", "households": pd.DataFrame({"x": [1e200, 3e200]}), "levels": ["zone"]}
    population = fastpop.run(project | {"controls": controls}, tmp_path)
    assert results(population, "x") == pytest.approx([5e202, 6e202, 12e202])


def test_weights_blame_a_small_disagreement_on_the_tables():
    population = one_zone({"a": [0, 1]}, [{"a == 0": 60.2, "a == 1": 40.1}], 100, "fit_weights")
    assert misses(population).cause.tolist() == ["tables disagree"] * 2
