"""The input table list, read as PopulationSim reads it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array
from fastpop.blocks.arguments import find_labels
from fastpop.errors import Findings, InputError, nearest, refuse_each, require_choice
from fastpop.tables.arguments import conform
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.parsing import as_name
from fastpop.tables.files.options import File, Wanted
from fastpop.tables.files.reading import read_file
from fastpop.tables.inputs import AlreadyRead
from fastpop.tables.labels.encoding import EXACT_FLOATS, Labels
from fastpop.tables.table import Stated, Table

KEYS = [
    "tablename", "filename", "index_col", "drop_columns", "column_map", "rename_columns", "recode_columns",
    "keep_columns", "dtypes",
]  # fmt: skip
TEXT_TYPES = ("str", "string", "object", "category", "O")
# What pandas takes for no value, even among text.
NO_VALUE = [
    "NA", "N/A", "n/a", "#N/A", "#N/A N/A", "#NA", "<NA>", "NaN", "nan", "-NaN", "-nan", "NULL", "null", "None",
    "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN",
]  # fmt: skip
TRUTHS = {"True", "TRUE", "true", "False", "FALSE", "false"}  # which pandas reads as such, if a column has no other


AS_IN_PANDAS = Stated(missing=None, match_case=True)


class Source(NamedTuple):
    table: Table  # the columns that PopulationSim would see
    given: dict[str, Any]  # as a project gives it
    headers: list[str]  # the columns that the project sees
    path: Path
    index_column: str | None

    def holding(self, frame: pd.DataFrame) -> "Source":
        """Return the source of a table that its file no longer gives."""
        given = {"file": frame, "totals": [], "missing": [], "match_case": True}
        return self._replace(table=replace(self.table, held=frame), given=given, headers=list(frame.columns))

    def only(self, rows: Array) -> "Source":
        return self.holding(self.table.frame[rows].reset_index(drop=True))

    def keeping(self, condition: str) -> "Source":
        """Return the source of the rows that match, which still names its file."""
        rows = Evaluator(self.table).matches(condition, self.table.name)[0]
        if not isinstance(self.given, AlreadyRead):
            return self.only(rows)
        given = AlreadyRead(self.given | {"where": condition}, self.given.table, self.given.findings)
        return self._replace(table=self.table.with_rows(rows), given=given)

    def deriving(self, derive: Mapping[str, str]) -> "Source":
        if not derive:
            return self
        evaluator = Evaluator(self.table)
        frame = self.table.frame.assign(
            **{name: evaluator.column(expression, self.table.name) for name, expression in derive.items()}
        )
        if not isinstance(self.given, AlreadyRead):
            return self.holding(frame)
        options = self.given | {"derive": self.given.get("derive", {}) | dict(derive)}
        given = AlreadyRead(options, self.given.table, self.given.findings)
        return self._replace(table=replace(self.table, held=frame), given=given)


def read_source(
    entry: dict[str, Any], path: Path, findings: Findings, is_needed: Callable[[str], bool] | None = None
) -> Source:
    where = f"settings.yaml, table {entry.get('tablename')}"
    for key in (key for key in entry if key not in KEYS and entry[key]):
        findings.warn(f"{where} has {key!r}, which neither PopulationSim nor fastpop reads", nearest(str(key), KEYS))

    def option(key: str, kind: Any) -> Any:
        return conform(entry.get(key) or kind(), kind, f"{where}, {key}")

    if path.suffix == ".h5":
        raise InputError(f"{where}: fastpop does not read HDF5. Export {path.name} to CSV or Parquet.")
    given: dict[str, Any] = {"file": str(path)} | ({} if path.suffix == ".parquet" else {"comment": "#"})
    if entry.get("tablename") in ("households", "persons") and path.suffix != ".parquet":
        given |= {"relabel": dict.fromkeys(NO_VALUE, ""), "plain_numbers": True}
    types = option("dtypes", dict[str, str])
    as_text = [name for name, kind in types.items() if kind in TEXT_TYPES]
    of_reading = Findings()
    read = read_file(File(**given), Wanted(as_text), of_reading, only=is_needed)
    frame = read.frame
    renames = option("column_map", dict[str, str]), option("rename_columns", dict[str, str])
    dropped = option("drop_columns", list[str])
    names = {
        name: reduce(lambda renamed, step: step.get(renamed, renamed), renames, name)
        for name in frame.columns
        if name not in dropped
    }
    seen = list(names.values())
    if len(set(seen)) < len(seen):
        raise InputError(f"{where}: the renames give two columns one name. Drop one of them.")
    names |= {name: f"{name} (dropped)" for name in frame.columns if name in dropped and name in seen}
    given |= {
        "rename": {old: new for old, new in names.items() if old != new},
        "text": [header for header in as_text if header in frame],
    }
    whole = Table(frame.rename(columns=names), path.name, read.reading)
    index = whole.header(entry["index_col"]) if entry.get("index_col") else None
    kept = [whole.header(name) for name in option("keep_columns", list[str])] or seen
    kept = list(dict.fromkeys(filter(None, [index, *kept])))
    options: dict[str, Any] = {key: value for key, value in given.items() if value} | {"totals": []}
    if entry.get("tablename") in ("households", "persons"):  # pandas knows no codes, and minds letter case
        options |= {"missing": [], "match_case": True}
    source = Source(
        Table(whole.frame[kept], path.name, stated=AS_IN_PANDAS),
        AlreadyRead(options, whole, of_reading),
        list(whole.frame.columns),
        path,
        index,
    )
    return source.deriving(
        _conversions(source.table, {names[old]: kind for old, kind in types.items() if old in names}, where)
    )


def _conversions(table: Table, types: Mapping[str, str], where: str) -> dict[str, str]:
    """Return the expressions that give columns their ``types``. To pandas, 007 is a number and True a truth."""
    derive = {}
    for name in table.frame.columns:
        kind = types.get(name, "").lower()
        column = table.frame[name]
        is_number = column.dtype.kind in "biuf"
        if kind in map(str.lower, TEXT_TYPES) or (is_number and not kind):
            continue
        labels = Labels.encode(column)[1]
        if not is_number and 0 < len(labels) <= len(TRUTHS) and set(labels.text.to_pylist()) <= TRUTHS:
            derive[name] = f"lower({as_name(name)}) == 'true'"
            continue
        if kind.startswith("bool"):
            derive[name] = f"bool({as_name(name)})"
            continue
        if not kind and not (np.abs(labels.numbers) < EXACT_FLOATS).all():
            continue
        has_decimals = (table.numbers(name) % 1 > 0).any()
        if "int" in kind and has_decimals:
            raise InputError(f"{where}: dtypes makes {name} {kind}, but it has decimals.")
        wanted = "float" if has_decimals or "float" in kind else "int"
        if column.dtype.kind != wanted[0]:
            derive[name] = f"{wanted}({as_name(name)})"
    return derive


def recoded(source: Source, entry: dict[str, Any], earlier: Mapping[str, Source]) -> Source:
    """Apply ``recode_columns``: to positions among the column's values, or to the index of an earlier table."""
    where = f"settings.yaml, table {entry.get('tablename')}, recode_columns"
    for name, instruction in conform(entry.get("recode_columns") or {}, dict[str, str], where).items():
        column = source.table.column(name)
        changes: dict[str, Any]
        if instruction == "zero-based":
            changes = {name: pd.factorize(column, sort=True)[0], f"_original_{name}": column}
        else:
            other, _, key = instruction.partition(".")
            require_choice(f"{where}, {name}", other, earlier)
            parent = earlier[other]
            found = find_labels(pd.Index(originals(parent, key)), pd.Index(column))
            refuse_each(f"{where}: {other} lacks a {name}", "", found < 0, partial(_value_at, column))
            changes = {
                name: found
                if parent.index_column is None
                else parent.table.column(parent.index_column).to_numpy()[found]
            }
        source = source.holding(source.table.frame.assign(**changes))
    return source


def _value_at(column: pd.Series, row: int) -> str:
    return str(column.iloc[row])


def originals(source: Source, name: str) -> pd.Series:
    return source.table.column(source.table.find(f"_original_{name}") or name)
