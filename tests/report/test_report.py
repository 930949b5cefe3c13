"""The report, and text that must stay text."""

import re

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop.cli import invoke
from tests.helpers import METHODS, assert_same_tables, in_browser, needs_browser, warned

OWN_PICTURE = {
    "synthesize": "how often they were copied",
    "allocate": "Households by share of",
    "generate": "Couples by age",
    "assemble": "Households by type",
    "group": "Couples by age",
    "transition": "Change by bin",
    "place": "Households by outcome",
    "assign": "The largest flows",
    "fuse": "What matching cannot know",
    "schedule": "What had to give way",
}
MARKUP = '<img src=x onerror="document.title=1">'


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_report_that_can_be_made_again(example, small_areas, tmp_path, method):
    population = fastpop.run(example(method, tracts=2), tmp_path / "out")
    page = (path := tmp_path / "out" / "report.html").read_text()
    assert OWN_PICTURE[method] in page and "targets are met" in page
    assert ("Age pyramid" in page) == (population.persons is not None)
    assert page.count("<svg viewBox") == population.fit.control.nunique()
    alone = (population.households.filter(["size", "persons", "NP"]).iloc[:, 0] == 1).sum()
    assert re.search(r"Household sizes.*?<th>1</th>.*?<td>([\d,]+)</td>", page, re.DOTALL)[1] == f"{alone:,}"
    path.unlink()
    assert invoke(["report", str(path.parent)]) == 0
    assert path.read_text() == page


@pytest.mark.parametrize("shared_sample", [False, True])
def test_the_pictures_count_the_population(example, small_areas, shared_sample):
    project = example(tracts=2)
    project.write_text(project.read_text().replace("sample_level", "# " * shared_sample + "sample_level"))
    population = fastpop.run(project)
    pictures, persons = population._record.runs[""].pictures, population.persons
    assert pictures["Age pyramid"]["male"]["40-44"] == (persons.age.between(40, 44) & (persons.sex == "male")).sum()
    reuse, copies = (
        pictures["Sample rows by how often they were copied"]["rows"],
        population.households.survey_id.value_counts(),
    )
    assert reuse["2-4"] == copies.between(2, 4).sum()
    assert sum(reuse.values()) == len(pd.read_csv(project.with_name("households.csv")))


def hostile(zone=MARKUP, **columns):
    table = pd.DataFrame({"zone": [zone], "n": [4], MARKUP: [9]})
    controls = [
        fastpop.Control(table=table, level="zone", total="n"),
        fastpop.Control(table=table, level="zone", columns={MARKUP: "age > 0"}),
    ]
    persons = pd.DataFrame({"age": [30, 40, 50, 60], "sex": MARKUP} | columns)
    return {"method": "synthesize", "persons": persons, "levels": ["zone"], "controls": controls, "seed": 1}


def test_labels_are_escaped(tmp_path):
    population = fastpop.run(hostile(), tmp_path)
    for page in ((tmp_path / "report.html").read_text(), population._repr_html_()):
        assert "<img" not in page and "&lt;img" in page


@pytest.mark.slow
@needs_browser
def test_the_page_in_a_browser(tmp_path):
    fastpop.run(hostile(), tmp_path / "out")
    shown, pixels = in_browser(tmp_path / "out" / "report.html", tmp_path)
    assert "<title>synthesize: 4 persons" in shown and "1 of 2 targets are met" in shown
    assert not re.search(r"<(img|script|link|iframe)|href=", shown)
    assert (np.abs(pixels - [0x2F, 0x6F, 0xAD]).max(axis=2) < 40).any()


@pytest.mark.parametrize("streamed", [True, False])
def test_formulas_are_neutralised_in_csv_only(tmp_path, streamed):
    text = ["=1+1", "'=x", "-5", "plain"]
    project = hostile("@home", **{"note": text, "debt": [-1.5, 2, 3, 4], "=head": "007"})
    held = fastpop.run(project)
    if streamed:
        fastpop.run(project, tmp_path / "csv", format="csv")
    else:
        with pytest.warns(fastpop.FastpopWarning, match="formula"):
            held.write(tmp_path / "csv", format="csv")
    raw = pd.read_csv(tmp_path / "csv" / "persons.csv").sort_values("age")
    assert raw.note.tolist() == ["'=1+1", "''=x", "-5", "plain"]
    assert (raw.zone[0], raw.debt.min(), "'=head" in raw) == ("'@home", -1.5, True)
    assert pd.read_csv(tmp_path / "csv" / "fit.csv").zone[0] == "'@home"
    reopened = fastpop.Population.read(tmp_path / "csv")
    assert warned(reopened, "formula", "'note'")
    assert_same_tables(reopened, held)
    reopened.write(tmp_path / "parquet")
    assert sorted(pd.read_parquet(tmp_path / "parquet" / "persons.parquet").note) == sorted(text)
    assert not warned(fastpop.Population.read(tmp_path / "parquet"), "formula")
