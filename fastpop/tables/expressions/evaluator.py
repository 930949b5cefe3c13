"""Walks an expression's tree over a table. What is not listed here is refused."""

import ast
import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Flags, Floats
from fastpop.errors import Findings, InputError, refuse_each, require_choice
from fastpop.tables.expressions.operations import (
    ARITHMETIC,
    COMPARISONS,
    FUNCTIONS,
    calculate,
    choose,
    compare,
    date_part,
    join,
)
from fastpop.tables.expressions.parsing import ALLOWED, HOUSEHOLD, only_picks, ordered_names, parse, total_kind, unparse
from fastpop.tables.expressions.values import (
    AGGREGATES,
    NO_VALUE,
    Numbers,
    Scope,
    Text,
    Truth,
    Value,
    aggregate,
    as_column,
    as_numbers,
    as_text,
    as_truth,
    take,
)
from fastpop.tables.labels.encoding import WORD, Labels
from fastpop.tables.table import Table, row_name

Result = TypeVar("Result")
_MODULES = ("np", "pd", "numpy", "pandas")  # as in np.isin(x, [1, 2])
_INCLUSIVE = {
    "both": (ast.LtE, ast.LtE),
    "left": (ast.LtE, ast.Lt),
    "right": (ast.Lt, ast.LtE),
    "neither": (ast.Lt, ast.Lt),
}
FEW_CHOICES = 8  # after "in": more are looked up at once, and not compared one by one
LONGEST_RANGE = 100_000  # of range(), whose numbers are listed


