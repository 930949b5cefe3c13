"""PopulationSim's pandas expressions, term by term, as conditions that give what pandas gives. Nothing is executed.

What a sign does in pandas depends on the types beside it, so each term carries its type. A test of a missing value is
false in pandas, and ``!=`` is true. In a condition it is neither, so each test of a term with gaps is filled.
"""

import ast
import re
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from fastpop.errors import Findings, InputError, require_choice
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.parsing import as_name, parse
from fastpop.tables.expressions.values import Numbers, Text, read_column
from fastpop.tables.table import Table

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


# PopulationSim's pandas expressions as conditions that give what pandas gives. Nothing is executed.


COMPARING_METHODS = {"eq": ast.Eq, "ne": ast.NotEq, "lt": ast.Lt, "le": ast.LtE, "gt": ast.Gt, "ge": ast.GtE}
LOGICAL_FUNCTIONS = {"logical_and": "and", "logical_or": "or"}
GAP_TESTS = ("isna", "isnull", "isnan", "notna", "notnull")
TEXT_TESTS = ("startswith", "endswith", "contains", "match", "fullmatch", "isdigit")
TEXT_CHANGES = ("lower", "upper", "strip", "zfill", "slice")
INCLUSIVE = {  # how between() compares with its lower end, and with its upper end
    "both": (ast.GtE, ast.LtE),
    "left": (ast.GtE, ast.Lt),
    "right": (ast.Gt, ast.LtE),
    "neither": (ast.Gt, ast.Lt),
}
CONSTANT_KINDS = {bool: Kind.TRUTH, int: Kind.WHOLE, float: Kind.FLOAT, str: Kind.TEXT}
NO_VALUE = Term("np.nan", Kind.FLOAT, has_gaps=True, is_series=False)
_OLD_UNEQUAL = re.compile(r"""('[^']*'|"[^"]*")|<>""")


def as_condition(
    expression: str, unit: str, table: Table, where: str, findings: Findings, index_column: str | None = None
) -> str:
    """An expression that gives numbers, not truths, becomes a ``sum``."""
    translator = _Translator(unit, table, index_column)
    try:
        source = _OLD_UNEQUAL.sub(lambda found: found[1] or "!=", expression.strip())
        text = translator.term(ast.parse(source, mode="eval").body).requiring(*NUMERIC, use="a control").text
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(f"{where}: cannot read the expression {expression!r}.") from None
    except InputError as error:
        raise InputError(f"{where}, expression {expression!r}: {error}") from None
    for left, right in translator.never_equal:
        findings.warn(
            f"{where} compares {left} with {right}, and in pandas a number never equals a text",
            "If they are meant to match, add or remove the quotes, or give the column a type under dtypes.",
        )
    values = Evaluator(table).column(text, where)
    if values.dtype.kind == "b":
        return text
    amounts = f"({text}).fillna(0)" if values.hasnans else text
    return f"({amounts}) == 1" if values.dropna().isin([0, 1]).all() else f"sum({amounts})"


