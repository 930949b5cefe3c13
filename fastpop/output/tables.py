"""A result's tables, which become DataFrames only when they are asked for."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from fastpop.errors import InputError
from fastpop.output.formats import read_csv
from fastpop.output.formulas import restore
from fastpop.report.record import Record
from fastpop.tables.output import to_frame

Loader = Callable[[], pd.DataFrame]


class Tables(Mapping[str, pd.DataFrame]):
    """Tables that become DataFrames when first asked for."""

    def __init__(self, loaders: Mapping[str, Loader]) -> None:
        self._tables: dict[str, Any] = dict(loaders)

    def __getitem__(self, name: str) -> pd.DataFrame:
        if not isinstance(self._tables[name], pd.DataFrame):
            self._tables[name] = self._tables[name]()
        return self._tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self._tables

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return f"<tables: {', '.join(self)}>"


def join_parts(parts: list[pa.Table | pd.DataFrame]) -> pd.DataFrame:
    if isinstance(parts[0], pd.DataFrame):
        return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
    return to_frame(pa.concat_tables(parts, promote_options="default"))


def read_stored(folder: Path, name: str, record: Record, text: dict[str, list[str]]) -> pd.DataFrame:
    path = folder / record.names.get(name, f"{name}.{record.format}")
    if not path.exists():
        raise InputError(f"{path} has been removed from its output folder. Run the project again.")
    if record.format == "parquet":
        return to_frame(pyarrow.parquet.read_table(path))
    table = read_csv(path, text[name])
    return to_frame(table if name in record.names else restore(table))
