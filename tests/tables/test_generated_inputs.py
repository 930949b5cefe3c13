"""Inputs that Hypothesis makes up. FASTPOP_EXAMPLES sets how many; with it, each run tries others."""

import contextlib
import csv
import io
import itertools
import math
import os
import re
import tempfile
from pathlib import Path

import pandas as pd
import tomli_w
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import fastpop
from fastpop import Control, InputError
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.operations import FUNCTIONS
from fastpop.tables.labels.band_labels import read_bands, read_intervals
from fastpop.tables.table import Table

EXAMPLES = os.environ.get("FASTPOP_EXAMPLES")
searching = settings(
    max_examples=int(EXAMPLES or 150),
    derandomize=not EXAMPLES,
    deadline=5000 if EXAMPLES else None,  # milliseconds. Only a search by hand is timed
    database=None,
    suppress_health_check=list(HealthCheck),
)

SAMPLE = pd.DataFrame({"age": [3, 30, 70], "sex": ["f", "m", "f"]})
WORDINGS = [
    ["0-14", "15-64", "65+"],
    ["Under 15", "15 to 64 years", "65 years and over"],
    ["Age: -14", "Age: 15 - 64", "Age: 65 -"],
]
ZONES = [["E0101", "E0102", "E0201", "E0202"], ["Ashby", "Bury", "Alle", "Dent"], ["1", "2", "3", "4"]]
MARKS = [("", "."), (",", "."), (".", ","), (" ", ",")]  # of thousands and of decimals


def _choices(rows):
    """A town called Alle that happens to be the sum of others shows two signs, and so is taken for a total."""
    return [*itertools.combinations(rows, 2), rows]


@st.composite
def written_tables(draw):
    """Return a file's text, the keys that its shape needs, its true targets, and whether its marks are plain."""
    counts = draw(st.lists(st.lists(st.integers(1, 3000), min_size=3, max_size=3), min_size=4, max_size=4))
    zones, bands = draw(st.sampled_from(ZONES)), draw(st.sampled_from(WORDINGS))
    rows = list(zip(zones, counts, strict=True))
    assume(
        "Alle" not in zones
        or all(abs(sum(counts[2]) - sum(map(sum, some))) > 50 for some in _choices(counts[:2] + counts[3:]))
    )

    def summed(name, parts):
        return name, [sum(column) for column in zip(*(values for _, values in parts), strict=True)]

    rows = list(draw(st.permutations(rows)))
    if draw(st.booleans()):
        names = draw(st.sampled_from([("Total north", "Total south"), ("Subtotal 1", "Subtotal 2")]))
        rows = [*rows[:2], summed(names[0], rows[:2]), *rows[2:], summed(names[1], rows[2:])]
    if total := draw(st.sampled_from([None, "Total", "Insgesamt", "Shire", "E0"])):
        rows.insert(draw(st.sampled_from([0, len(rows)])), summed(total, list(zip(zones, counts, strict=True))))
    labels = list(bands)
    if all_ages := draw(st.sampled_from([None, "All ages", "Total", "Kaikki"])):
        labels.append(all_ages)
        rows = [(zone, [*values, sum(values)]) for zone, values in rows]
    thousands, _ = draw(st.sampled_from(MARKS))
    rows = [(zone, [f"{n:,}".replace(",", thousands) for n in values]) for zone, values in rows]
    if is_wide := draw(st.booleans()):
        lines = [["zone", *labels], *([zone, *values] for zone, values in rows)]
    else:
        lines = [
            ["zone", "age", "count"],
            *([zone, *cell] for zone, values in rows for cell in zip(labels, values, strict=True)),
        ]
    title = draw(st.sampled_from([[], [["Table 1: persons by age"]], [["Census 2021"], [], ["Unit: persons"], []]]))
    notes = draw(
        st.sampled_from(
            [[], [["Source: the census"]], [[], ["Figures may not add up"], ["1", "Rounded to the nearest one."]]]
        )
    )
    lines = [*title, *lines, *notes]
    if draw(st.booleans()):  # as a spreadsheet saves it
        lines = [line + [""] * (max(map(len, lines)) - len(line)) for line in lines]
    text = io.StringIO()
    csv.writer(text, delimiter=draw(st.sampled_from(",;\t|")), quoting=draw(st.sampled_from([0, 1]))).writerows(lines)
    keys = {"melt": {"rows": "zone", "columns": "age"}} if is_wide else {}
    return (
        text.getvalue(),
        keys,
        {
            (zone, band): n
            for zone, values in zip(zones, counts, strict=True)
            for band, n in zip(bands, values, strict=True)
        },
    )