class _Translator:
    def __init__(self, unit: str, table: Table, index_column: str | None) -> None:
        self.unit = unit
        self.table = table
        self.index_column = index_column
        self.never_equal: list[tuple[str, str]] = []  # the numbers and texts that were compared

    def term(self, node: ast.expr) -> Term:
        match node:
            case ast.Attribute(ast.Name(unit), "index") if unit in (self.unit, "df"):
                if self.index_column is None:
                    raise InputError(f"{unit}.index needs index_col in the table's settings.")
                return self._column(self.index_column)._replace(is_series=False)
            case ast.Attribute(ast.Name(unit), name) | ast.Subscript(ast.Name(unit), ast.Constant(str() as name)) if (
                unit in (self.unit, "df")
            ):
                return self._column(self.table.header(name))
            case ast.Constant(str() | int() | float() as value):
                return Term(ast.unparse(node), CONSTANT_KINDS[type(value)], is_series=False, constant=value)
            case ast.Attribute(ast.Name("np"), name) if name.lower() in ("inf", "nan"):
                return NO_VALUE if name.lower() == "nan" else Term("inf", Kind.FLOAT, False, False, np.inf)
            case ast.Attribute(value, "values"):
                return self.term(value)._replace(is_series=False)
            case ast.Attribute(value, "str"):
                return self.term(value).requiring(Kind.TEXT, use=".str")
            case ast.Subscript(ast.Attribute(_, "str") as value, ast.Slice() as part):
                text = self.term(value)
                return made_of(f"{text.inner}[{ast.unparse(part)}]", Kind.TEXT, text)
            case ast.UnaryOp(ast.Invert() | ast.USub() as sign, operand):
                return _negated(self.term(operand), is_minus=isinstance(sign, ast.USub))
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as sign, right):
                word = "and" if isinstance(sign, ast.BitAnd) else "or"
                return both_or_either(word, self.term(left), self.term(right))
            case ast.BinOp(left, sign, right) if type(sign) in ARITHMETIC:
                return calculated(type(sign), self.term(left), self.term(right))
            case ast.Compare(left, [sign], [right]) if type(sign) in COMPARISONS:
                return self._compared(type(sign), self.term(left), self.term(right))
            case ast.Call(ast.Attribute(ast.Name("np"), "where"), [test, first, second], []):
                return chosen(self.term(test), self.term(first), self.term(second))
            case ast.Call(ast.Attribute(ast.Name("np"), name), [left, right], []) if name in LOGICAL_FUNCTIONS:
                if any(map(self._holds_objects, ast.walk(node))):
                    raise InputError(f"np.{name} gives no truths for a True/False column with gaps. Use & or |.")
                return both_or_either(LOGICAL_FUNCTIONS[name], truthy(self.term(left)), truthy(self.term(right)))
            case ast.Call(ast.Attribute(ast.Name("np"), "isin" | "in1d"), [value, choices], []):
                return self._among(self.term(value), choices, is_numpy=True)
            case (
                ast.Call(ast.Attribute(ast.Name("np" | "pd"), name), [value, *arguments], options)
                | ast.Call(ast.Name("abs" as name), [value, *arguments], options)
                | ast.Call(ast.Attribute(value, name), arguments, options)
            ) if name in METHODS:
                return self._method(self.term(value), name, arguments, options)
        raise self._unsupported(ast.unparse(node))

    def _unsupported(self, what: str) -> InputError:
        return InputError(
            f"{what} is not supported. An expression may use {self.unit}.COLUMN, comparisons, &, |, ~, "
            "arithmetic, and pandas' methods of one value. Add a column to the sample instead."
        )

    def _column(self, name: str) -> Term:
        """pandas holds whole numbers, and truths, as floats or objects once a value is missing."""
        column = self.table.column(name)
        value = read_column(column)
        has_gaps = bool(np.any(value.missing))
        if not isinstance(value, Numbers):
            kind = Kind.TEXT if isinstance(value, Text) else Kind.TIME
        elif has_gaps or not value.whole:
            kind = Kind.FLOAT
        else:
            kind = Kind.TRUTH if column.dtype.kind == "b" else Kind.WHOLE
        return Term(as_name(name), kind, has_gaps)

    def _holds_objects(self, node: ast.AST) -> bool:
        match node:
            case ast.Attribute(ast.Name(), name) | ast.Subscript(ast.Name(), ast.Constant(str() as name)):
                column = self.table.column(name) if self.table.find(name) else None
                return column is not None and column.dtype.kind == "b" and bool(column.hasnans)
        return False

    def _compared(self, sign: type, left: Term, right: Term) -> Term:
        if never_equal(left, right) and right is not NO_VALUE:
            self.never_equal.append((left.text, right.text))
        return compared(sign, left, right)

    def _method(self, term: Term, name: str, arguments: list[ast.expr], options: list[ast.keyword]) -> Term:
        given = [*arguments, *(option.value for option in options)]
        match name, given:
            case _, [other] if name in COMPARING_METHODS:
                return self._compared(COMPARING_METHODS[name], term, self.term(other))
            case "isin", [choices]:
                return self._among(term, choices, is_numpy=False)
            case "between", [low, high, *ends] if len(ends) <= 1 and len(arguments) >= 2:
                return self._between(term, self.term(low), self.term(high), ends)
            case "where", [test, other] if arguments:
                filler = self.term(other)
                if (term.kind is Kind.TRUTH) != (filler.kind is Kind.TRUTH):
                    raise InputError("where() cannot mix tests with numbers. Give the test .astype(int).")
                return chosen(self.term(test), term, filler)._replace(is_series=True)
            case "fillna", [filler] if all(option.arg == "value" for option in options):
                return _filled(term, self.term(filler))
            case "astype", [kind]:
                return _converted(term, ast.unparse(kind).strip("'").removeprefix("np."))
        constants = [*map(ast.unparse, arguments), *map(ast.unparse, options)]
        call = f"{term.inner}.{name}({', '.join(constants)})"
        if name in GAP_TESTS:
            return made_of(call, Kind.TRUTH, term.requiring(*NUMERIC, Kind.TEXT, Kind.TIME, use=f"{name}()"))
        if name in ("abs", "round"):
            return term if term.kind is Kind.TRUTH else made_of(call, term.requiring(*NUMERIC, use=name).kind, term)
        if name == "clip":
            is_whole = all(isinstance(end, ast.Constant) and not isinstance(end.value, float) for end in given)
            term.requiring(Kind.WHOLE, Kind.FLOAT, use="clip()")
            return made_of(call, term.kind if is_whole else Kind.FLOAT, term)
        if name not in (*TEXT_TESTS, *TEXT_CHANGES, "len"):
            raise self._unsupported(f"{name}() in this form")
        term.requiring(Kind.TEXT, use=f"{name}()")
        if name == "len":
            return made_of(call, Kind.FLOAT if term.has_gaps else Kind.WHOLE, term)
        return decided(call, term) if name in TEXT_TESTS else made_of(call, Kind.TEXT, term)

    def _between(self, term: Term, low: Term, high: Term, ends: Sequence[ast.expr]) -> Term:
        stated = self.term(ends[0]).constant if ends else "both"
        inclusive = ("both" if stated else "neither") if isinstance(stated, bool) else str(stated)
        require_choice("inclusive", inclusive, INCLUSIVE)
        above, below = INCLUSIVE[inclusive]
        return both_or_either("and", compared(above, term, low), compared(below, term, high))

    def _among(self, term: Term, choices: ast.expr, *, is_numpy: bool) -> Term:
        """In pandas a missing value is among choices that hold one, and in numpy it is not."""
        term.requiring(*NUMERIC, Kind.TEXT, use="isin()")
        if not isinstance(choices, ast.List | ast.Tuple | ast.Set):
            term.requiring(*NUMERIC, use="a range")
            return decided(f"{term.inner}.isin({ast.unparse(choices)})", term)._replace(is_series=not is_numpy)
        listed = [self.term(choice) for choice in choices.elts]
        values = [choice for choice in listed if choice is not NO_VALUE]
        if any(choice.constant is None for choice in values):
            raise InputError("isin() needs a list of constants, such as [1, 2].")
        unlike = [choice.text for choice in values if never_equal(term, choice)]
        if is_numpy and (unlike or isinstance(choices, ast.Set)):
            raise InputError("np.isin() mistakes sets, and text beside numbers. Write COLUMN.isin([...]).")
        self.never_equal += [(term.text, text) for text in unlike]
        alike = ", ".join(choice.text for choice in values if choice.text not in unlike)
        test = decided(f"{term.inner}.isin([{alike}])", term, otherwise=len(values) < len(listed) and not is_numpy)
        return test._replace(is_series=term.is_series and not is_numpy)


