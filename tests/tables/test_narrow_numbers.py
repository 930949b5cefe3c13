"""Expressions work on whole numbers as narrow as they come, which must never show in a result."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.values import as_array, read_whole
from fastpop.tables.labels.encoding import find_rows
from fastpop.tables.table import Table

NARROW = pd.DataFrame(
    {
        "a": np.array([-128, 127, 0, 1], np.int8),
        "b": pd.array([32767, None, -32768, 1], "Int16"),
        "single": np.array([0.1, 0.2, np.nan, 1], np.float32),
        "text": ["7", "none", None, "8"],
    }
)
WIDE = NARROW.astype({"a": "int64", "b": "Int64"})
EXPRESSIONS = [
    *("a", "-a", "abs(a)", "a * a", "a + b", "a // -1", "round(a, -1)", "a.clip(200)", "a < 1000", "a in [-128, 300]"),
    *("b.fillna(70000)", "b.fillna(a)", "single.fillna(a)", "a if a > 0 else -129", "a if True else 300", "a in []"),
    *("(a > 0) + (a > 0) * 127", "abs(-128 if a > 0 else 1)", "a > 0", "b > 0", "3", "None", "'x'", "str(b)"),
    "text if text != 'none' else None",
]


def evaluated(frame, expression):
    return Evaluator(Table(frame, "the table")).column(expression, "a test")


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_narrow_columns_give_what_wide_ones_do(expression):
    pd.testing.assert_series_equal(evaluated(NARROW, expression), evaluated(WIDE, expression))


def test_a_choice_between_narrow_constants_does_not_overflow():
    assert evaluated(WIDE, "abs(-128 if a > 0 else 1) * (127 if a > 0 else 2)").tolist() == [2, 16256, 2, 16256]


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_a_defined_value_is_read_as_a_column_of_it_would_be(expression):
    evaluator = Evaluator(Table(NARROW, "the table"))
    value = evaluator.value(expression, "a test")
    column = evaluated(NARROW, expression)
    assert as_array(value, len(NARROW)).to_pylist() == pa.array(column).to_pylist()
    evaluator.scope.define("a", value)
    for reading in ("A", "str(a)", "a.isna()", *([] if expression == "'x'" else ["a * 2"])):
        pd.testing.assert_series_equal(evaluator.column(reading, "a test"), evaluated(WIDE.assign(a=column), reading))


def test_chunks_of_several_widths_are_read_as_one_column():
    under_a_gap = pa.array(np.array([9, 2**40, -3]), mask=np.array([False, True, False]))
    column = pa.chunked_array([pa.array([1, 2]), under_a_gap[1:], pa.array([], pa.int64()), pa.array([70_000])])
    assert as_array(read_whole(column), len(column)).to_pylist() == [1, 2, None, -3, 70_000]


@pytest.mark.parametrize("first", [0, 1, 10**6, -2, 2**63 - 10])
def test_rows_are_found_wherever_the_identifiers_start(first):
    identifiers = [first + step for step in (4, 0, 9, 2)]
    values = [*identifiers, first + 1, first - 1, -(2**63), 2**63 - 1, 0]
    expected = [identifiers.index(value) if value in identifiers else -1 for value in values]
    assert find_rows(pd.Series(identifiers), pd.Series(values)).tolist() == expected
