import gc
import weakref
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from fastpop import InputError
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.table import Stated, Table

FRAME = pd.DataFrame({"age": [10, 20, 30, np.nan], "kind": ["a", "b", None, "a`"], "two words": [1, 2, 1, 2]})


def matching(condition):
    return np.flatnonzero(Evaluator(Table(FRAME, "the sample")).matches(condition, "here")[0]).tolist()


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("10 < age <= 30", [1, 2]),
        ("age != 10", [1, 2]),
        ("not age == 10", [1, 2]),
        ("age not in [10, 20]", [2]),
        ("age > 25 or kind == 'a`'", [2, 3]),
        ("kind != 'a'", [1, 3]),
        ("(age > 5) & ~(kind.isin(['b']))", [0]),
        ("age.isna() | (age / 2 + 1 == 6)", [0, 3]),
        ("`two words` == 2 and AGE < np.inf", [1]),
    ],
)
def test_a_missing_value_matches_no_comparison(condition, rows):
    assert matching(condition) == rows


@pytest.mark.parametrize(
    "condition",
    [
        "__import__('os')",
        "age.__class__",
        "[x for x in age]",
        "lambda: 1",
        "age[0] > 1",
        "age >",
        "age",
        "kind > 3",
        "(" * 500,
    ],
)
def test_anything_else_is_refused(condition):
    with pytest.raises(InputError, match="here"):
        matching(condition)


SCHOOL = pd.CategoricalDtype(["none", "primary", "secondary", "college"], ordered=True)
DAYS = pd.to_datetime(pd.Series(["2019-12-31", "2020-01-02", "2020-10-01", "2021-03-01"]))
TYPED = {
    "ordered": (pd.Series(["college", "none", "secondary", "primary"], dtype=SCHOOL), "'secondary'"),
    "ordered numbers": (pd.Series([1, 2, 3, 2], dtype=pd.CategoricalDtype([3, 1, 2], ordered=True)), "1"),
    "float32": (pd.Series([0.1, 0.2, 0.3, 0.7], dtype="float32"), "0.2"),
    "float16": (pd.Series([0.1, 0.2, 0.3, 0.7], dtype="float16"), "0.2"),
    "Float32": (pd.Series([0.1, 0.2, 0.3, None], dtype="Float32"), "0.2"),
    "arrow float": (pd.Series([0.1, 0.2, 0.3, None], dtype="float32[pyarrow]"), "0.2"),
    "Int64": (pd.Series([2**53, 2**53 + 1, None, 0], dtype="Int64"), str(2**53 + 1)),
    "uint64": (pd.Series([2**63 + 1, 2**63, 1, 0], dtype="uint64"), str(2**63)),
    "boolean": (pd.Series([True, False, None, True], dtype="boolean"), "True"),
    "objects": (pd.Series([10, 9, 100, 2], dtype=object), "9"),
    "decimals": (pd.Series(map(Decimal, ["1.5", "10", "9", "2"])), "9"),
    "sparse": (pd.Series([0, 3, 0, 1], dtype="Sparse[int]"), "1"),
    "arrow text": (pd.Series(["b", "a", None, "B"], dtype="string[pyarrow]"), "'a'"),
    "dates": (DAYS, "'2020-1-2'"),
    "zoned dates": (DAYS.dt.tz_localize("Europe/Paris"), "'2020-01-02'"),
    "periods": (DAYS.dt.to_period("M"), "'2020-01'"),
    "durations": (DAYS - DAYS[0], "'2 days'"),
}


@pytest.mark.parametrize("sign", ["==", "!=", "<", "<=", ">", ">="])
@pytest.mark.parametrize("kind", TYPED)
def test_a_comparison_selects_what_pandas_does(kind, sign):
    column, constant = TYPED[kind]
    expected = eval(f"x {sign} {constant}", {"x": column}).fillna(False).astype(bool) & column.notna()
    found = Evaluator(Table(column.to_frame("x"), "the sample")).matches(f"x {sign} {constant}", "here")[0]
    assert found.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("frame", "condition", "rows"),
    [
        ({"x": pd.cut([5, 15, 150], [0, 9, 99, 999])}, "x >= '(9, 99]'", [1, 2]),
        ({"x": pd.cut([5, 15, 150], [0, 9, 99, 999]).astype("interval")}, "x < '(99, 999]'", [0, 1]),
        ({"x": DAYS.dt.date}, "x > '2020-02-01' & x.dt.year == 2020", [2]),
        ({"x": np.int8([100, 10])}, "x * 2 > 150", [0]),
        ({"x": np.float32([0.1, 0.2])}, "x * 3 == 0.3", np.flatnonzero(np.float32([0.1, 0.2]) * 3 == 0.3).tolist()),
        ({"x": ["01", "02"], "y": ["03", "01"]}, "x + y > 3", [0]),
        ({"x": ["01", "02"], "y": ["03", "01"]}, "x + y == '0201'", [1]),
        ({"x": ["Employe\u0301", "Cadre"]}, "x == 'Employ\u00e9'", [0]),
        ({"x": [1, None, 3]}, "x.fillna(0).astype(int) <> 1", [1, 2]),
        ({"x": [1, 2, 3]}, "x.between(1, 3, inclusive='right') and np.isin(x, range(3))", [1]),
        ({"x": ["ab", None, "cb"]}, "~x.str.startswith(('a', 'z'), na=False)", [1, 2]),
        ({"x": [1, 2]}, "x in []", []),
    ],
    ids=str,
)
def test_conditions_on_any_type(frame, condition, rows):
    assert np.flatnonzero(Evaluator(Table(pd.DataFrame(frame), "t")).matches(condition, "here")[0]).tolist() == rows


def test_a_plus_before_a_list_adds_for_its_numbers_and_joins_for_its_text():
    table = Table(pd.DataFrame({"a": ["1", "4", "2"], "b": ["2", "5", "2"]}), "the table")
    assert Evaluator(table).matches("a + b in [3, '45']", "a test")[0].tolist() == [True, True, False]


def test_text_matches_in_any_letter_case_unless_that_tells_codes_apart():
    def matches(values, condition, **stated):
        table = Table(pd.DataFrame({"x": values}), "t", stated=Stated(**stated))
        return Evaluator(table).matches(condition, "here")[0].tolist()

    assert matches(["flat", "FLAT", "house"], "x == 'Flat'") == [True, True, False]
    assert matches(["flat", "house"], "x not in ['Flat', 'boat']") == [False, True]
    assert matches(["flat", "house"], f"x in {['Flat', *'abcdefghij']}") == [True, False]
    assert matches(["a", "A", "b"], "x == 'A'") == [False, True, False]
    assert matches(["flat", "Flat"], "x == 'Flat'", match_case=True) == [False, True]
    assert matching("kind.lower() == 'b'") == [1]


def test_linked_tables_are_freed_without_the_collector_of_circles():
    """An export or an estimate links the tables of every chunk, which would otherwise pile up."""
    frames = [pd.DataFrame({"cars": [0, 2]}), pd.DataFrame({"age": [70, 30, 4]})]
    households, persons = (Evaluator(Table(frame, "a chunk")) for frame in frames)
    households.link(persons, np.array([0, 1, 1], np.int32).view)
    assert households.numbers("count(age < 65 and household.cars > 0)", "here").tolist() == [0, 2]
    references = list(map(weakref.ref, frames))
    gc.disable()
    try:
        del frames, households, persons
        assert [reference() for reference in references] == [None, None]
    finally:
        gc.enable()
