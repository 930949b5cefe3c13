"""Files as people save them."""

import gzip
import io
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import FastpopWarning, InputError, read_table
from fastpop.tables.labels.band_labels import read_band
from tests.helpers import METHODS, assert_same_tables, with_earlier_steps_done


def as_csv(cells, **options):
    return cells.to_csv(index=False, lineterminator="\n", **options)


def regrouped(cells, thousands, decimal):
    def rewrite(text):
        whole, point, rest = text.partition(".")
        return f"{int(whole):,}".replace(",", thousands) + decimal * bool(point) + rest

    amounts = [
        name
        for name in cells
        if name in ("count", "income", "weight", "employed") and cells[name].str[0].str.isdigit().all()
    ]
    return cells.assign(**{name: cells[name].map(rewrite) for name in amounts})


def zipped(cells):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("folder/table.csv", as_csv(cells))
        archive.writestr("__MACOSX/._table.csv", "x")
    return stream.getvalue()


def workbook(cells):
    with pd.ExcelWriter(stream := io.BytesIO()) as book:
        pd.read_csv(io.StringIO(as_csv(cells)), dtype={"place": str}).to_excel(
            book, index=False, startrow=2, startcol=1
        )
        book.sheets["Sheet1"]["A1"] = "Table 1: as published"
        book.book.create_sheet("empty")
    return stream.getvalue()


FORMS = {
    "tabs in UTF-16": lambda cells: as_csv(cells, sep="\t").encode("utf-16"),
    "Windows": lambda cells: as_csv(cells).replace("\n", "\r\n").encode("cp1252"),
    "a mark and old line ends": lambda cells: as_csv(cells, quoting=1).replace("\n", "\r").encode("utf-8-sig"),
    "decimal commas": lambda cells: ("sep=;\n" + as_csv(regrouped(cells, "\u00a0", ","), sep=";")).encode(),
    "thousands": lambda cells: as_csv(regrouped(cells, ",", ".")).encode(),
    "padding": lambda cells: as_csv(cells, sep="|").replace("|", " | ").replace("\n", " \n\n").encode(),
    "a title and notes": lambda cells: f"Table 1, revised\n\n{as_csv(cells, sep=';')}\nSource: a census\n".encode(),
    "notes close below": lambda cells: f"Table 1\n{as_csv(cells)}Source: a census\n".encode(),
    "empty cells all round": lambda cells: as_csv(cells).replace("\n", ",,\n").encode() + b"," * (cells.shape[1] + 1),
    "gzip": lambda cells: gzip.compress(as_csv(cells).encode()),
    "zip": zipped,
    "Excel": workbook,
}
CLEAN = 'place,name,count,weight\n07511,Liège,1234567,0.125\n95.,"Hull, City of",12,1500.5\nx1,Zürich,1000,3\n'


@pytest.fixture
def read(tmp_path):
    def call(content, **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / "t.csv", **options)

    return call


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(read, form):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        clean = read(CLEAN)
    assert clean.to_numpy().tolist()[:2] == [["07511", "Liège", 1234567, 0.125], ["95.", "Hull, City of", 12, 1500.5]]
    pd.testing.assert_frame_equal(read(FORMS[form](pd.read_csv(io.StringIO(CLEAN), dtype=str))), clean)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_every_form(example, method):
    project = with_earlier_steps_done(example(method, 600))
    clean = fastpop.run(project)
    tables = {path: pd.read_csv(path, dtype=str) for path in project.parent.glob("*.csv")}
    for form in FORMS.values():
        for path, cells in tables.items():
            path.write_bytes(form(cells))
        assert_same_tables(fastpop.run(project), clean)
    for path, cells in tables.items():
        path.write_text(as_csv(cells.rename(columns=str.upper)))
    np.testing.assert_array_equal(fastpop.run(project).fit.result, clean.fit.result)


@pytest.mark.parametrize("method", ["synthesize", "generate", "assemble", "group"])
def test_worded_bands_give_the_same_fit(example, method):
    project = example(method, 600)
    clean = fastpop.run(project).fit
    for path in project.parent.glob("*.csv"):
        text = re.sub(r"(?<=,)0-(\d+)", lambda band: f"Under {int(band[1]) + 1}", path.read_text())
        path.write_text(re.sub(r"(\d)-(\d)", r"\1 to \2", text).replace("+", " and over"))
    worded = fastpop.run(project).fit
    assert worded.target.sum() == pytest.approx(clean.target.sum())
    assert worded.result.sum() == pytest.approx(clean.result.sum(), rel=0.002)
    assert (
        worded.cause.isin(["no such sample row", "tables disagree"]).sum()
        == clean.cause.isin(["no such sample row", "tables disagree"]).sum()
    )


