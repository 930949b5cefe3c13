"""A population that a run builds on."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pyarrow as pa
import pyarrow.parquet


class EarlierTable(NamedTuple):
    """Some rows of it: in a Parquet file, or in memory."""

    path: Path | None
    rows: pa.Table | None = None

    def read(self, columns: list[str] | None = None) -> pa.Table:
        if self.rows is not None:
            return self.rows if columns is None else self.rows.select(columns)
        with pyarrow.parquet.ParquetFile(self.path) as file:
            return file.read(columns, use_threads=False)

    def schema(self) -> pa.Schema:
        return self.rows.schema if self.rows is not None else pyarrow.parquet.read_schema(self.path)


class EarlierParts(NamedTuple):
    name: str
    parts: list[dict[str, EarlierTable]]  # each by "households" and "persons". The first has all that there are
    checksum: str | Callable[[], str]


class Earlier(ABC):
    @abstractmethod
    def _as_earlier(self) -> EarlierParts: ...


EarlierSource: TypeAlias = str | os.PathLike[str] | Earlier
