"""PopulationSim's pandas expressions as conditions. Nothing is executed."""

import ast
import re

from fastpop.errors import InputError
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.functions import FUNCTIONS
from fastpop.tables.expressions.parsing import as_name
from fastpop.tables.table import Table

SIGNS = {
    ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Add: "+", ast.Sub: "-",
    ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%", ast.Pow: "**", ast.BitAnd: "and", ast.BitOr: "or",
}  # fmt: skip
COMPARING_METHODS = {"eq": ast.Eq, "ne": ast.NotEq, "lt": ast.Lt, "le": ast.LtE, "gt": ast.Gt, "ge": ast.GtE}
LOGICAL_FUNCTIONS = {"logical_and": ast.BitAnd, "logical_or": ast.BitOr}
TESTS = ("isin", "in1d", "between", "startswith", "endswith", "contains", "match", "fullmatch", "isdigit")
_OLD_UNEQUAL = re.compile(r"""('[^']*'|"[^"]*")|<>""")


def as_condition(expression: str, unit: str, table: Table, where: str) -> str:
    """An expression that gives numbers, not truths, becomes a ``sum``."""
    try:
        source = _OLD_UNEQUAL.sub(lambda found: found[1] or "!=", expression.strip())
        text = _Translator(unit, table).text(ast.parse(source, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(f"{where}: cannot read the expression {expression!r}.") from None
    except InputError as error:
        raise InputError(f"{where}, expression {expression!r}: {error}") from None
    values = Evaluator(table).column(text, where)
    if values.dtype.kind == "b":
        return text
    amounts = f"({text}).fillna(0)" if values.hasnans else text
    return f"({amounts}) == 1" if values.dropna().isin([0, 1]).all() else f"sum({amounts})"


class _Translator:
    """In pandas a test of a missing value is false, and ``!=`` is true. In a condition it is neither until filled."""

    def __init__(self, unit: str, table: Table) -> None:
        self.unit = unit
        self.table = table

    def text(self, node: ast.expr) -> str:
        if name := self._column(node):
            return as_name(name)
        match node:
            case ast.Constant(str() | int() | float()) | ast.Name("int" | "float" | "str" | "bool"):
                return ast.unparse(node)
            case ast.Attribute(ast.Name("np"), name):
                return "inf" if name.lower() == "inf" else f"np.{name.replace('NaN', 'nan')}"
            case ast.Attribute(value, "values" | "str"):
                return self._inner(value)
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                return f"[{', '.join(map(self.text, items))}]"
            case ast.Subscript(ast.Attribute(value, "str"), ast.Slice() as part):
                return f"{self._inner(value)}[{ast.unparse(part)}]"
            case ast.UnaryOp(ast.Invert() | ast.USub() as sign, operand):
                return ("not " if isinstance(sign, ast.Invert) else "-") + self._inner(operand)
            case ast.BinOp(left, sign, right) if type(sign) in SIGNS:
                return f"{self._inner(left)} {SIGNS[type(sign)]} {self._inner(right)}"
            case ast.Compare(left, [sign], [right]) if type(sign) in SIGNS:
                test = f"{self._inner(left)} {SIGNS[type(sign)]} {self._inner(right)}"
                return self._decided(test, node, isinstance(sign, ast.NotEq))
            case ast.Call(ast.Attribute(value, name), [other], []) if name in COMPARING_METHODS:
                return self.text(ast.Compare(value, [COMPARING_METHODS[name]()], [other]))
            case ast.Call(ast.Attribute(ast.Name("np"), name), [left, right], []) if name in LOGICAL_FUNCTIONS:
                return self.text(ast.BinOp(left, LOGICAL_FUNCTIONS[name](), right))
            case ast.Call(ast.Attribute(value, name)) if name in (*FUNCTIONS, *TESTS, "fillna", "where", "arange"):
                owner = "np" if isinstance(value, ast.Name) and value.id in ("np", "pd") else self._inner(value)
                call = f"{owner}.{name}({self._arguments(node)})"
                return self._decided(call, node, False) if name in TESTS else call
            case ast.Call(ast.Name("range" | "list" | "abs" as name)):
                return f"{name}({self._arguments(node)})"
        raise InputError(
            f"{ast.unparse(node)} is not supported. An expression may use {self.unit}.COLUMN, comparisons, &, |, ~, "
            "arithmetic, and pandas' methods of one value. Add a column to the sample instead."
        )

    def _arguments(self, call: ast.Call) -> str:
        options = (f"{option.arg}={self.text(option.value)}" for option in call.keywords)
        return ", ".join([*map(self.text, call.args), *options])

    def _inner(self, node: ast.expr) -> str:
        text = self.text(node)
        return (
            text
            if isinstance(node, ast.Constant | ast.Attribute | ast.Subscript | ast.Call) and " " not in text
            else f"({text})"
        )

    def _column(self, node: ast.AST) -> str | None:
        match node:
            case ast.Attribute(ast.Name(unit), name) | ast.Subscript(ast.Name(unit), ast.Constant(str() as name)):
                return self.table.header(name) if unit in (self.unit, "df") else None
        return None

    def _decided(self, test: str, node: ast.expr, otherwise: bool) -> str:
        def has_gaps(part: ast.AST) -> bool:
            name = self._column(part)
            return bool(name and self.table.column(name).hasnans) or isinstance(part, ast.Div | ast.Mod | ast.FloorDiv)

        return f"({test}).fillna({otherwise})" if any(map(has_gaps, ast.walk(node))) else test