@pytest.mark.parametrize(
    ("content", "message", "options", "rows"),
    [
        ("a;b\nx;1.234\n", "decimal =", {"decimal": ","}, [["x", 1234]]),
        ("a\tb\nx\t1,234\n", "decimal =", {"thousands": "."}, [["x", 1.234]]),
        ("1,2\n3,4\n", "header = 1", {"header": 1}, [[3, 4]]),
        (
            "a,b\n1,2\n3,4,5\n6,7\n",
            "more cells than its header in: row 3",
            {"separator": ";"},
            [["1,2"], ["3,4,5"], ["6,7"]],
        ),
    ],
)
def test_an_ambiguous_file_names_the_key_that_settles_it(read, content, message, options, rows):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options, text=["a,b"] * ("separator" in options)).to_numpy().tolist() == rows


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        ("Title\na,b\n1,2\n", "header = 2", {"header": 2}),
        ("a,b\n1,2\nSource: us\n", "notes = 1", {"notes": 1}),
        ("a,b\nx,2\ny,3\nTotal,5\n", "totals = ", {"totals": ["Total"]}),
        ("地域,b\n青葉町,1\n旭ケ丘,2\n".encode("cp932"), "青葉町|地域", {"encoding": "cp932"}),
        ("a,b\nfirst,second\n1,2\n", "skip = 1", {"skip": 1}),
        ("a,b\n1,2\n3,..\n", "missing =", {"missing": [".."]}),
        ("a,b,n\nx,p,1\n,q,2\ny,p,3\n,q,4\n", "fill =", {"fill": ["a"]}),
        ("a,b\nKraków Łódź,2\n".encode("cp1250"), "encoding =", None),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "fewer cells", None),
        ("a,b\n1,2\na,b\n3,4\n", "repeats its header", None),
    ],
)
def test_a_guess_is_warned_of_until_it_is_stated(read, content, message, options):
    with pytest.warns(FastpopWarning, match=message):
        guessed = read(content)
    if options:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            pd.testing.assert_frame_equal(read(content, **options), guessed)


@pytest.mark.parametrize(
    ("content", "shape"),
    [
        ("zone,a,b\nnorth,1,2\nsouth,,\n", (2, 3)),
        ("zone,district\nA,north side of town\nB,south side of town\n", (2, 2)),
        (",count\nx,1\ny,2\n", (2, 2)),
        ("zone,2020,2021\nx,1,2\n", (1, 3)),
        ("zone,tags\n1,a;b\n2,c;d\n", (2, 2)),
        ("zone\n1\n2\n", (2, 1)),
        ("a,b\n", (0, 2)),
        ('a,b\n"two\nlines",5" pipe\n', (1, 2)),
        ("zone,n\nx,l2\ny,3\nz,4\n", (3, 2)),
    ],
)
def test_data_is_not_taken_for_titles_or_notes(read, content, shape):
    assert read(content).shape == shape


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\x89PNG\x00\x01" + b"x" * 99, "not a table"),
        (b"\x1f\x8bhalf", "Cannot read"),
        ('a,b\n1,"x\n2,y\n', "never closes"),
    ],
)
def test_what_is_no_table(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_sheets_and_labels_can_be_stated(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "census.xlsx") as book:
        pd.DataFrame({"age": ["0 tot 20 jaar", "20+"], "n": [2, 4]}).to_excel(book, sheet_name="ages", index=False)
        pd.DataFrame({"size": [3], "count": [2]}).to_excel(book, sheet_name="sizes", index=False)
    ages, sizes = {"file": path, "sheet": "ages", "rename": {"n": "count"}}, {"file": path, "sheet": "sizes"}
    with pytest.raises(InputError, match=r'several sheets: ages, sizes.*sheet = "ages"'):
        read_table(path)
    with pytest.raises(InputError, match=r'relabel = \{ "0 tot 20 jaar"'):
        fastpop.generate(ages=ages, sizes=sizes)
    persons = fastpop.generate(ages=ages | {"relabel": {"0 tot 20 jaar": "0-19"}}, sizes=sizes).persons
    assert (len(persons), (persons.age < 20).sum()) == (6, 2)


def test_band_spellings():
    spellings = {
        (0, 4): ["0 to 4", "0_4", "Aged 0\u20134 years", "0 - 4"],
        (-np.inf, 4): ["Under 5", "under 5 years", "<5", "4 and under"],
        (85, np.inf): ["85 and over", "85 years and over", "85_plus", "85 or more persons", ">=85"],
        (5, 9): ["5 à 9 ans", "De 5 a 9 años", "5 bis unter 10 Jahre", "5 tot en met 9 jaar", "5 to under 10"],
        (25_000, 49_999): ["$25,000 to $49,999", "25.000 bis unter 50.000 €", "25\u202f000 à 49\u202f999 euros"],
        (-np.inf, 17): ["Moins de 18 ans", "jonger dan 18 jaar", "unter 18 Jahren", "Menores de 18 años"],
        (6, np.inf): ["6 personnes ou plus", "6 jaar of ouder", "6 Jahre und älter", "6 y más", "6-or-more-person"],
        None: ["0 tot 5 jaar", "plus de 65 ans", "over 65", "5-3", "years"],
    }
    for ends, labels in spellings.items():
        assert [read_band(label) for label in labels] == [ends] * len(labels)


def test_tables_as_published(cases):
    nomis, cbs, acs, tablebuilder = (
        read_table(next(cases.parent.glob(f"files/{name}_*"))) for name in ("nomis", "cbs", "acs", "abs")
    )
    assert (len(nomis), nomis.iloc[:, 1].sum()) == (348, 23_366_044)
    assert (len(cbs), cbs.iloc[:, 4:].sum().tolist()) == (40, [144_765, 125_380, 222_242, 24_749])
    assert (acs.shape, acs.S1401_C01_032E.isna().sum(), acs.S1401_C01_032E.dtype.kind) == ((20, 410), 3, "i")
    assert (len(tablebuilder), tablebuilder.groupby("SA2")["count"].sum().tolist()) == (336, [10_544, 4_763, 5_708])
