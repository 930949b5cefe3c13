"""What is to be estimated, and which of a population's columns that takes."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from fastpop.errors import InputError, nearest, require_between, require_choice
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.population.roster import Roster
from fastpop.tables.expressions.parsing import as_name, names_in, ordered_names, parse
from fastpop.tables.expressions.values import AGGREGATES
from fastpop.tables.files.options import listed

Unit = Literal["households", "persons"]
MEASURES = "count", "share", "mean", "sum", "median", "of"


class Query(NamedTuple):
    """How a question is put to one population."""

    unit: str
    keys: list[str]  # to group by
    derived: dict[str, str]  # the expression of each key that is no column
    wanted: dict[str, list[str]]  # the columns to read, of the tables that are needed
    has_quarters: bool  # which are no households


@dataclass(frozen=True, kw_only=True)
class Question:
    count: str | None = None
    share: str | None = None
    mean: str | None = None
    sum: str | None = None
    median: str | None = None
    quantile: float | None = None
    of: str | None = None
    among: str | None = None
    by: str | Sequence[str] | Mapping[str, Sequence[str] | str | None] | None = None
    unit: Unit | None = None
    missing: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if (self.quantile is None) != (self.of is None):
            raise InputError('quantile and of go together, as in quantile = 0.9 and of = "income".')
        require_between(0.0, 1.0, quantile=self.quantile)
        if len([name for name in MEASURES if getattr(self, name) is not None]) != 1:
            raise InputError(
                "Say what to estimate with one of count, share, mean, sum, median and quantile, "
                'as in count = "cars == 0".'
            )

    @property
    def measure(self) -> str:
        return next(name for name in MEASURES if getattr(self, name) is not None)

    @property
    def expression(self) -> str:
        return str(getattr(self, self.measure))

    @property
    def is_ratio(self) -> bool:
        """It has no value where nobody qualifies."""
        return self.measure not in ("count", "sum")

    @property
    def is_condition(self) -> bool:
        return self.measure in ("count", "share")

    @property
    def fraction(self) -> float | None:
        """Of those who lie below the figure, if that is a quantile."""
        return 0.5 if self.median is not None else self.quantile

    def amount_columns(self, query: Query) -> set[str]:
        """Return the names that are compared by size or calculated with."""
        measured = self.expression if self.is_condition else f"({self.expression}\n) + 0"
        expressions = [measured, *filter(None, [self.among]), *query.derived.values()]
        return set().union(*map(ordered_names, expressions))

    def title(self, query: Query) -> str:
        what = {
            "count": f"{query.unit.capitalize()} with {self.expression}",
            "share": f"Share of {query.unit} with {self.expression}",
            "of": f"Quantile {self.quantile} of {self.expression} over {query.unit}",
        }.get(self.measure, f"{self.measure.capitalize()} of {self.expression} over {query.unit}")
        among = f", among those with {self.among}" if self.among else ""
        return f"{what}{among}" + (f", by {' and '.join(query.keys)}" if query.keys else "")

    def query(self, source: Roster) -> Query:
        by = self._groupings(source)
        expressions = [self.expression, *filter(None, [self.among]), *by.values()]
        names = sorted({name for expression in expressions for name in names_in(expression)})
        adds_up_members = any(map(_adds_up_members, expressions))

        def is_of_persons(expression: str) -> bool:
            return any(
                source.find("persons", name) and not source.find("households", name) for name in names_in(expression)
            )

        is_by_persons = any(is_of_persons(each) and not _adds_up_members(each) for each in by.values())
        is_on_persons = any(map(is_of_persons, expressions)) and not adds_up_members
        unit = self.unit or (
            "persons" if "households" not in source.columns or is_by_persons or is_on_persons else "households"
        )
        require_choice("unit", unit, source.columns)
        derived = {key: expression for key, expression in by.items() if expression != as_name(key)}
        keys = list(dict.fromkeys(key if key in derived else _key(source, unit, key) for key in by))
        has_quarters = unit == "households" and source.is_boolean(unit, QUARTERS)

        read = [*names, *[QUARTERS] * has_quarters]
        wanted = {table: list(filter(None, (source.find(table, name) for name in read))) for table in source.columns}
        for name in names:
            if not any(source.find(table, name) for table in source.columns) and name not in ("inf", "np", "household"):
                every = [column for columns in source.columns.values() for column in columns]
                raise InputError(f"The population has no column {name!r}. {nearest(name, every)}")
        if not adds_up_members and all(source.find(unit, name) for name in read):
            wanted = {unit: wanted[unit] or source.columns[unit][:1]}
        return Query(unit, keys, derived, wanted, has_quarters)

    def _groupings(self, source: Roster) -> dict[str, str]:
        """Return the expression of each key. A column goes before an expression that is spelt like it."""

        def as_expression(text: str) -> str:
            is_column = any(source.find(unit, text) for unit in source.columns)
            return as_name(text) if is_column or not names_in(text) else text

        if not isinstance(self.by, Mapping):
            by = filter(None, [source.zone]) if self.by is None else map(str, listed(self.by))
            groupings = {text: as_expression(text) for text in by}
            return {_banded_column(expression) or key: expression for key, expression in groupings.items()}
        return {
            key: rule
            if isinstance(rule, str)
            else as_expression(key)
            if rule is None
            else f"bands({as_expression(key)}, {listed(rule)!r})"
            for key, rule in zip(map(str, self.by), self.by.values(), strict=True)
        }


def _banded_column(expression: str) -> str | None:
    match parse(expression):
        case ast.Call(ast.Name("bands"), [ast.Name(name), _]):
            return name
    return None


def _key(source: Roster, unit: str, name: str) -> str:
    """Persons may be grouped by a column of their households."""
    found = source.find(unit, name) or source.find("households", name)
    if found is None:
        raise InputError(f"by names {name!r}, which the {unit} lack. {nearest(name, source.columns[unit])}")
    return found


def _adds_up_members(expression: str) -> bool:
    try:
        calls = [node for node in ast.walk(parse(expression)) if isinstance(node, ast.Call)]
    except InputError:  # which its evaluation reports
        return False
    return any(getattr(call.func, "id", None) in AGGREGATES and len(call.args) < 2 for call in calls)
