"""From an expression's text to its syntax tree."""

import ast
import keyword
import re
from functools import lru_cache

from fastpop.errors import InputError

ALLOWED = (
    "An expression may use columns, numbers, quoted text, comparisons, in [...], and, or, not, arithmetic, "
    "'a if condition else b', and methods such as .isna(), .isin([...]) and .between(). "
    "Put a column name with spaces in backticks."
)
_TOKEN = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]*)`|(<>|&|\|)""")
# As in pandas' query, & and | bind less tightly than a comparison.
_SPELLINGS = {"<>": "!=", "&": " and ", "|": " or "}
HOUSEHOLD = "household"  # as in household.income
_QUOTED = "_quoted_"  # starts the stand-in for a name in backticks
REMEMBERED = 1024  # trees and their texts, since a table in chunks has the same expressions evaluated on each


def parse(expression: str) -> ast.expr:
    if not isinstance(expression, str):
        raise InputError(f"it must be text, such as 'age >= 18', not {type(expression).__name__}.")
    return _parsed(expression)


@lru_cache(REMEMBERED)
def unparse(node: ast.AST) -> str:
    return ast.unparse(node)


@lru_cache(REMEMBERED)
def _parsed(expression: str) -> ast.expr:
    """Callers share the tree, so none may change it."""
    quoted: dict[str, str] = {}

    def respell(token: re.Match[str]) -> str:
        if token[2] is None:
            return token[1] or _SPELLINGS[token[3]]
        stand_in = f"{_QUOTED}{len(quoted)}"
        quoted[stand_in] = token[2]
        return f" {stand_in} "

    try:
        tree = ast.parse(f"({_TOKEN.sub(respell, expression.strip())}\n)", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"cannot read it. {ALLOWED}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def total_kind(expression: str) -> str | None:
    """Return "sum" or "mean" for a control's expression such as ``sum(cars)``, and None for one that counts rows."""
    try:
        tree = parse(expression)
    except InputError:  # which its evaluation reports
        return None
    match tree:
        case ast.Call(ast.Name("sum" | "mean" as kind), [_], []):
            return kind
    return None


def ordered_names(expression: str) -> set[str]:
    """Return the names that are compared by size or calculated with, unless a value of theirs is also named."""
    ordered: set[str] = set()
    picked: set[str] = set()
    for node in ast.walk(parse(expression)) if names_in(expression) else ():
        match node:
            case ast.Compare(left, signs, rights):
                is_order = all(isinstance(sign, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for sign in signs)
                (ordered if is_order else picked).update(
                    side.id for side in (left, *rights) if isinstance(side, ast.Name)
                )
            case ast.BinOp(left, _, right):
                ordered.update(side.id for side in (left, right) if isinstance(side, ast.Name))
            case ast.Call(ast.Name("sum" | "mean" | "min" | "max" | "bands"), [ast.Name(name), *_]):
                ordered.add(name)
            case ast.IfExp(test):  # which may well be there to deal with a code
                picked.update(part.id for part in ast.walk(test) if isinstance(part, ast.Name))
    return ordered - picked


def only_picks(expression: str) -> bool:
    """Tell whether a condition names the values that it wants, so that a missing one is plainly not among them."""
    negating = ast.Not, ast.Invert, ast.NotEq, ast.NotIn, ast.Lt, ast.LtE, ast.Gt, ast.GtE
    return not any(isinstance(node, negating) for node in ast.walk(parse(expression)))


def as_name(column: str) -> str:
    """Write a column as an expression names it."""
    return column if column.isidentifier() and not keyword.iskeyword(column) else f"`{column}`"


def names_in(expression: str) -> set[str]:
    """Return the names that may be columns. An expression that cannot be read has none."""
    try:
        nodes = list(ast.walk(parse(expression)))
    except InputError:  # which its evaluation reports
        return set()
    functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = {node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in functions}
    return names | {node.attr for node in nodes if isinstance(node, ast.Attribute) and _is_household(node.value)}


def _is_household(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id == HOUSEHOLD
