"""Writes a population's tables part by part."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import pyarrow as pa

from fastpop.errors import Findings, InputError
from fastpop.output.folder import READY, SCRATCH, Folder
from fastpop.output.formats import (
    Format,
    as_arrow,
    flattened,
    join_csv,
    read_parquet_part,
    write_as_pandas,
    write_csv,
    write_parquet,
)
from fastpop.output.formulas import neutralise
from fastpop.output.geometry import Geometries, as_geoparquet, as_well_known_text
from fastpop.output.layouts import Layout, arranged
from fastpop.output.ownership import is_unchanged, stamp
from fastpop.output.splicing import can_splice, write_copies
from fastpop.report.record import Stamp
from fastpop.tables.arguments.keys import require_distinct
from fastpop.tables.copies import Copies
from fastpop.tables.table import fold

Stamps = dict[str, Stamp]  # of one area's parts, by table


@dataclass(frozen=True)
class Writer:
    """Writes the parts of one population, whose folder is ``label``."""

    staging: Path
    label: str
    format: Format
    names: Mapping[str, str] = field(default_factory=dict)  # of files for other programs, whose text stays as it is
    layouts: Mapping[str, Layout] = field(default_factory=dict)
    geometries: Geometries = field(default_factory=dict)

    @classmethod
    def open(cls, folder: Folder, label: str, format: Format, **options: Any) -> Self:
        writer = cls(folder.staging, label, format, **options)
        writer.scratch.mkdir(parents=True, exist_ok=True)
        writer.destination.mkdir(parents=True, exist_ok=True)
        return writer

    @property
    def destination(self) -> Path:
        return self.staging / READY / self.label

    @property
    def scratch(self) -> Path:
        return self.staging / SCRATCH / self.label

    def path(self, name: str, area: int) -> Path:
        parts = self.destination if self.format == "parquet" else self.scratch
        return parts / f"{name}.{self.format}" / f"part-{area:06}.{self.format}"

    def write(self, name: str, area: int, table: pa.Table | Copies, findings: Findings) -> Stamp:
        """Write one part of one table."""
        path = self.path(name, area)
        path.parent.mkdir(parents=True, exist_ok=True)
        self._warn_of_shadows(name, table, findings)
        if self.format == "parquet" and isinstance(table, Copies) and can_splice(table):
            write_copies(table, path)
            return stamp(path)
        table = (as_geoparquet if self.format == "parquet" else as_well_known_text)(as_arrow(table), self.geometries)
        if self.format == "parquet" or self._is_summed(name):
            write_parquet(table, path)
        elif name in self.names:
            write_as_pandas(flattened(table), path)
        else:
            write_csv(neutralise(flattened(table), findings), path)
        return stamp(path)

    def copy(self, name: str, area: int, source: Path) -> Stamp:
        path = self.path(name, area)
        path.parent.mkdir(parents=True, exist_ok=True)
        return stamp(shutil.copyfile(source, path))

    def _warn_of_shadows(self, name: str, table: pa.Table | Copies, findings: Findings) -> None:
        keys = [step.partition("=")[0] for step in self.label.split("/")]
        for column in table.column_names:
            if column and fold(column) in keys:
                findings.warn(
                    f"The table {name} has a column {column!r}, and stands in folders called {fold(column)}=...",
                    "DuckDB and other readers take that column from the folder's name. Rename it in the input.",
                )

    def close(self, areas: Mapping[int, Stamps]) -> dict[str, Stamp]:
        """Check the parts against their stamps, and join those of CSV. Return the files, by their paths."""
        tables: dict[str, dict[Path, Stamp]] = {}
        for area in sorted(areas):
            for name, then in areas[area].items():
                if not is_unchanged(path := self.path(name, area), then):
                    raise InputError(f"{path} is not as it was written. Repeat the run with --resume.")
                tables.setdefault(name, {})[path] = then
        if self.format == "parquet":
            files = {path: then for parts in tables.values() for path, then in parts.items()}
        else:
            names = {name: self.names.get(name, f"{name}.csv") for name in tables}
            require_distinct(sorted(names.values()), [], "An output file")
            files = {
                self.destination / file: self._join(name, list(tables[name]), file) for name, file in names.items()
            }
        return {path.relative_to(self.staging / READY).as_posix(): then for path, then in files.items()}

    def _join(self, name: str, parts: list[Path], file: str) -> Stamp:
        path = self.destination / file
        if self._is_summed(name):
            tables = pa.concat_tables(map(read_parquet_part, parts)).unify_dictionaries()
            write_as_pandas(flattened(self.layouts[name].add_up(tables)), path)
        else:
            join_csv(parts, path)
        return stamp(path)

    def _is_summed(self, name: str) -> bool:
        """Rows that are alike may lie in several parts, so those are kept as Parquet and added up again at the end."""
        return name in self.layouts and self.layouts[name].sum is not None

    def with_layouts(self, tables: dict[str, pa.Table]) -> dict[str, pa.Table]:
        return tables | arranged(tables, self.layouts)
