"""PopulationSim's pandas expressions as conditions. Nothing is executed."""

import ast
import keyword

from fastpop.errors import InputError
from fastpop.tables.table import Table

SIGNS = {
    ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Add: "+", ast.Sub: "-",
    ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%", ast.Pow: "**", ast.BitAnd: "and", ast.BitOr: "or",
}  # fmt: skip
TESTS = ("isna", "isnull", "notna", "notnull")


def as_condition(expression: str, unit: str, table: Table, where: str) -> str:
    """An expression that gives a number, not a truth, becomes a ``sum``."""
    try:
        node = ast.parse(expression.strip(), mode="eval").body
        text = _Translator(unit, table).text(node, False)
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(f"{where}: cannot read the expression {expression!r}.") from None
    except InputError as error:
        raise InputError(f"{where}, expression {expression!r}: {error}") from None
    return text if _is_truth(node) else f"sum({text})"


def _is_truth(node: ast.expr) -> bool:
    sign = getattr(node, "op", None)
    return isinstance(node, ast.Compare | ast.Call) or isinstance(sign, ast.BitAnd | ast.BitOr | ast.Invert)


class _Translator:
    """In pandas a comparison with a missing value is false, and ``!=`` is true. In a condition it is neither, so
    where the difference shows (``decided``), the missing values are spelt out."""

    def __init__(self, unit: str, table: Table) -> None:
        self.unit = unit
        self.table = table

    def text(self, node: ast.expr, decided: bool) -> str:
        if name := self._column(node):
            return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
        match node:
            case ast.Constant(str() | int() | float()):
                return ast.unparse(node)
            case ast.Attribute(ast.Name("np"), "inf" | "Inf"):
                return "inf"
            case ast.List(items) | ast.Tuple(items):
                return f"[{', '.join(self.text(item, True) for item in items)}]"
            case ast.UnaryOp(ast.Invert() | ast.USub() as sign, operand):
                return ("not " if isinstance(sign, ast.Invert) else "-") + self._inner(operand, True)
            case ast.BinOp(left, sign, right) if type(sign) in SIGNS:
                decided |= not _is_truth(node)
                return f"{self._inner(left, decided)} {SIGNS[type(sign)]} {self._inner(right, decided)}"
            case ast.Compare(left, [sign], [right]) if type(sign) in SIGNS:
                test = f"{self._inner(left, True)} {SIGNS[type(sign)]} {self._inner(right, True)}"
                if isinstance(sign, ast.NotEq):
                    return " or ".join([test, *(f"{own}.isna()" for own in self._gappy(left, right))])
                return self._known(test, decided, left, right)
            case ast.Call(ast.Attribute(value, "isin"), [choices], []):
                return self._known(f"{self._inner(value, True)} in {self.text(choices, True)}", decided, value)
            case ast.Call(ast.Attribute(value, "between"), [low, high], []):
                return self._known(" <= ".join(self._inner(own, True) for own in (low, value, high)), decided, value)
            case ast.Call(ast.Attribute(value, test), [], []) if test in TESTS:
                return f"{self._inner(value, True)}.{test}()"
        raise InputError(
            f"{ast.unparse(node)} is not supported. An expression may use {self.unit}.COLUMN, comparisons, &, |, ~, "
            "arithmetic, np.inf, .isna(), .notna(), .isin([...]) and .between(). Add a column to the sample instead."
        )

    def _inner(self, node: ast.expr, decided: bool) -> str:
        text = self.text(node, decided)
        return text if isinstance(node, ast.Constant | ast.Attribute | ast.Subscript) else f"({text})"

    def _column(self, node: ast.expr) -> str | None:
        match node:
            case ast.Attribute(ast.Name(unit), name) | ast.Subscript(ast.Name(unit), ast.Constant(str() as name)):
                return self.table.header(name) if unit == self.unit else None
        return None

    def _gappy(self, *nodes: ast.expr) -> list[str]:
        """Return the operands that can be missing."""

        def has_gaps(node: ast.AST) -> bool:
            name = self._column(node) if isinstance(node, ast.expr) else None
            return bool(name and self.table.column(name).hasnans) or isinstance(node, ast.Div)

        return [self._inner(node, True) for node in nodes if not _is_truth(node) and any(map(has_gaps, ast.walk(node)))]

    def _known(self, test: str, decided: bool, *operands: ast.expr) -> str:
        return " and ".join([test, *(f"{own}.notna()" for own in self._gappy(*operands) if decided)])
