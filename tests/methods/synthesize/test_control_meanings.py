"""A control means what it says: universes, shares, means, importance, free sizes and the causes of misses."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import fastpop
from fastpop import Control, InputError
from tests.helpers import misses, one_zone, warned

D = pd.DataFrame
METHODS = [fastpop.fit_weights, fastpop.synthesize]


@pytest.fixture
def survey():
    rng = np.random.default_rng(0)
    columns = {"sex": rng.choice(["f", "m"], 300), "age": rng.integers(0, 90, 300), "job": rng.random(300) < 0.5}
    return D(columns | {"half": rng.integers(1, 3, 300), "profit": rng.normal(20, 300, 300).round()})


def weighted(result, sample):
    """Return sample rows with their weights, from either method."""
    if "weights" not in result.tables:
        return result.persons.assign(weight=1.0)
    return sample.iloc[result.weights.sample_row].assign(weight=result.weights.weight.to_numpy())


def mean(rows, values):
    return np.average(values, weights=rows.weight)


@pytest.mark.parametrize("method", METHODS)
def test_a_universe_applies_to_a_total_a_rate_and_a_mean(survey, method):
    table = D({"n": [10_000], "adults": [7000], "rate": [0.8], "age": [70.0]})
    controls = [
        Control(table=table, total="adults", universe="age >= 16"),
        Control(table=table, total="n"),
        Control(table=table, columns={"rate": "job"}, rescale=True, universe="16 <= age < 65"),
        Control(table=table, columns={"age": "mean(age)"}, universe="age >= 65"),
    ]
    result = method(persons=survey, controls=controls, seed=1)
    rows = weighted(result, survey)
    working, old = rows.query("16 <= age < 65"), rows.query("age >= 65")
    assert (rows.weight.sum(), rows.weight[rows.age >= 16].sum()) == pytest.approx((10_000, 7000))
    assert (mean(working, working.job), mean(old, old.age)) == pytest.approx((0.8, 70), rel=1e-3)
    assert result.warnings == []


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_shares_hold_within_groups_that_depend_on_each_other(survey, order):
    def shares(universe, **given):
        return Control(
            table=D({c: [s] for c, s in given.items()}),
            columns={c: c.replace("_", " ") for c in given},
            rescale=True,
            universe=universe,
        )

    survey = survey.assign(young=survey.age < 40)
    within = [
        shares("sex == 'f'", young=0.7, not_young=0.3),
        shares("sex == 'm'", young=0.2, not_young=0.8),
        shares("young", job=0.9),
    ]
    sexes = Control(table=D({"sex": ["f", "m"], "count": [600, 400]}), by="sex")
    result = fastpop.fit_weights(persons=survey, controls=[sexes, *(within[i] for i in order)])
    sums = weighted(result, survey).groupby(["young", "sex", "job"]).weight.sum()
    assert (sums[True, "f"].sum(), sums[True, "m"].sum(), sums[True][:, True].sum()) == pytest.approx(
        (420, 80, 450), abs=0.01
    )
    assert result.warnings == []


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("total", [0, -40_000, 90_000])
def test_a_sum_of_both_signs(survey, method, total):
    table = D({"n": [1000], "profit": [total]})
    controls = [Control(table=table, total="n"), Control(table=table, columns={"profit": "sum(profit)"})]
    result = method(persons=survey, controls=controls, seed=1)
    rows = weighted(result, survey)
    assert (rows.profit @ rows.weight, result.warnings) == (pytest.approx(total, abs=0.5), [])
    with pytest.raises(InputError, match="entropy"):
        method(persons=survey, controls=controls, fitter="ipu")


def test_a_mean_leaves_out_rows_without_a_value_and_can_validate():
    sample, table = D({"age": [20, 60, None]}), D({"n": [90], "age": [45], "other": [50]})
    controls = [Control(table=table, total="n"), Control(table=table, columns={"age": "mean(age)"})]
    controls.append(Control(table=table, columns={"other": "mean(age)"}, validate=True))
    result = fastpop.fit_weights(persons=sample, controls=controls)
    assert result.weights.weight.tolist() == pytest.approx([22.5, 37.5, 30])
    assert result.fit.iloc[-1][["target", "result"]].tolist() == pytest.approx([3000, 2700])


@pytest.mark.parametrize("each", [False, True])
def test_raking_within_groups_keeps_their_weights(survey, each):
    shares = D({"half": [1, 1, 2, 2], "sex": ["f", "m"] * 2, "count": [0.3, 0.7, 0.6, 0.4]})
    table = shares[:2].drop(columns="half") if each else shares
    controls = [
        Control(table=table, level="half", by="sex", rescale=True),
        Control(table=D({"a": [40]}), level="half", columns={"a": "mean(age)"}),
    ]
    rows = weighted(
        fastpop.fit_weights(persons=survey, levels=["half"], sample_level="half", controls=controls), survey
    )
    for half, group in rows.groupby("half"):
        wanted = len(group), 0.3 if each or half == 1 else 0.6, 40
        assert (group.weight.sum(), mean(group, group.sex == "f"), mean(group, group.age)) == pytest.approx(wanted)


@pytest.mark.parametrize("seed", range(12))
def test_the_fit_costs_no_more_than_a_linear_program(seed):
    """Importances that are nearly equal, and tables that fall short of the total."""
    rng = np.random.default_rng(seed)
    sample = D(list(itertools.product(range(3), repeat=2)), columns=["a", "b"])
    importances = rng.choice([1, 1.001, 1.01, 2.01, 100, 101], 4)
    controls = []
    for name, importance in zip("abab", importances, strict=True):
        counts = rng.multinomial(rng.choice([1000, 700]), rng.dirichlet([0.5] * 3))
        controls.append({f"{name} == {k}": n for k, n in enumerate(counts)} | {"importance": importance})
    incidence = np.array([sample[name] == k for name in "abab" for k in range(3)], float)
    targets = np.array([n for control in controls for n in list(control.values())[:3]])
    equalities = np.block([[incidence, np.eye(12), -np.eye(12)], [np.ones(9), np.zeros(24)]])
    best = linprog(np.r_[np.zeros(9), np.tile(np.repeat(importances, 3), 2)], A_eq=equalities, b_eq=[*targets, 1000])
    fit = one_zone(sample, controls, 1000, "fit_weights")
    cost = np.repeat(importances, 3) @ np.abs(incidence @ fit.weights.weight - targets)
    assert cost == pytest.approx(best.fun, abs=0.01)


def test_a_short_table_does_not_drag_a_full_one_away():
    sample = D({"owns": [1, 1, 0, 0], "kind": [1, 2, 1, 2]})
    kinds = {f"owns == {o} and kind == {k}": n for (o, k), n in zip(sample.to_numpy(), [400, 270, 0, 0], strict=True)}
    result = one_zone(sample, [{"owns == 1": 700, "owns == 0": 300}, kinds])
    assert (result.households.owns.sum(), (result.fit.result - result.fit.target).abs().sum()) == (700, 330)


def test_a_table_that_leaves_rows_out_does_not_give_the_size():
    result = one_zone({"owns": [1, 0]}, [{"owns > 0": 40}, {"owns == 1": 40, "owns == 0": 60}])
    assert (len(result.households), result.warnings) == (100, [])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("people", [1, 10, 37])
def test_with_persons_alone_the_households_are_free(seed, people):
    table = D({"zone": ["a", "b", "c"], "n": [people, 0, 13]})
    sample = {"households": D({"id": [1, 2]}), "persons": D({"id": [1, 2, 2, 2, 2, 2]}), "household_id": "id"}
    control = Control(table=table, level="zone", total="n", unit="persons")
    result = fastpop.synthesize(**sample, levels=["zone"], controls=[control], seed=seed)
    assert result.persons.zone.value_counts().reindex(table.zone, fill_value=0).tolist() == table.n.tolist()
    assert result.persons.household_id.nunique() == len(result.households) and result.warnings == []


def test_a_floor_allows_for_any_number_of_households():
    sample = {"households": D({"id": [1]}), "persons": D({"id": 1, "old": [True, False]}), "household_id": "id"}
    control = Control(table=D({"old": [True, False], "count": [10, 16]}), by="old", unit="persons")
    assert fastpop.synthesize(**sample, controls=[control]).tables["misses"].iloc[0].tolist()[2:] == [6, 6]


PAIRS = {"a": [1, 0], "b": [1, 0]}
CAUSES = {  # the arguments that bring a cause about, and the changes that remove it
    "weight bound": (
        {"sample": {"a": [1, 0]}, "targets": [{"a == 1": 50, "a == 0": 50}], "max_weight": 3},
        {"max_weight": None},
    ),
    "weight bound, one row": (
        {"sample": {"a": [1, 0, 0]}, "targets": [{"a == 1": 8}], "total": 10, "max_weight": 5},
        {"max_weight": 9},
    ),
    "no such sample row": ({"sample": {"a": [0]}, "targets": [{"a == 1": 5, "a == 0": 5}]}, {"sample": {"a": [0, 1]}}),
    "tables disagree": ({"sample": PAIRS, "targets": [{"a == 1": 6, "a == 0": 6}], "total": 10}, {"total": 12}),
    "no mix of sample rows": (
        {"sample": {"a": [1, 1, 0], "b": [1, 0, 0]}, "targets": [{"a == 1": 2}, {"b == 1": 7}], "total": 10},
        {"sample": {"a": [1, 1, 0, 0], "b": [1, 0, 0, 1]}},
    ),
    "no mix of sample rows, by IPU": (
        {
            "sample": {"a": [1, 1, 0], "b": [1, 0, 0]},
            "targets": [{"a == 1": 2}, {"b == 1": 7}],
            "total": 10,
            "fitter": "ipu",
            "method": "fit_weights",
        },
        {"sample": {"a": [1, 1, 0, 0], "b": [1, 0, 0, 1]}},
    ),
    "no whole households": (
        {"sample": {"a": [0, 2]}, "targets": [{"sum(a)": 1}], "total": 1},
        {"method": "fit_weights"},
    ),
    "not refined": (
        {
            "sample": {"a": np.arange(40) % 3, "b": np.arange(40) % 7},
            "targets": [{"sum(a)": 21}, {"sum(b)": 50}],
            "total": 20,
            "refine": False,
        },
        {"refine": True},
    ),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_a_miss_goes_with_its_cause(cause):
    given, removing = CAUSES[cause]
    causes = set(misses(one_zone(**given)).cause)
    assert len(causes) == 1 and causes.pop().startswith(cause.partition(",")[0])
    assert misses(one_zone(**given | removing)).empty


def test_an_unsampled_category_is_not_blamed_for_a_miss_beside_it():
    result = one_zone({"a": [0, 2]}, [{"a == 9": 3, "sum(a)": 1}], 1)
    assert [cause.startswith("no such") for cause in misses(result).cause] == [True, False]


def test_crowding_names_the_samples_largest_household():
    table = D({"one": [10], "more": [10], "people": [45]})
    sample = {"households": D({"id": [1, 2], "size": [1, 3]}), "persons": D({"id": [1, 2, 2, 2]}), "household_id": "id"}
    controls = [
        Control(table=table, columns={"one": "size == 1", "more": "size >= 3"}),
        Control(table=table, total="people", unit="persons"),
    ]
    assert warned(fastpop.synthesize(**sample, controls=controls), "largest household in more has 3", "larger sample")


def test_a_label_that_nobody_wants_needs_no_sample_row():
    control = Control(table=D({"region": [1, 2, 3], "count": [50, 50, 0]}), by="region")
    assert fastpop.fit_weights(persons=D({"region": [1, 2]}), controls=[control]).warnings == []


def test_couples_carry_a_high_share_of_male_heads():
    ages = D(
        {
            "sex": np.repeat(["f", "m"], 4),
            "age": ["0-14", "15-29", "30-49", "50-79"] * 2,
            "count": [2500, 2000, 1900, 900] * 2,
        }
    )
    sizes = D({"size": ["1", "2", "3-5", "6+"], "count": [150, 300, 1400, 1100]})
    made = fastpop.generate(ages=ages, sizes=sizes, male_heads=0.88, seed=1)
    heads = made.persons.query("role == 'head'").merge(made.households)
    men = (heads.sex == "m").groupby(heads.type, observed=True).mean()
    assert (heads.sex == "m").mean() == pytest.approx(0.88, abs=0.001)
    assert men["couple_children"] > 0.97 and men["single"] < 0.7 and men["single_parent"] < 0.35
