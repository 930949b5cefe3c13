"""The parts of a translated expression, and pandas' rules for combining them.

What a sign does in pandas depends on the types beside it, so each term carries its type. A test of a missing value is
false in pandas, and ``!=`` is true. In a condition it is neither, so each test of a term with gaps is filled.
"""

import ast
from enum import Enum
from typing import NamedTuple

from fastpop.errors import InputError
from fastpop.tables.expressions.parsing import parse

COMPARISONS: dict[type, str] = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
ARITHMETIC: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
}


class Kind(Enum):
    TRUTH = "true or false"
    WHOLE = "a whole number"
    FLOAT = "a number with decimals or missing values"
    TEXT = "text"
    TIME = "a date"
    MIXED = "a mixture of text and numbers"


NUMERIC = (Kind.TRUTH, Kind.WHOLE, Kind.FLOAT)


class Term(NamedTuple):
    text: str  # in the language of conditions
    kind: Kind
    has_gaps: bool = False  # it may have missing values, which a truth never has
    is_series: bool = True  # or else a constant, or an array that follows numpy's rules
    constant: bool | int | float | str | None = None
    parts: tuple["Term", ...] = ()  # of a mixture: a column, and what fills its gaps

    @property
    def inner(self) -> str:
        """The text, safe to stand beside a sign or before a method."""
        node = parse(self.text)
        is_atom = isinstance(node, ast.Name | ast.Call | ast.Subscript | ast.Attribute | ast.Constant)
        return self.text if is_atom else f"({self.text})"

    def requiring(self, *kinds: Kind, use: str) -> "Term":
        if self.kind not in kinds:
            raise InputError(f"{self.text} is {self.kind.value}, which {use} does not take.")
        return self


def made_of(text: str, kind: Kind, *terms: Term) -> Term:
    has_gaps = kind is not Kind.TRUTH and any(term.has_gaps for term in terms)
    return Term(text, kind, has_gaps, any(term.is_series for term in terms))


def decided(test: str, *terms: Term, otherwise: bool = False) -> Term:
    """Return a test, which gives ``otherwise`` where a value is missing."""
    filled = f"({test}).fillna({otherwise})" if any(term.has_gaps for term in terms) else test
    return made_of(filled, Kind.TRUTH, *terms)


def truthy(term: Term) -> Term:
    """Every number but 0 is true, and so is a missing one."""
    if term.requiring(*NUMERIC, use="a test").kind is Kind.TRUTH:
        return term
    return decided(f"{term.inner} != 0", term, otherwise=True)


def never_equal(left: Term, right: Term) -> bool:
    return (left.kind is Kind.TEXT and right.kind in NUMERIC) or (right.kind is Kind.TEXT and left.kind in NUMERIC)


def compared(sign: type, left: Term, right: Term) -> Term:
    is_unequal = sign is ast.NotEq
    if left.kind is Kind.MIXED and sign in (ast.Eq, ast.NotEq):
        column, filler = left.parts
        is_gap = made_of(f"{column.inner}.isna()", Kind.TRUTH, column)
        return chosen(is_gap, compared(sign, filler, right), compared(sign, column, right))._replace(is_series=True)
    for side in (left, right):
        side.requiring(*NUMERIC, Kind.TEXT, Kind.TIME, use=COMPARISONS[sign])
    if not never_equal(left, right):
        return decided(f"{left.inner} {COMPARISONS[sign]} {right.inner}", left, right, otherwise=is_unequal)
    if sign not in (ast.Eq, ast.NotEq):
        raise InputError(f"of {left.text} and {right.text}, one is text and one a number, which have no order.")
    return made_of(str(is_unequal), Kind.TRUTH, left, right)


def both_or_either(word: str, left: Term, right: Term) -> Term:
    """``&`` and ``|``. On whole numbers they work bit by bit, so a condition refuses any but 0 and 1."""
    left.requiring(Kind.TRUTH, Kind.WHOLE, use="the left side of & or |")
    if right.kind is not Kind.WHOLE and right.kind is not Kind.TRUTH:
        left.requiring(Kind.TRUTH, use="& or | beside decimals")
        if not (left.is_series and right.is_series):
            raise InputError(f"Beside & or |, {right.text} must be a test. Compare it with something.")
        right = made_of(f"{right.requiring(Kind.FLOAT, use='& or |').inner}.fillna(0)", Kind.FLOAT)
    text = f"{left.inner} {word} {right.inner}"
    is_whole = [side.kind is Kind.WHOLE for side in (left, right)]
    if all(is_whole) or (any(is_whole) and not (left.is_series or right.is_series)):
        return made_of(f"int({text})", Kind.WHOLE, left, right)
    return made_of(text, Kind.TRUTH, left, right)


def calculated(sign: type, left: Term, right: Term) -> Term:
    mark = ARITHMETIC[sign]
    text = f"{left.inner} {mark} {right.inner}"
    kinds = {left.kind, right.kind}
    if kinds == {Kind.TEXT} and sign is ast.Add:
        return made_of(f"str({text})", Kind.TEXT, left, right)
    for side in (left, right):
        side.requiring(*NUMERIC, use=mark)
    if kinds == {Kind.TRUTH}:
        if sign not in (ast.Add, ast.Mult) or (left.constant is not None and right.constant is not None):
            raise InputError(f"{mark} cannot stand between two tests. Give one of them .astype(int).")
        return both_or_either("or" if sign is ast.Add else "and", left, right)
    kind = Kind.FLOAT if Kind.FLOAT in kinds or sign is ast.Div else Kind.WHOLE
    result = made_of(text, kind, left, right)
    if sign is ast.Pow:
        if result.has_gaps and not right.constant:
            raise InputError("pandas makes 1 of some powers of missing values. Give the column .fillna(...) first.")
        return result._replace(kind=Kind.FLOAT, has_gaps=True)
    if sign in (ast.FloorDiv, ast.Mod) and not right.constant:
        if kind is Kind.WHOLE and (Kind.TRUTH in kinds or not result.is_series):
            raise InputError(f"What {mark} 0 gives depends on how the sides are held. Give one .astype(float).")
        kind = Kind.FLOAT
    return result._replace(kind=kind, has_gaps=kind is Kind.FLOAT)  # as 0 / 0 and inf - inf are


def chosen(test: Term, first: Term, second: Term) -> Term:
    """Return ``first`` where the test holds, and ``second`` elsewhere."""
    text = f"np.where({truthy(test).text}, {first.text}, {second.text})"
    return made_of(text, common_kind(first, second), first, second)._replace(is_series=False)


def common_kind(first: Term, second: Term) -> Kind:
    if first.kind is second.kind:
        return first.requiring(*NUMERIC, Kind.TEXT, use="a choice").kind
    for side in (first, second):
        side.requiring(*NUMERIC, use="a choice between numbers")
    return max(first.kind, second.kind, key=NUMERIC.index)
