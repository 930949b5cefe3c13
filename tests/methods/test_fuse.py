import re

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import InputError
from fastpop.methods.fuse import prediction
from tests.helpers import assert_same_tables, doubts, misses, plain, warned

D = pd.DataFrame
SHARED = ["tenure", "age", "income", "noise", "region"]


def survey(count, seed):
    """Trips peak in middle age, power rises with income, and the noise is in a unit that would swamp both."""
    rng = np.random.default_rng(seed)
    rows = D({"tenure": rng.choice(["owns", "rents"], count), "age": rng.integers(18, 82, count)})
    rows = rows.assign(income=rng.normal(size=count), noise=rng.normal(0, 1e6, count))
    rows["region"] = rng.choice(list("nesw"), count)
    rows["trips"] = -(((rows.age - 50) / 16) ** 2) + rng.normal(0, 0.7, count)
    rows["power"] = rows.income + rng.normal(0, 0.7, count)
    rows["heating"] = np.where(rng.random(count) < np.where(rows.region == "n", 0.9, 0.2), "gas", "none")
    return rows.assign(w=rng.gamma(2, 1, count))


DONORS, TRUTH = survey(1500, 0), survey(6000, 1)
KEYS = {"donors": DONORS, "exact": ["tenure"], "match": SHARED[1:], "donate": ["trips", "power", "heating"], "seed": 1}


def fused(persons=TRUTH[SHARED], **keys):
    return fastpop.fuse(persons=persons, **KEYS | keys)


def links(rows):
    return [
        ((rows.age - 50) ** 2).corr(rows.trips),
        rows.income.corr(rows.power),
        (rows.region == "n").corr(rows.heating == "gas"),
    ]


def test_one_donor_gives_all_and_the_links_are_kept():
    made = fused()
    persons, lent = made.persons, DONORS.iloc[made.persons.donor_id - 1].reset_index(drop=True)
    pd.testing.assert_frame_equal(persons[SHARED], TRUTH[SHARED])
    columns = ["tenure", *KEYS["donate"]]
    pd.testing.assert_frame_equal(persons[columns], lent[columns])
    np.testing.assert_allclose(links(persons), links(TRUTH), atol=0.05)
    assert made.warnings == [] and made.tables["donors"].uses.sum() == 6000


def test_donors_are_used_by_weight_but_do_not_force_their_mix():
    donors = DONORS.assign(w=DONORS.w * (DONORS.index > 9))
    uses = fused(donors=donors, weight="w").tables["donors"].uses
    assert uses[:10].sum() == 0 and (uses - 6000 * donors.w / donors.w.sum()).abs().sum() / 12_000 < 0.1
    rich = TRUTH[TRUTH.income > 0.5]
    assert fused(rich[SHARED]).persons.power.mean() == pytest.approx(rich.power.mean(), abs=0.2)


def test_copies_of_one_row_get_different_donors():
    copies = TRUTH[SHARED][:300].loc[np.arange(300).repeat(10)]
    assert fused(copies).persons.donor_id.groupby(copies.index).nunique().mean() > 6


def test_with_nothing_to_match_donors_are_drawn_by_weight():
    donors = D({"y": [1, 2, 3], "w": [1, 2, 7]})
    made = fastpop.fuse(households=D({"n": range(50)}), donors=donors, weight="w", donate=["y"])
    assert made.households.y.value_counts().to_dict() == {3: 35, 2: 10, 1: 5}


def test_a_missing_value_is_matched_on_the_rest_and_keeps_the_spread():
    made = fused(TRUTH[SHARED].assign(income=TRUTH.income.where(TRUTH.index % 2 == 0)))
    lacking = made.persons[1::2]
    assert warned(made, "3,000 have no value in 'income'") and lacking.donor_id.notna().all()
    assert ((lacking.age - 50) ** 2).corr(lacking.trips) == pytest.approx(links(TRUTH)[0], abs=0.05)
    assert lacking.power.std() == pytest.approx(TRUTH.power.std(), rel=0.06)
    gappy = DONORS.assign(age=DONORS.age.where(DONORS.index % 9 > 0), power=DONORS.power.where(DONORS.index % 7 > 0))
    np.testing.assert_allclose(links(fused(donors=gappy).persons), links(TRUTH), atol=0.08)


def test_one_without_a_donor_is_kept_and_counted():
    persons = TRUTH[SHARED][:100].assign(tenure=["squats"] * 3 + [None] * 2 + ["owns"] * 95)
    made = fused(persons, who="age > 0 and region != 'w'")
    assert made.persons.donor_id.notna().tolist() == ((persons.tenure == "owns") & (persons.region != "w")).tolist()
    counted = persons[:5][persons.region[:5] != "w"].tenure.fillna("no value").value_counts()
    assert plain(misses(made)).set_index("zone").target.to_dict() == counted.to_dict()
    assert warned(made, "no donor agrees") and warned(made, "'squats'", "'owns', 'rents'")
    assert "would get no donor" in repr(fastpop.check(KEYS | {"method": "fuse", "persons": persons}))


def banded(ages, cuts):
    return pd.cut(
        ages, [*cuts, 200], right=False, labels=[f"{a}-{b - 1}" for a, b in zip(cuts, [*cuts[1:], 200], strict=True)]
    )


