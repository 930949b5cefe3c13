"""What is to be estimated, and which of a population's columns that takes."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from fastpop.errors import InputError, nearest, require_choice
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.output.source import Source
from fastpop.tables.expressions.members import AGGREGATES
from fastpop.tables.expressions.parsing import names_in, parse
from fastpop.tables.files.options import listed

Unit = Literal["households", "persons"]
MEASURES = "count", "share", "mean", "sum"


class Query(NamedTuple):
    """How a question is put to one population."""

    unit: str
    keys: list[str]  # the columns to group by
    wanted: dict[str, list[str]]  # the columns to read, of the tables that are needed
    has_quarters: bool  # which are no households


@dataclass(frozen=True, kw_only=True)
class Question:
    count: str | None = None
    share: str | None = None
    mean: str | None = None
    sum: str | None = None
    among: str | None = None
    by: str | Sequence[str] | None = None
    unit: Unit | None = None

    def __post_init__(self) -> None:
        if len([name for name in MEASURES if getattr(self, name) is not None]) != 1:
            raise InputError('Say what to estimate with one of count, share, mean and sum, as in count = "cars == 0".')

    @property
    def measure(self) -> str:
        return next(name for name in MEASURES if getattr(self, name) is not None)

    @property
    def expression(self) -> str:
        return str(getattr(self, self.measure))

    @property
    def is_ratio(self) -> bool:
        return self.measure in ("share", "mean")

    def title(self, query: Query) -> str:
        what = {
            "count": f"{query.unit.capitalize()} with {self.expression}",
            "share": f"Share of {query.unit} with {self.expression}",
        }.get(self.measure, f"{self.measure.capitalize()} of {self.expression} over {query.unit}")
        among = f", among those with {self.among}" if self.among else ""
        return f"{what}{among}" + (f", by {' and '.join(query.keys)}" if query.keys else "")

    def query(self, source: Source) -> Query:
        expressions = [self.expression, *filter(None, [self.among])]
        names = sorted({name for expression in expressions for name in names_in(expression)})
        adds_up_members = any(map(_adds_up_members, expressions))
        is_on_persons = any(source.find("persons", name) and not source.find("households", name) for name in names)
        by = list(filter(None, [source.zone]) if self.by is None else map(str, listed(self.by)))
        is_by_persons = any(source.find("persons", name) and not source.find("households", name) for name in by)
        are_persons = "households" not in source.columns or is_by_persons or (is_on_persons and not adds_up_members)
        unit = self.unit or ("persons" if are_persons else "households")
        require_choice("unit", unit, source.columns)
        keys = list(dict.fromkeys(_key(source, unit, name) for name in by))
        has_quarters = unit == "households" and source.is_boolean(unit, QUARTERS)

        read = [*names, *keys, *[QUARTERS] * has_quarters]
        wanted = {table: list(filter(None, (source.find(table, name) for name in read))) for table in source.columns}
        for name in names:
            if not any(source.find(table, name) for table in source.columns) and name not in ("inf", "np", "household"):
                every = [column for columns in source.columns.values() for column in columns]
                raise InputError(f"The population has no column {name!r}. {nearest(name, every)}")
        if not adds_up_members and all(source.find(unit, name) for name in read):
            wanted = {unit: wanted[unit] or source.columns[unit][:1]}
        return Query(unit, keys, wanted, has_quarters)


def _key(source: Source, unit: str, name: str) -> str:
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