@contextlib.contextmanager
def saved(content, name="t.csv"):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, name)).write_bytes(
            content.encode(errors="replace") if isinstance(content, str) else content
        )
        yield path


@searching
@given(written_tables())
def test_a_table_gives_its_targets_or_says_why_not(written):
    text, keys, truth = written
    with saved(text) as path:
        control = Control(table={"file": path} | keys, level="zone", by="age")
        try:
            result = fastpop.fit_weights(persons=SAMPLE, levels=["zone"], controls=[control])
        except InputError as error:
            is_of_marks = "decimal" in str(error) and re.search(r"\d[.,]\d{3}", text)
            assert is_of_marks or ("may be a total" in str(error)), error
            return
    targets = {(row.zone, row.category): row.target for row in result.fit.itertuples()}
    is_chance = sum(truth.values()) < 50 * max(math.gcd(*truth.values()), 1)  # as 10 = 4 + 6 may be
    assert targets == truth or (is_chance and targets.items() > truth.items()), result


def made_of(*pieces, most=12):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=most).map("".join)


BAND_PIECES = [
    "0",
    "1",
    "15",
    "65",
    "999",
    "1e9",
    ".",
    ",",
    "-",
    "+",
    "k",
    "_",
    "(",
    "]",
    "inf",
    " ",
    " to ",
    "under ",
    " and over",
    "Age: ",
    "one",
    "9" * 400,
]
CELL_PIECES = [
    *[
        "0",
        "1",
        "-7",
        "1.234",
        "1,5",
        "1e400",
        "5%",
        "NA",
        "..",
        "Total",
        "zone",
        "count",
        "age",
        "0-14",
        "65+",
        "Source:",
        "é",
    ],
    '"',
    " ",
    "9" * 30,
]
cells = made_of(*CELL_PIECES, most=2)
grids = st.lists(st.lists(cells, max_size=4), max_size=8)


@searching
@given(st.lists(made_of(*BAND_PIECES, most=5), min_size=1, max_size=4))
def test_any_labels_are_bands_or_refused(labels):
    with contextlib.suppress(InputError):
        read_intervals(labels)
        assert (read_bands(labels, "labels")[:, 0] <= read_bands(labels, "labels")[:, 1]).all()


@searching
@given(st.lists(made_of(*BAND_PIECES, most=4), min_size=1, max_size=4), st.lists(cells, min_size=4, max_size=4))
def test_any_labels_and_counts_make_a_control_or_are_refused(labels, counts):
    table = pd.DataFrame({"age": labels, "count": [count or "1" for count in counts[: len(labels)]]})
    checked = fastpop.check({"method": "fit_weights", "persons": SAMPLE, "controls": [Control(table=table, by="age")]})
    assert checked.errors or checked.readings


@searching
@given(
    grids,
    st.sampled_from(",;\t"),
    st.booleans(),
    st.sampled_from([{}, {"melt": {"rows": "zone", "columns": "age"}}, {"header": 2}]),
)
def test_any_grid_is_a_table_or_refused(grid, separator, has_header, keys):
    lines = [["zone", "age", "count"]] * has_header + grid
    with saved("\n".join(map(separator.join, lines))) as path:
        with contextlib.suppress(InputError):
            assert len(fastpop.read_table(path, **keys)) <= max(len(lines) ** 2, 1) * 50
        control = Control(table={"file": path} | keys, level="zone", by="age")
        checked = fastpop.check({"method": "fit_weights", "persons": SAMPLE, "levels": ["zone"], "controls": [control]})
    assert checked.errors or checked.readings


