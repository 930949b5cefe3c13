"""PopulationSim evaluates its expressions in pandas, so pandas is the specification of the translation."""

import io
import random
import warnings

import numpy as np
import pandas as pd
import pytest

from fastpop import InputError
from fastpop.errors import Findings
from fastpop.interop.populationsim.expressions import as_condition
from fastpop.interop.populationsim.sources import read_source
from fastpop.tables.expressions.evaluator import Evaluator

SAMPLE = """\
key,whole,flag,gappy,decimal,word,gappy_word,code,truth,gappy_truth,mark
11,0,0,1,0.5,a,a,007,True,True,-
12,1,1,,2.0,bb,,1,False,,1
13,2,1,0,,1,NA,2,TRUE,false,(X)
14,-3,0,2,-1.5,Bb,1,02,false,True,"1,000"
15,1,0,NA,0.0,a,bb,0,true,False,2
16,7,1,-1,1.0,x y,c,1,False,,1
"""
NUMBERS = ["whole", "flag", "gappy", "decimal", "code", "truth", "gappy_truth", "index"]
TEXTS = ["word", "gappy_word", "mark"]
NUMBER_FORMS = [
    "({n} + {n})", "({n} - {n})", "({n} * {n})", "({n} / {n})", "({n} // {n})", "({n} % {n})", "({n} ** 2)", "(-{n})",
    "({t} + {t})", "({t} * {t})", "({t} + {n})", "({t} * {n})", "{t}.astype(int)", "{n}.astype(float)", "{n}.abs()",
    "{n}.fillna({c})", "{n}.round()", "{n}.clip(0, 2)", "np.where({t}, {n}, {n})", "{n}.where({t}, {c})",
    "{s}.str.len()", "{n}.fillna(0).astype(int)", "({n} + {c})", "({n} % {c})", "({n} & {n})", "({c} // {n})",
]  # fmt: skip
TEST_FORMS = [
    "({a} == {a})", "({a} != {k})", "({a} == {k})", "({n} < {c})", "({n} >= {n})", "({s} < 'b')", "({t} & {t})",
    "({t} | {t})", "({t} + {t})", "({t} & {n})", "({t} | {n})", "(~{t})", "(-{t})", "(~{n})", "{a}.isna()",
    "{a}.notna()", "{a}.isin([{k}, {k}])", "np.isin({n}, [{c}, {c}])", "{n}.isin(range(2))", "{n}.between({c}, 2)",
    "{n}.between(0, {c}, inclusive='neither')", "{n}.astype(bool)", "np.logical_or({n}, {t})", "{a}.ne({k})",
    "{s}.str.startswith('b')", "{s}.str.contains('B|1')", "{s}.str.isdigit()", "({a}.fillna({k}) == {k})",
    "({t} == {t})",
]  # fmt: skip
TEXT_FORMS = ["{s}.str.lower()", "{s}.str[:1]", "({s} + {s})", "{a}.astype(str)", "{s}.fillna('a')"]
CONSTANTS = ["0", "1", "2", "-1", "0.5"]
ANY_CONSTANTS = [*CONSTANTS, "'1'", "'a'", "'bb'", "'True'", "'1.0'", "True", "np.nan"]


def generate(chance, sort, depth):
    """The sorts are n (number), t (test), s (string), a (any of those), c (a constant number) and k (any constant)."""
    if sort in "ck":
        return chance.choice(CONSTANTS if sort == "c" else ANY_CONSTANTS)
    if sort == "a":
        return generate(chance, chance.choice("nnst"), depth)
    if depth <= 0 or chance.random() < 0.2:
        if sort == "t":
            return f"(households.{chance.choice(NUMBERS[:-1])} > {chance.choice(CONSTANTS)})"
        return f"households.{chance.choice(NUMBERS if sort == 'n' else TEXTS)}"
    first, *rest = chance.choice({"n": NUMBER_FORMS, "t": TEST_FORMS, "s": TEXT_FORMS}[sort]).split("{")
    return first + "".join(generate(chance, part[0], depth - 1) + part[2:] for part in rest)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("sample") / "households.csv"
    path.write_text(SAMPLE)
    return read_source({"tablename": "households", "index_col": "key"}, path, Findings()).table


def ours(table, expression, findings=None):
    condition = as_condition(expression, "households", table, "a", Findings() if findings is None else findings, "key")
    return np.asarray(Evaluator(table).counts(condition, "a")[0], float)


def theirs(expression):
    households = pd.read_csv(io.StringIO(SAMPLE), index_col="key")
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        values = np.asarray(eval(expression, {"households": households, "np": np}) * 1, float)
    return np.where(np.isnan(values), 0, values)


@pytest.mark.parametrize("seed", range(3))
def test_a_generated_expression_gives_what_pandas_gives_or_is_refused(table, seed):
    chance = random.Random(seed)
    agreed = refused = 0
    for _ in range(500):
        expression = generate(chance, chance.choice("tn"), chance.choice([1, 2, 2, 3]))
        try:
            expected = theirs(expression)
        except (TypeError, ValueError, AttributeError, NotImplementedError, ZeroDivisionError):
            continue
        try:
            counts = ours(table, expression)
        except InputError:
            refused += 1
            continue
        np.testing.assert_allclose(counts, expected, err_msg=expression)
        agreed += 1
    assert agreed > 300 and refused < agreed / 4


def test_a_number_beside_a_text_is_warned_of(table):
    findings = Findings()
    assert not ours(table, "households.whole == '1'", findings).any()
    assert "never equals" in str(next(iter(findings)))


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("~households.flag", "needs a test"),
        ("households.gappy.astype(str) == '1'", "astype"),
        ("households.whole < 'a'", "no order"),
        ("households.word", "is text"),
    ],
)
def test_what_pandas_would_surprise_with_is_refused(table, expression, message):
    with pytest.raises(InputError, match=message):
        ours(table, expression)


def test_text_stands_as_pandas_reads_it(table):
    assert table.column("mark").tolist() == ["-", "1", "(X)", "1,000", "2", "1"]
    assert table.column("truth").tolist() == [True, False, True, False, True, False]
