"""From the Census Bureau's downloads to a population."""

import csv
import json
import re
import subprocess
import sys
import tomllib
import zipfile

import pandas as pd
import pytest

import fastpop
from fastpop.cli import invoke
from fastpop.examples import downloads as example
from fastpop.interop.census.recipes import read_recipes
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.table import Table
from tests.helpers import assert_same_tables

CROSSWALK = "2020_Census_Tract_to_2020_PUMA.txt"


@pytest.fixture
def folder(tmp_path):
    example.write_downloads(tmp_path / "downloads", 7200)
    for path in (tmp_path / "downloads").glob("xx_*"):  # LODES, which has tests of its own
        path.unlink()
    return tmp_path / "downloads"


@pytest.fixture
def init(folder, capsys):
    """Returns what init said, and the project file."""

    def call(status=0):
        (folder / "project.toml").unlink(missing_ok=True)
        assert invoke(["init", str(folder)]) == status
        return "".join(capsys.readouterr()), folder / "project.toml"

    return call


def take(folder, pattern):
    (path,) = folder.glob(pattern)
    frame = pd.read_csv(path, dtype=str, encoding="utf-8-sig")
    path.unlink()
    return frame


def test_totals_are_exact_and_nobody_lives_in_a_vacant_dwelling(init):
    said, project = init()
    result = fastpop.run(project)
    housing, _ = example.make_records(7200)
    occupied = housing[housing.NP > 0]
    for frame in (occupied, result.households):
        frame["kind"] = frame.block_group.astype(str) + frame.TYPEHUGQ.astype(str)
    assert result.households.kind.value_counts().to_dict() == occupied.kind.value_counts().to_dict()
    assert (result.households.NP.sum(), result.fit.within_margin.mean() > 0.99) == (len(result.persons), True)
    assert (result.households.income - result.households.HINCP * 1.02).abs().max() < 1e-6
    assert all(words in said for words in ("Used:", "B19001", "To download next:", "B03002"))
    before = project.read_bytes()
    assert (invoke(["init", str(project.parent)]), project.read_bytes()) == (2, before)


def as_api(table, path):
    geoid = table.GEO_ID.str[9:]
    places = {"state": geoid.str[:2], "county": geoid.str[2:5], "tract": geoid.str[5:11]}
    places |= {"block group": geoid.str[11:]} if geoid.str.len().max() > 11 else {}
    rows = table.drop(columns="GEO_ID").assign(**places)[1:]
    path.write_text(json.dumps([list(rows), *rows.to_numpy().tolist()]))


def as_summary_file(table, path):
    rows = table[1:].rename(columns=lambda name: re.sub(r"_(\d+)([EM])", r"_\2\1", name))
    others = rows[:3].assign(GEO_ID=["0400000US99", "0500000US99001", rows.GEO_ID[1][:9] + "01" + rows.GEO_ID[1][11:]])
    pd.concat([others, rows]).to_csv(path, sep="|", index=False)


def as_old_layout(table, path):
    table[[*table.columns[1:], "GEO_ID"]].to_csv(path, index=False, quoting=csv.QUOTE_ALL)