STARTS = [
    b"",
    b"PK\x03\x04",
    b"\x1f\x8b",
    b"PAR1\x15",
    b'[{"a":',
    b'[["a"',
    b'{"type":"FeatureCollection","features":',
    b"\xff\xfe",
    b"$FL2",
    b"<stata_dta>",
    b"SQLite format 3\0",
    b"\xd0\xcf\x11\xe0",
]


@searching
@given(
    st.sampled_from(STARTS),
    st.binary(max_size=60) | made_of(*'[]{}",:1', "null").map(lambda text: text.encode(errors="replace")),
)
def test_any_bytes_are_a_table_or_refused(start, rest):
    with saved(start + rest) as path, contextlib.suppress(InputError):
        assert isinstance(fastpop.read_table(path), pd.DataFrame)


ATOMS = [
    "n",
    "x",
    "t",
    "b",
    "d",
    "0",
    "1",
    "-1",
    "2.5",
    "1e999",
    "99999999999999999999",
    "'a'",
    "''",
    "'('",
    "None",
    "True",
    "inf",
    "[1,2]",
    "[]",
    "range(3)",
]
expressions = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.tuples(
            inner,
            st.sampled_from(["+", "-", "*", "/", "//", "%", "**", "==", "!=", "<", ">=", "and", "or", "in"]),
            inner,
        )
        .map(" ".join)
        .map("({})".format)
        | st.tuples(
            st.sampled_from([*FUNCTIONS, "isin", "between", "fillna", "sum", "mean", "count", "not "]),
            st.lists(inner, max_size=3),
        ).map(lambda call: f"{call[0]}({', '.join(call[1])})")
        | st.tuples(inner, inner, inner).map(lambda parts: "({} if {} else {})".format(*parts))
        | st.tuples(inner, st.sampled_from(["[1:]", "[n:]", ".dt.year", ".str", "[0]"])).map("".join)
    ),
    max_leaves=6,
)
COLUMNS = {
    "n": [1, 2],
    "x": [0.5, None],
    "t": ["a", None],
    "b": [True, False],
    "d": pd.to_datetime(["2020-01-01", None]),
}


@searching
@given(expressions | made_of(*ATOMS, *"()`'&|.\n\\"))
def test_any_expression_has_a_value_for_each_row_or_is_refused(expression):
    evaluator = Evaluator(Table(pd.DataFrame(COLUMNS), "t"))
    with contextlib.suppress(InputError):
        assert len(evaluator.column(expression, "it")) == 2
    with contextlib.suppress(InputError):
        assert len(evaluator.counts(expression, "it")[0]) == 2


KEYS = [
    "file",
    "table",
    "by",
    "total",
    "columns",
    "level",
    "levels",
    "count",
    "unit",
    "moe",
    "universe",
    "importance",
    "rescale",
    "relabel",
    "missing",
    "melt",
    "rows",
    "totals",
    "sum_over",
    "where",
    "derive",
    "keep",
    "header",
    "weight",
    "sample_level",
    "seed",
    "expansion",
    "max",
    "max_weight",
    "files",
    "name",
    "geography",
    "boundaries",
    "age",
]
values = st.recursive(
    st.sampled_from(["t.csv", "age", "count", "zone", "", "age > 1", 0, 1, -1, 2**62, 0.5, float("nan"), True]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=2),
    max_leaves=4,
)
changes = st.dictionaries(st.sampled_from(KEYS), values, max_size=1)


@searching
@given(changes, changes, changes)
def test_any_project_file_is_checked_without_a_crash(of_project, of_control, of_table):
    control = {"table": {"file": "t.csv"} | of_table, "by": "age"} | of_control
    project = {"method": "synthesize", "persons": "t.csv", "controls": [control]} | of_project
    with saved("zone,age,count\na,1,5\na,2,6\n") as table:
        table.with_name("p.toml").write_text(tomli_w.dumps(project))
        checked = fastpop.check(table.with_name("p.toml"))
    assert checked.errors or checked.readings