class Evaluator:
    """Evaluates expressions on one table."""

    def __init__(self, table: Table, findings: Findings | None = None) -> None:
        self.table = table
        self.findings = findings or Findings()
        self.scope = Scope(table)
        self._members: Evaluator | None = None
        self._households: Evaluator | None = None
        self._link: Callable[[], Codes] = lambda: np.empty(0, np.int32)

    def link(self, members: "Evaluator", household_of: Callable[[], Codes]) -> None:
        """Let these households add up their members, and the members read their household's columns.

        The members get a copy, which shares the scope but does not lead back to them. Evaluators that held
        each other would keep their tables until Python next looks for circles, which may be many chunks later.
        """
        members._households = copy.copy(self)
        members._link = household_of
        self._members = members

    @cached_property
    def _household_of(self) -> Codes:
        return self._link()

    def matches(self, condition: str, where: str) -> tuple[Flags, Flags]:
        """Return which rows match, and which are undecided because a value is missing."""
        truth = self._evaluate(condition, f"{where}, condition", self._truth)
        return np.broadcast_to(truth.true, len(self.table)), np.broadcast_to(truth.missing, len(self.table))

    def counts(self, condition: str, where: str) -> tuple[Array, Flags]:
        """As ``matches``, but ``sum(cars)`` or ``mean(cars)`` gives each row's amount."""
        if total_kind(condition) is None:
            return self.matches(condition, where)
        amounts = self._evaluate(condition, f"{where}, condition", self._amounts)
        return np.nan_to_num(amounts), np.isnan(amounts)

    def numbers(self, expression: str, where: str) -> Floats:
        """Return each row's number, or NaN."""
        return np.broadcast_to(self._evaluate(expression, where, self._numbers).floats(), len(self.table))

    def column(self, expression: str, where: str) -> pd.Series:
        return as_column(self.value(expression, where), len(self.table)).set_axis(self.table.index)

    def value(self, expression: str, where: str) -> Value:
        return self._evaluate(expression, f"{where}, expression", self._value)

    def _evaluate(self, expression: str, where: str, read: Callable[[ast.expr], Result]) -> Result:
        shown = f"{where} {expression!r}" if isinstance(expression, str) else where
        try:
            with np.errstate(all="ignore"):
                return read(parse(expression))
        except InputError as error:
            raise InputError(f"{shown}: {error}") from None
        except (RecursionError, OverflowError):
            raise InputError(f"{shown}: it is nested too deeply, or has a number that is too large.") from None

    def _amounts(self, node: ast.expr) -> Floats:
        """The sum of a household's own columns is their amount. Any other is over its members."""
        assert isinstance(node, ast.Call)
        try:
            numbers = self._numbers(node.args[0])
        except InputError as error:
            if self._members is None:
                raise
            if unparse(node.func) == "mean":
                raise InputError(f'{error} For a mean over persons, give the control unit = "persons".') from None
            numbers = self._numbers(node)
        amounts = np.broadcast_to(numbers.floats(), len(self.table))
        refuse_each(
            f"only finite numbers can be added up, but {self.table.name} gives",
            "Correct them.",
            np.isinf(amounts),
            lambda row: f"{amounts[row]:g} in {row_name(row)}",
        )
        return amounts

    def guard(self, expression: str, is_counted: Flags | slice = slice(None)) -> None:
        """Guard the columns that an expression uses as amounts, in the rows that it counts."""
        for name in sorted(ordered_names(expression)):
            if self.table.find(name) is not None:
                self.table.guard_amounts(name, is_counted)
            elif (other := self._households or self._members) and other.table.find(name) is not None:
                other.table.guard_amounts(name)

    def selects(self, condition: str, key: str) -> Flags:
        """Return the rows that a key such as ``where`` keeps."""
        kept, undecided = self.matches(condition, f"{self.table.name}, {key}")
        self.guard(condition, kept)
        if not only_picks(condition):
            problem = f"{self.table.name} has rows that {key} leaves out only because a value is missing"
            self.findings.warn_each(problem, "To settle it, use .isna() or .notna().", undecided, row_name)
        return kept

    def _truth(self, node: ast.expr) -> Truth:
        return as_truth(self._value(node), unparse(node))

    def _numbers(self, node: ast.expr) -> Numbers:
        if isinstance(node, ast.BinOp) and type(node.op) in ARITHMETIC:
            return calculate(type(node.op), self._numbers(node.left), self._numbers(node.right))
        return as_numbers(self._value(node), unparse(node))

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value):
                return _constant(value)
            case ast.Name("inf") if "inf" not in self.scope.names:
                return Numbers(np.inf)
            case ast.Attribute(ast.Name("np"), "inf" | "nan" as name):
                return Numbers(np.inf) if name == "inf" else NO_VALUE
            case ast.Name(name):
                return self._column(name)
            case ast.Attribute(ast.Name(owner), name) if owner == HOUSEHOLD and self._households:
                return take(self._households._column(name), self._household_of)
            case ast.Attribute(ast.Attribute(value, "dt"), part):
                return date_part(self._value(value), part)
            case ast.BoolOp(op, values):
                return reduce(Truth.both if isinstance(op, ast.And) else Truth.either, map(self._truth, values))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return self._truth(operand).negated()
            case ast.UnaryOp(op, operand):
                return self._signed(operand, -1 if isinstance(op, ast.USub) else 1)
            case ast.Compare(left, signs, rights):
                return reduce(Truth.both, map(self._compare, [left, *rights], map(type, signs), rights))
            case ast.BinOp(left, ast.Add(), right):
                return self._add(left, right)
            case ast.BinOp(_, op) if type(op) in ARITHMETIC:
                return self._numbers(node)
            case ast.IfExp(test, chosen, otherwise):
                return choose(self._truth(test).true, self._value(chosen), self._value(otherwise))
            case ast.Subscript(value, ast.Slice(start, stop, None)):
                return self._call("slice", [_receiver(value), start or ast.Constant(0), stop or ast.Constant(None)], [])
            case ast.Call(ast.Name(name), arguments, options) if arguments or name == "count":
                return self._call(name, arguments, options)
            case ast.Call(ast.Attribute(ast.Name(module), name), arguments, options) if (
                module in _MODULES and arguments and module not in self.scope.names
            ):
                return self._call(name, arguments, options)
            case ast.Call(ast.Attribute(value, name), arguments, options) if name not in AGGREGATES:
                return self._call(name, [_receiver(value), *arguments], options)
        raise InputError(f"{unparse(node)} is not allowed. {ALLOWED}")

    def _column(self, name: str) -> Value:
        if not self.scope.has(name):
            if self._households and self._households.scope.has(name):
                return take(self._households._column(name), self._household_of)
            if self._members and self._members.scope.has(name):
                raise InputError(f"{name} is a column of the members. Use count(...), sum(...), min(...) or max(...).")
        return self.scope.read(name)

    def _signed(self, node: ast.expr, sign: int) -> Numbers:
        numbers = self._numbers(node)
        if isinstance(numbers.values, int | float):
            return numbers._replace(values=sign * numbers.values)
        return calculate(ast.Mult, Numbers(sign), numbers)

    def _add(self, left: ast.expr, right: ast.expr) -> Value:
        """Text is joined. A column of text beside one of numbers could mean either, since codes may be read as both."""
        sides = self._value(left), self._value(right)
        texts = [side for side in sides if isinstance(side, Text)]
        if len(texts) == 2 or (texts and not np.ndim(texts[0].codes)):
            return join(*map(as_text, sides))
        if texts and all(np.ndim(side[0]) for side in sides):
            raise InputError(
                f"of {unparse(left)} and {unparse(right)}, one is text and one a number. "
                "To join them, put the number in str(...). To add them, put the text in float(...)."
            )
        return calculate(ast.Add, as_numbers(sides[0], unparse(left)), as_numbers(sides[1], unparse(right)))

    def _compare(self, left: ast.expr, sign: type, right: ast.expr) -> Truth:
        if sign in (ast.In, ast.NotIn):
            found = self._among(left, right)
            return found if sign is ast.In else found.negated()
        if sign not in COMPARISONS:
            raise InputError("'is' is not allowed. Write ==, or .isna() for a missing value.")
        return self._compare_with(self._operand(left, right), left, sign, right)

    def _compare_with(self, a: Value, left: ast.expr, sign: type, right: ast.expr) -> Truth:
        """``a`` is the value of ``left``."""
        b = self._operand(right, left)
        if sign in (ast.Eq, ast.NotEq) and isinstance(a, Text) and isinstance(b, Text) and not np.ndim(b.codes):
            a, b = self._in_one_case(a, b)
        return compare(sign, a, b, (unparse(left), unparse(right)))

    def _among(self, left: ast.expr, right: ast.expr) -> Truth:
        value = self._operand(left, right)
        choices = _choices(right)
        constants: list[Any] = [choice.value if isinstance(choice, ast.Constant) else None for choice in choices]
        kinds = set(map(type, constants))
        if len(choices) > FEW_CHOICES and kinds == {str} and isinstance(value, Text):
            value, wanted = self._in_one_case(value, Text(np.int32(0), Labels.of(constants)))
            listed = pc.is_in(value.labels.text, wanted.labels.text).to_numpy(zero_copy_only=False)
            return Truth.unless(value.missing, value.spread(listed))
        if len(choices) > FEW_CHOICES and kinds == {int} and isinstance(value, Numbers):
            return Truth.unless(value.missing, np.isin(value.values, constants))
        if not choices:
            return Truth.unless(value.missing, np.False_)
        if isinstance(left, ast.BinOp):  # whose + adds or joins, by the choice beside it
            return reduce(Truth.either, (self._compare(left, ast.Eq, choice) for choice in choices))
        return reduce(Truth.either, (self._compare_with(value, left, ast.Eq, choice) for choice in choices))

    def _operand(self, node: ast.expr, beside: ast.expr) -> Value:
        """In a comparison, + adds unless the other side is quoted text."""
        if not isinstance(node, ast.BinOp):
            return self._value(node)
        is_text = any(isinstance(part, ast.Constant) and isinstance(part.value, str) for part in ast.walk(beside))
        return self._value(node) if is_text else self._numbers(node)

    def _in_one_case(self, column: Text, constants: Text) -> tuple[Text, Text]:
        """Letter case does not count, unless the column has codes such as a and A that differ only in that."""
        folded = [Labels(pc.utf8_lower(side.labels.text)) for side in (column, constants)]
        alike = folded[0].text.filter(pc.is_in(folded[0].text, folded[1].text))
        codes = alike.filter(pc.invert(pc.match_substring_regex(alike, WORD)))
        if self.table.stated.match_case or len(pc.unique(codes)) < len(codes):
            return column, constants
        return Text(column.codes, folded[0]), Text(constants.codes, folded[1])

    def _call(self, name: str, arguments: list[ast.expr], options: list[ast.keyword]) -> Value:
        match name, arguments, options:
            case "count", [], []:
                return self._over_members(name, ast.Constant(1))
            case _, [inner], [] if name in AGGREGATES:
                return self._over_members(name, inner)
            case "isin" | "in1d", [value, choices], []:
                return self._compare(value, ast.In, choices)
            case "where", [test, chosen, otherwise], []:
                return self._value(ast.IfExp(test, chosen, otherwise))
            case "fillna", [value, filler], []:
                filled = self._value(value)
                return choose(filled.missing, self._value(filler), filled)
            case "between", [value, low, high, *rest], _ if len(rest) + len(options) <= 1:
                ends = _literal([*rest, *(option.value for option in options), ast.Constant("both")][0])
                ends = {True: "both", False: "neither"}[ends] if isinstance(ends, bool) else ends
                require_choice("inclusive", ends, _INCLUSIVE)
                signs = _INCLUSIVE[ends]
                return self._compare(low, signs[0], value).both(self._compare(value, signs[1], high))
        if name == "mean":
            raise InputError("mean(...) must stand alone, in the columns of a control.")
        if name not in FUNCTIONS:
            raise InputError(f"{name}() is not allowed in this form. {ALLOWED}")
        subject = self._value(arguments[0])
        constants = {str(option.arg): _literal(option.value) for option in options}
        try:
            return FUNCTIONS[name](subject, *map(_literal, arguments[1:]), **constants)
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError, pa.ArrowException) as error:
            raise InputError(f"{name}() cannot take these arguments ({error}).") from None

    def _over_members(self, name: str, inner: ast.expr) -> Numbers:
        members = self._members
        if members is None:
            alone = " In a control, a sum must stand alone, as in sum(cars)." if name == "sum" else ""
            raise InputError(f"{name}(...) is over a household's members, so needs households with persons.{alone}")
        return aggregate(name, members._value(inner), members._household_of, len(self.table), unparse(inner))