METHODS = (
    *COMPARING_METHODS, *GAP_TESTS, *TEXT_TESTS, *TEXT_CHANGES,
    "isin", "between", "where", "fillna", "astype", "abs", "round", "clip", "len",
)  # fmt: skip


def _negated(term: Term, *, is_minus: bool) -> Term:
    """On a test, both signs mean "not". On a whole number, ``~`` gives -1 less it, which no control intends."""
    if term.kind is Kind.TRUTH and term.constant is None:
        return made_of(f"not {term.inner}", Kind.TRUTH, term)
    if not is_minus:
        raise InputError(f"~ needs a test, but {term.text} is {term.kind.value}. Compare it with something first.")
    term.requiring(Kind.WHOLE, Kind.FLOAT, use="-")
    constant = -term.constant if isinstance(term.constant, int | float) else None
    return term._replace(text=f"-{term.inner}", constant=constant)


def _filled(term: Term, filler: Term) -> Term:
    if not term.has_gaps:
        return term
    if never_equal(term, filler):
        return Term(f"{term.inner}.fillna({filler.text})", Kind.MIXED, parts=(term, filler))
    return Term(f"{term.inner}.fillna({filler.text})", common_kind(term, filler), filler.has_gaps)


def _converted(term: Term, type_name: str) -> Term:
    name = type_name.lower().rstrip("_0123456789")
    if name in ("category", "object"):
        return term.requiring(Kind.WHOLE, Kind.FLOAT, Kind.TEXT, use=f"astype({name})")
    if name in ("bool", "boolean"):
        return truthy(term)
    if name in ("str", "string"):  # pandas spells the others as True and 1.0
        return made_of(f"str({term.requiring(Kind.WHOLE, Kind.TEXT, use='astype(str)').text})", Kind.TEXT, term)
    require_choice("The type", name, ["int", "uint", "float", "bool", "str"])
    term.requiring(*NUMERIC, Kind.TEXT, use=f"astype({name})")
    if name == "float":
        return made_of(f"float({term.text})", Kind.FLOAT, term)
    return made_of(f"int({term.text})", Kind.WHOLE, term)
