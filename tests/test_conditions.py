import numpy as np
import pandas as pd
import pytest

from fastpop import InputError
from fastpop.tables.conditions import Evaluator
from fastpop.tables.table import Table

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