@pytest.mark.parametrize("key", ["exact", "match"])
@pytest.mark.parametrize(("ours", "theirs"), [(None, 1), (1, None), (1, 2), (2, 1)])
def test_ages_meet_bands_and_bands_meet_coarser_ones(key, ours, theirs):
    def coded(rows, step):
        return rows.age if step is None else banded(rows.age, list(range(18, 82, 8 * step))).astype(str)

    donors = DONORS.assign(band=coded(DONORS, theirs), true_age=DONORS.age)
    made = fastpop.fuse(
        persons=D({"age": coded(TRUTH, ours)}), donors=donors, donate=["true_age"], **{key: [["age", "band"]]}
    )
    width = 8 * max(ours or 1, theirs or 1)
    agrees = (made.persons.true_age - 18) // width == (TRUTH.age - 18) // width
    assert agrees.mean() >= (1 if key == "exact" else 0.99)


BAD = [
    (
        {"persons": TRUTH[SHARED].assign(region=TRUTH.index % 4)},
        "'region' has '0', '1'.*'region' has 'e', 'n', 's', 'w'",
    ),
    ({"persons": TRUTH[SHARED].assign(tenure="O")}, "'tenure' has 'O', .* has 'owns', 'rents'.*relabel"),
    ({"persons": TRUTH[SHARED].assign(age=TRUTH.age // 10)}, "'age' has 1 to 8, .* has 18 to 81"),
    ({"persons": TRUTH[SHARED].assign(age="young")}, "'age' has 'young'"),
    (
        {
            "persons": TRUTH[SHARED].assign(age=banded(TRUTH.age, [18, 40, 60]).astype(str)),
            "donors": DONORS.assign(age=banded(DONORS.age, [18, 30, 50]).astype(str)),
        },
        "differently.*'40-59'.*'30-49'",
    ),
    ({"persons": TRUTH}, "second column 'trips'"),
    ({"donate": []}, "donate must name"),
    ({"donate": ["tripps"]}, "Did you mean 'trips'"),
    ({"donor_id": "w", "donors": DONORS.assign(w=1)}, "repeats an identifier"),
    ({"weight": "income"}, "0 or more"),
    ({"weight": "w", "donors": DONORS.assign(w=0)}, "can be a donor"),
    ({"households": D({"household_id": [1]})}, "say which get a donor"),
    ({"who": "age > 99"}, "No row"),
]


@pytest.mark.parametrize(("keys", "words"), BAD, ids=range(len(BAD)))
def test_bad_input_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        fused(**keys)


def test_a_code_for_no_value_is_doubted_on_either_side():
    assert doubts(fused, TRUTH[SHARED].assign(age=TRUTH.age.replace(30, -9)))
    assert doubts(fused, donors=DONORS.assign(age=DONORS.age.replace(30, 999)))


def test_relabel_brings_two_codings_together():
    made = fused(TRUTH[SHARED].assign(tenure="O"), donors={"file": DONORS, "relabel": {"owns": "O"}})
    assert (DONORS.tenure[made.persons.donor_id - 1] == "owns").all()


def test_a_large_file_is_streamed_to_the_same_tables(tmp_path, monkeypatch):
    persons = TRUTH[SHARED].assign(income=TRUTH.income.where(TRUTH.index % 50 > 0))
    persons.to_parquet(tmp_path / "persons.parquet", row_group_size=1000)
    monkeypatch.setattr("fastpop.arrays.RUN_ROWS", 700)
    held = fused(persons, who="age > 20", workers=1)
    monkeypatch.setattr("fastpop.population.roster.PART_ROWS", 1000)
    project = KEYS | {"method": "fuse", "persons": tmp_path / "persons.parquet", "who": "age > 20"}
    assert_same_tables(fastpop.run(project, tmp_path / "out", workers=3), held)
    assert len(list((tmp_path / "out" / "persons.parquet").iterdir())) == 6


def test_the_report_compares_and_says_what_it_cannot_know(tmp_path):
    made = fused(donors=DONORS.assign(heating=DONORS.heating.replace("none", "<b>")))
    made.write(tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(words in page for words in ("cannot know", "By region", "By age", "&lt;b&gt;", "fair share"))
    result, own = map(float, re.search(r"trips, mean</td><td>(.*?)</td><td>(.*?)<", page).groups())
    np.testing.assert_allclose([result, own], [made.persons.trips.mean(), DONORS.trips.mean()], atol=0.001)
    recovered = float(re.search(r"power</td><td>correlation</td><td>(.*?)<", page)[1])
    assert recovered == pytest.approx(1 / 1.49, abs=0.1)  # the share of its variance that income explains


def test_the_penalty_is_that_of_least_generalised_cross_validation():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, 25))
    answers = design @ rng.normal(0, 0.2, (25, 2)) + rng.normal(size=(60, 2))
    solvers = [np.linalg.solve(design.T @ design + penalty * np.eye(25), design.T) for penalty in prediction.PENALTIES]
    scores = [((answers - design @ s @ answers) ** 2).sum() / (59 - np.trace(design @ s)) ** 2 for s in solvers]
    coefficients = prediction._ridge(design.T @ design, design.T @ answers, (answers**2).sum(), 60)[1]
    np.testing.assert_allclose(coefficients, solvers[np.argmin(scores)] @ answers)