def as_zip(table, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("Data.csv", table.to_csv(index=False))
        archive.writestr("Column-Metadata.csv", "Column Name,Label\nGEO_ID,Geography\n")
        archive.writestr("X-Table-Notes.txt", "Notes")


def in_two_files(table, path):
    table[:3].to_csv(path, index=False)
    table.drop([1, 2]).to_csv(f"{path}b", index=False)


@pytest.mark.parametrize("write", [as_api, as_summary_file, as_old_layout, as_zip, in_two_files])
def test_every_layout_under_any_name_gives_the_same(folder, init, write):
    expected = fastpop.run(init()[1])
    for number, name in enumerate(example.TABLES):
        write(take(folder, f"*{name}*"), folder / f"file {number}")
    result = fastpop.run(init()[1])
    assert (result.fit.target.tolist(), result.warnings) == (expected.fit.target.tolist(), expected.warnings)
    pd.testing.assert_frame_equal(result.persons, expected.persons)


@pytest.mark.parametrize("form", ["parts", "parquet", "older names"])
def test_every_form_of_the_sample(folder, init, form):
    expected = fastpop.run(init()[1])
    for letter in "hp":
        rows = take(folder, f"csv_{letter}*")
        if form == "parts":
            with zipfile.ZipFile(folder / f"{letter}.zip", "w") as archive:
                archive.writestr("psam_a.csv", rows[:500].to_csv(index=False))
                archive.writestr("psam_b.csv", rows[500:].to_csv(index=False))
                archive.writestr("README.pdf", "%PDF")
        elif form == "parquet":
            rows.to_parquet(folder / letter)
        else:
            wide = rows.join(pd.DataFrame(0, rows.index, [f"wgtp{i}" for i in range(1, 81)]))
            wide.rename(columns={"STATE": "ST", "TYPEHUGQ": "TYPE", "SERIALNO": "serialno"}).to_csv(
                folder / letter, index=False
            )
    result = fastpop.run(init()[1])
    pd.testing.assert_frame_equal(result.fit, expected.fit)
    assert "wgtp1" not in result.households


def test_special_values(folder, init):
    table = take(folder, "*B19001*")
    table.loc[1, ["B19001_002M", "B19001_003E"]] = "-555555555", "-666666666"
    as_summary_file(table, folder / "income.dat")
    fit = fastpop.run(init()[1]).fit.query("control == 'B19001'")
    assert (len(fit), fit.moe.isna().sum()) == ((len(table) - 1) * 16 - 1, 1)


def test_it_falls_back_cuts_and_says_so(folder, init):
    take(folder, "csv_h*").drop(columns=["VEH", "ADJINC"]).to_csv(folder / "h.csv", index=False)
    for name in ("B25009", "B01001"):
        take(folder, f"*{name}*")[:9].to_csv(folder / name, index=False)
    (folder / "unknown.csv").write_text("GEO_ID,B99999_001E\n1400000US99001010100,5\n")
    said, project = init()
    result = fastpop.run(project)
    assert (result.households.block_group.nunique(), result.households.tract.nunique()) == (8, 2)
    assert result.fit.query("control == 'B08201'").category.nunique() == 4
    assert all(words in said for words in ("has no VEH", "no ADJINC", "B99999 of unknown.csv: there is no recipe"))


def test_group_quarters_by_block_are_added_up(folder, init):
    expected = fastpop.run(init()[1]).households
    table = take(folder, "*P5*")
    blocks = (table[1:].assign(GEO_ID="1000000US" + table.GEO_ID.str[9:] + end) for end in ("001", "002"))
    pd.concat([table[:1], *blocks]).to_csv(folder / "blocks.csv", index=False)
    households = fastpop.run(init()[1]).households
    assert households.group_quarters.value_counts().tolist() == [7200, 2 * expected.group_quarters.sum()]


def test_a_user_adds_a_recipe(folder, init):
    table = take(folder, "*B19001*")
    table.iloc[:, :7].rename(columns=lambda name: name.replace("B19001", "X1")).to_csv(folder / "x.csv", index=False)
    lines = '[[2, 1, "Poor", "income < 10000"], [3, 1, "Less so", "10000 <= income < 15000"]]'
    (folder / "mine.toml").write_text(f'table = "X1"\ntitle = "Mine"\nunit = "households"\nlines = {lines}')
    assert "X1" in [control["name"] for control in tomllib.loads(init()[1].read_text())["controls"]]


@pytest.mark.parametrize(
    ("column", "message"),
    [("TRACTCE", "tracts are of different vintages"), ("PUMA5CE", "PUMAs are of different vintages")],
)
def test_the_wrong_vintage_is_an_error_unless_the_right_one_is_there_too(folder, init, column, message):
    expected = fastpop.run(init()[1])
    right = take(folder, CROSSWALK)
    right.assign(**{column: right[column].str[:-1] + "7"}).to_csv(folder / "a.txt", index=False)
    assert message in init(status=2)[0]
    right.to_csv(folder / "b.txt", index=False)
    assert_same_tables(fastpop.run(init()[1]), expected)


@pytest.mark.parametrize(
    ("gone", "message"), [("csv_p*", "no PUMS person file"), (CROSSWALK, "tracts' PUMAs"), ("ACS*", "no table")]
)
def test_what_is_missing_is_named(folder, init, gone, message):
    for path in folder.glob(gone):
        path.unlink()
    assert message in init(status=2)[0]


CODES = {
    "AGEP": range(100), "SEX": [1, 2], "HISP": range(1, 25), "RAC1P": range(1, 10), "RACNUM": [2, 3], "RACSOR": [0, 1],
    "NP": range(1, 21), "VEH": range(7), "TEN": range(1, 5), "BLD": range(1, 11), "ESR": range(1, 7),
    "HHT": range(1, 8), "POVPIP": range(502), "TYPEHUGQ": [2, 3], "workers": range(5),
    "income": [-5, 9999.5, *range(0, 250_001, 5000)],
}  # fmt: skip
LINES = {
    "B01001": 49, "B01003": 1, "B03002": 21, "B08201": 30, "B08202": 22, "B11016": 16, "B19001": 17, "B23025": 7,
    "B25003": 3, "B25009": 17, "B25024": 11, "B25044": 15, "B26001": 1, "C17002": 8, "P5": 10,
}  # fmt: skip


@pytest.mark.parametrize("name", LINES)
def test_each_recipe_counts_every_code_of_the_dictionary_once(tmp_path, name):
    recipe = read_recipes(tmp_path)[name]
    lines = recipe.countable_lines(lambda number: number not in recipe.unsplit, lambda _: True)
    assert recipe.length == LINES[name]
    names = [own for own in CODES if any(re.search(rf"\b{own}\b", line.condition) for line in lines)]
    if lines:
        rows = pd.MultiIndex.from_product([CODES[own] for own in names], names=names).to_frame(index=False)
        possible = (
            rows.query("workers <= NP")
            if "workers" in rows
            else rows.query("HHT > 3 or NP > 1")
            if "HHT" in rows
            else rows
        )
        evaluator = Evaluator(Table(possible, name))
        assert (sum(evaluator.matches(line.condition, name)[0].astype(int) for line in lines) == 1).all()


def test_the_recipes_have_the_bureaus_labels(cases):
    recipes = read_recipes(cases)
    for path in (cases / "utah" / "downloads").glob("*etadata*"):
        labels = dict(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
        name = re.search(r"\.(\w+?)[-_]", path.name)[1]
        for number, depth, label, _ in recipes[name].lines:
            published = (labels.get(f"{name}_{number:03}E") or labels[f"{name}_{number:03}N"]).split("!!")[2:]
            assert (len(published), published[-1].rstrip(":").removesuffix(" available")) == (depth, label)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_utah_is_within_its_ceilings(cases, tmp_path, seed):
    assert invoke(["init", str(cases / "utah" / "downloads"), "-o", str(tmp_path / "utah.toml")]) == 0
    fastpop.run(tmp_path / "utah.toml", tmp_path / "out", seed=seed)
    checked = subprocess.run(
        [sys.executable, cases.parent / "tools/check_utah.py", tmp_path / "out"], capture_output=True
    )
    assert checked.returncode == 0, checked.stdout
