"""The input table list."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from fastpop.arrays import Array
from fastpop.errors import Findings, InputError
from fastpop.tables import keys
from fastpop.tables.files.options import File
from fastpop.tables.files.reading import read_file
from fastpop.tables.inputs import AlreadyRead
from fastpop.tables.table import Table

KEYS = ["tablename", "filename", "index_col", "drop_columns", "column_map", "rename_columns", "keep_columns", "dtypes"]
TEXT_TYPES = ("str", "string", "object", "category", "O")


class Source(NamedTuple):
    table: Table  # the columns that PopulationSim would see
    given: dict[str, Any] | pd.DataFrame  # as a project gives it
    headers: list[str]  # the columns that the project sees

    def only(self, rows: Array) -> "Source":
        frame = self.table.frame[rows].reset_index(drop=True)
        return Source(Table(frame, self.table.name), frame, list(frame.columns))


def read_source(entry: dict[str, Any], data: Path, text: list[str]) -> Source:
    """``text`` columns, by their new names, stay as typed."""
    where = f"settings.yaml, table {entry.get('tablename')}"
    for key in (key for key in entry if key not in KEYS and entry[key]):
        raise InputError(f"{where}: fastpop does not support {key}. Make that change in the file itself.")

    def option(key: str, kind: Any) -> Any:
        return keys.convert(entry.get(key) or kind(), kind, f"{where}, {key}")

    path = data / option("filename", str)
    if not path.is_file() or path.suffix == ".h5":
        raise InputError(f"{where}: there is no CSV file {path}. Check its filename.")
    given: dict[str, Any] = {"file": str(path)} | ({} if path.suffix == ".parquet" else {"comment": "#"})
    first = option("column_map", dict[str, str])
    second = option("rename_columns", dict[str, str])

    def new_name(name: str) -> str:
        return str(second.get(first.get(name, name), first.get(name, name)))

    types = option("dtypes", dict[str, str])
    as_text = [name for name, kind in types.items() if kind in TEXT_TYPES]
    as_typed = [*as_text, *text, *(name for name in (*first, *second) if new_name(name) in text)]
    findings = Findings()
    frame = read_file(File(**given), as_typed, [], findings)
    for name, kind in types.items():
        if name in frame and kind not in TEXT_TYPES and not kind.startswith("bool"):
            numbers = Table(frame, path.name).numbers(name)
            if "int" in kind.lower() and (numbers % 1 > 0).any():
                raise InputError(f"{where}: dtypes makes {name} {kind}, but it has decimals.")
    dropped = option("drop_columns", list[str])
    names = {name: new_name(name) for name in frame.columns if name not in dropped}
    kept = option("keep_columns", list[str])
    names |= {name: f"{name} (dropped)" for name in frame.columns if name in dropped and name in names.values()}
    if len(set(names.values())) < len(names):
        raise InputError(f"{where}: the renames give two columns one name. Drop one of them.")
    given |= {
        "rename": {old: new for old, new in names.items() if old != new},
        "text": [n for n in as_text if n in frame],
    }
    whole = Table(frame.rename(columns=names), path.name)
    kept = [whole.header(name) for name in dict.fromkeys(filter(None, [entry.get("index_col"), *kept]))] if kept else []
    seen = whole.frame[kept or [names[name] for name in frame.columns if name not in dropped]]
    options = {key: value for key, value in given.items() if value}
    return Source(Table(seen, path.name), AlreadyRead(options, whole, findings), list(whole.frame.columns))
