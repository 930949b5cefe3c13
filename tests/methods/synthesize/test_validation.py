"""Tables that are only held against the result, and how much of its sample each area uses."""

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import Control
from fastpop.cli import invoke
from tests.helpers import plain, warned

HELD_OUT = """
[[controls]]
table = "cars.csv"
level = "{level}"
validate = true
name = "cars"
columns.none = "cars == 0"
columns.cars = "sum(cars)"

[[controls]]
table = "sexes.csv"
unit = "persons"
by = ["sex"]
validate = true
"""


@pytest.mark.parametrize("method", ["synthesize", "fit_weights"])
@pytest.mark.parametrize("level", ["district", "block"])
def test_a_validation_table_is_counted_and_changes_nothing(example, small_areas, tmp_path, method, level):
    path = example(households=1000, blocks=3, tracts=2)
    path.write_text(path.read_text().replace('"synthesize"', f'"{method}"'))
    without = fastpop.run(path)
    zones = pd.read_csv(path.with_name("geography.csv"))[level].unique()[1:]
    pd.DataFrame({level: zones, "none": 5, "cars": 50}).to_csv(path.with_name("cars.csv"), index=False)
    pd.DataFrame({"sex": ["female", "male"], "count": 900}).to_csv(path.with_name("sexes.csv"), index=False)
    path.write_text(path.read_text() + HELD_OUT.format(level=level))
    result = fastpop.run(path, tmp_path / "out")
    name = "households" if method == "synthesize" else "weights"
    pd.testing.assert_frame_equal(plain(result.tables[name]), plain(without.tables[name]))
    assert result.warnings == without.warnings

    rows = result.tables[name].astype({level: int, "survey_id": int})
    weights = rows.weight if method == "fit_weights" else 1
    cars = rows.survey_id.map(pd.read_csv(path.with_name("households.csv"), index_col="survey_id").cars)
    counted = pd.DataFrame({"none": (cars == 0) * weights, "cars": cars * weights}).groupby(rows[level]).sum()
    fit = result.fit[result.fit.control == "cars"]
    assert fit.result.tolist() == pytest.approx(counted.reindex(np.sort(zones), fill_value=0).to_numpy().ravel())
    women = pd.read_csv(path.with_name("persons.csv")).query("sex == 'female'").survey_id.value_counts()
    assert result.fit.result[result.fit.control == "sex"].iloc[0] == pytest.approx(
        (rows.survey_id.map(women) * weights).sum()
    )

    _, verdict, validation = repr(result).splitlines()[:3]
    assert verdict == repr(without).splitlines()[1]
    assert f"{(fit.result - fit.target).abs().sum() / fit.target.sum() / 2:.1%} is misplaced, against" in validation
    assert validation.partition("'")[0] in (tmp_path / "out" / "report.html").read_text()
    assert invoke(["run", str(path), "-o", str(tmp_path / "out"), "--strict"]) == bool(without.fit.cause.notna().any())


def test_validation_by_shares_and_margins():
    table = pd.DataFrame({"zone": ["a"], "n": [10], "young": [30], "old": [70], "moe": [25]})
    columns = {"young": "age < 40", "old": "age >= 40"}
    controls = [
        Control(
            table=table, level="zone", columns=columns, moe={"old": "moe"}, rescale=True, validate=True, importance=2
        ),
        Control(table=table, level="zone", total="n"),
    ]
    result = fastpop.synthesize(persons=pd.DataFrame({"age": [30, 50]}), levels=["zone"], controls=controls, seed=1)
    fit = result.fit.set_index("category")
    assert fit.target.to_dict() == {"n": 10, "young": 3, "old": 7} and fit.within_margin["old"]
    assert "100% of cells within their margins" in repr(result) and warned(result, "importance is not used")


def test_generate_gives_validation_its_line():
    ages, sizes = pd.DataFrame({"age": ["20-59"], "count": [10]}), pd.DataFrame({"size": [1, 2], "count": [8, 1]})
    result = fastpop.generate(ages=ages, sizes=sizes, validation={"alone": sizes.assign(count=[1, 8])})
    assert "All 3 targets are met.\nValidation, not fitted: alone is off by 14" in repr(result)


@pytest.mark.parametrize("method", ["synthesize", "fit_weights"])
@pytest.mark.parametrize("own_samples", [True, False])
def test_the_effective_sample_size_of_each_area(example, small_areas, tmp_path, method, own_samples):
    path = example(households=2000, tracts=2)
    text = path.read_text().replace('"synthesize"', f'"{method}"')
    path.write_text(text if own_samples else text.replace("sample_level", "# sample_level"))
    result = fastpop.run(path, tmp_path / "out")
    if method == "synthesize":
        weights = result.households.groupby(["district", "survey_id"], observed=True).size()
    else:
        weights = result.weights.groupby(["block", "survey_id"], observed=True).weight.sum()
    by_area = weights.groupby(level=0, observed=True)
    use = result.tables["sample_use"].set_index("zone").loc[by_area.size().index]
    assert len(use) == len(result.tables["sample_use"])
    assert use.effective_size.tolist() == pytest.approx(by_area.agg(lambda w: w.sum() ** 2 / (w**2).sum()).tolist())
    assert use.rows_used.tolist() == by_area.agg(np.count_nonzero).tolist()
    assert use.its_weight.tolist() == pytest.approx(by_area.max().tolist())
    assert weights[list(zip(use.index, use.most_used, strict=True))].tolist() == pytest.approx(use.its_weight.tolist())
    thinnest = use.iloc[use.effective_size.argmin()]
    page = (tmp_path / "out" / "report.html").read_text()
    assert f"<td>{thinnest.effective_size:,.1f}</td><td>{thinnest.most_used} (" in page
