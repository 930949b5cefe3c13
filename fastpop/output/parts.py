"""Writes a population's tables part by part."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import pyarrow as pa
import pyarrow.parquet

from fastpop.errors import Findings
from fastpop.output.folder import Folder
from fastpop.output.formats import Format, join_csv, write_csv, write_parquet
from fastpop.output.formulas import neutralise
from fastpop.output.layouts import Layout


@dataclass(frozen=True)
class Writer:
    """Writes one population's parts."""

    destination: Path
    scratch: Path
    format: Format
    names: Mapping[str, str] = field(default_factory=dict)  # of files for other programs, whose text stays as it is
    layouts: Mapping[str, Layout] = field(default_factory=dict)

    @classmethod
    def open(cls, folder: Folder, label: str, format: Format, **options: Any) -> Self:
        writer = cls(folder.ready / label, folder.staging / "parts" / label, format, **options)
        writer.scratch.mkdir(parents=True, exist_ok=True)
        return writer

    def path(self, name: str, area: int) -> Path:
        parts = self.destination if self.format == "parquet" else self.scratch
        return parts / f"{name}.{self.format}" / f"part-{area:06}.{self.format}"

    def write(self, name: str, area: int, table: pa.Table, findings: Findings) -> int:
        """Write one part of one table, and return its size in bytes."""
        path = self.path(name, area)
        path.parent.mkdir(parents=True, exist_ok=True)
        if self.format == "parquet" or self._is_summed(name):
            write_parquet(table, path)
        else:
            write_csv(table if name in self.names else neutralise(table, findings), path)
        return path.stat().st_size

    def close(self) -> None:
        self.destination.mkdir(parents=True, exist_ok=True)
        for parts in self.scratch.glob("*.csv"):
            paths = sorted(parts.iterdir())
            joined = self.destination / self.names.get(parts.stem, parts.name)
            if self._is_summed(parts.stem):
                tables = pa.concat_tables(map(pyarrow.parquet.read_table, paths)).unify_dictionaries()
                write_csv(self.layouts[parts.stem].add_up(tables), joined)
            else:
                join_csv(paths, joined)

    def _is_summed(self, name: str) -> bool:
        """Rows that are alike may lie in several parts, so those are kept as Parquet and added up again at the end."""
        return name in self.layouts and self.layouts[name].sum is not None