def _constant(value: object) -> Value:
    match value:
        case None:
            return NO_VALUE
        case str():
            return Text.constant(value)
        case bool():
            return Truth(np.bool_(value), np.bool_(not value))
        case int() if abs(value) < 2**64:
            return Numbers(value)
        case int() | float():
            return Numbers(float(value))
    raise InputError(f"{value!r} is not allowed. {ALLOWED}")


def _receiver(node: ast.expr) -> ast.expr:
    """pandas' ``.str`` may stand before a method of text, or be left out."""
    return node.value if isinstance(node, ast.Attribute) and node.attr == "str" else node


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Name("int" | "float" | "str" | "bool" | "object" as kind) | ast.Attribute(ast.Name("np"), kind):
            return np.inf if kind == "inf" else kind
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise InputError(f"{unparse(node)} must be a constant here.") from None


def _choices(node: ast.expr) -> Sequence[ast.expr]:
    match node:
        case ast.List(items) | ast.Tuple(items) | ast.Set(items):
            return items
        case ast.Call(ast.Name("list"), [inner], []):
            return _choices(inner)
        case ast.Call(ast.Name("range") | ast.Attribute(ast.Name("np"), "arange"), [_, *_] as ends, []):
            with suppress(TypeError, ValueError):
                if len(numbers := range(*map(_literal, ends))) <= LONGEST_RANGE:
                    return [ast.Constant(number) for number in numbers]
    raise InputError("'in' needs a list such as [1, 2], or a short range such as range(1, 5).")
