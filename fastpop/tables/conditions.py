"""Conditions such as ``15 < age <= 24 and tenure in [1, 2]``, parsed against a whitelist and never executed.

Logic is three-valued: a comparison with a missing value is neither true nor false, so ``not`` leaves it unmatched.
"""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Flags, first_of
from fastpop.errors import InputError, refuse_each
from fastpop.tables.labels import Labels
from fastpop.tables.table import Table, row_name

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt,
    ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.Pow: np.power,
}  # fmt: skip
_ALLOWED = (
    "A condition may use columns, numbers, quoted text, comparisons, in [...], and, or, not, arithmetic, "
    "inf, .isna(), .notna() and .isin([...]). Put a column name with spaces in backticks."
)


class _Truth(NamedTuple):
    true: Any
    false: Any


class _Text(NamedTuple):
    codes: Any
    labels: Labels


def _both(a: _Truth, b: _Truth) -> _Truth:
    return _Truth(a.true & b.true, a.false | b.false)


def _either(a: _Truth, b: _Truth) -> _Truth:
    return _Truth(a.true | b.true, a.false & b.false)


def _negate(a: _Truth) -> _Truth:
    return _Truth(a.false, a.true)


class Evaluator:
    """Evaluates conditions on one table, converting each column once."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._columns: dict[str, Array | _Text] = {}
        self._quoted: dict[str, str] = {}

    def matches(self, condition: str, where: str) -> tuple[Flags, Flags]:
        """Return which rows match, and which are undecided because a value is missing."""
        truth = self._evaluate(condition, where, self._truth)
        rows = len(self.table)
        return np.broadcast_to(truth.true, rows), np.broadcast_to(~(truth.true | truth.false), rows)

    def counts(self, condition: str, where: str) -> tuple[Array, Flags]:
        """As ``matches``, but ``sum(cars)`` gives each row's amount."""
        if not condition.lstrip().startswith("sum("):
            return self.matches(condition, where)
        amounts = np.broadcast_to(self._evaluate(condition, where, self._amounts), len(self.table))
        return np.nan_to_num(amounts).astype(np.float64), np.isnan(amounts)

    def _amounts(self, node: ast.expr) -> Any:
        match node:
            case ast.Call(ast.Name("sum"), [inner], []):
                amounts = np.broadcast_to(self._numbers(inner), len(self.table))
                refuse_each(
                    f"a sum adds up finite numbers from 0 up, but {self.table.name} gives it",
                    "Correct them. To count negative values as 0, write sum(x * (x > 0)).",
                    (amounts < 0) | np.isinf(amounts),
                    lambda row: f"{amounts[row]:g} in {row_name(row)}",
                )
                return amounts
        raise InputError("A sum must stand alone, as in sum(cars).")

    def _evaluate(self, condition: str, where: str, read: Callable[[ast.expr], Any]) -> Any:
        try:
            source = re.sub(r"""('[^']*'|"[^"]*")|`([^`]*)`""", self._unquote, condition.strip())
            with np.errstate(all="ignore"):
                return read(ast.parse(f"({source}\n)", mode="eval").body)
        except InputError as error:
            raise InputError(f"{where}, condition {condition!r}: {error}") from None
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError, AttributeError):
            raise InputError(f"{where}: cannot read the condition {condition!r}. {_ALLOWED}") from None

    def _unquote(self, match: re.Match[str]) -> str:
        return match[1] or self._quoted.setdefault(match[2], f"_quoted_{len(self._quoted)}")

    def _truth(self, node: ast.expr) -> _Truth:
        match node:
            case ast.BoolOp(op, values):
                return reduce(_both if isinstance(op, ast.And) else _either, map(self._truth, values))
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                return (_both if isinstance(op, ast.BitAnd) else _either)(self._truth(left), self._truth(right))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return _negate(self._truth(operand))
            case ast.Compare(left, ops, rights):
                return reduce(_both, map(self._compare, [left, *rights], ops, rights))
            case ast.Call(ast.Attribute(value, "isin"), [choices], []):
                return self._compare(value, ast.In(), choices)
            case ast.Call(ast.Attribute(value, "isna" | "isnull" | "notna" | "notnull" as name), [], []):
                missing = _missing(self._value(value))
                return _Truth(missing, ~missing) if name.startswith("is") else _Truth(~missing, missing)
        numbers = self._numbers(node)
        if not np.all((numbers == 0) | (numbers == 1) | np.isnan(numbers)):
            raise InputError(f"{ast.unparse(node)} is neither true nor false. Compare it with something.")
        return _Truth(numbers == 1, numbers == 0)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> _Truth:
        if isinstance(op, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple | ast.Set) and right.elts:
            found = reduce(_either, (self._compare(left, ast.Eq(), choice) for choice in right.elts))
            return found if isinstance(op, ast.In) else _negate(found)
        if type(op) not in _COMPARISONS:
            raise InputError(f"'in' needs a list such as [1, 2], and 'is' is not allowed. {_ALLOWED}")
        compare = _COMPARISONS[type(op)]
        a = self._value(left)
        b = self._value(right)
        if isinstance(a, _Text) and isinstance(b, _Text):
            texts = [np.array([*side.labels.text.to_pylist(), ""]) for side in (a, b)]
            ranks = np.split(np.unique(np.concatenate(texts), return_inverse=True)[1], [len(texts[0])])
            holds = compare(ranks[0][a.codes], ranks[1][b.codes])
        else:
            holds = compare(_as_numbers(a, left), _as_numbers(b, right))
        known = ~(_missing(a) | _missing(b))
        return _Truth(holds & known, ~holds & known)

    def _numbers(self, node: ast.expr) -> Any:
        return _as_numbers(self._value(node), node)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(str() as text):
                return _Text(np.int64(0), Labels.of([text]))
            case ast.Constant(int() as whole) if abs(whole) < 2**63:
                return np.int64(whole)
            case ast.Constant(int() | float() as value):
                return np.float64(value)
            case ast.Name("inf") | ast.Attribute(ast.Name("np"), "inf") if "inf" not in self.table.frame:
                return np.float64(np.inf)
            case ast.Name(name):
                return self._column(next((text for text, alias in self._quoted.items() if alias == name), name))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                return self._numbers(operand) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](self._numbers(left) * 1.0, self._numbers(right))
            case (
                ast.Compare()
                | ast.BoolOp()
                | ast.UnaryOp(ast.Not())
                | ast.Call(ast.Attribute(_, "isna" | "notna" | "isnull" | "notnull"), [], [])
            ):
                truth = self._truth(node)
                return np.where(truth.true | truth.false, truth.true, np.nan)
        raise InputError(f"{ast.unparse(node)} is not allowed. {_ALLOWED}")

    def _column(self, name: str) -> Array | _Text:
        if name not in self._columns:
            column = self.table.column(name)
            if not pd.api.types.is_numeric_dtype(column):
                self._columns[name] = _Text(*Labels.encode(column))
            elif pd.api.types.is_integer_dtype(column) and not column.hasnans:
                self._columns[name] = column.to_numpy(np.int64)
            else:
                self._columns[name] = column.to_numpy(np.float64, na_value=np.nan)
        return self._columns[name]


def _missing(value: Any) -> Any:
    return value.codes < 0 if isinstance(value, _Text) else np.isnan(value)


def _as_numbers(value: Any, node: ast.expr) -> Any:
    if not isinstance(value, _Text):
        return value
    if (code := first_of(np.flatnonzero(np.isnan(value.labels.numbers)))) is not None:
        raise InputError(
            f"{ast.unparse(node)} is used as a number, but holds the text {value.labels[code]!r}. "
            "Compare text with quoted text, and numbers with numbers."
        )
    return np.append(value.labels.numbers, np.nan)[value.codes]
