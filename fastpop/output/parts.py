"""Writes a population's tables part by part."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import msgspec
import pyarrow as pa

from fastpop.errors import Findings, InputError
from fastpop.output.folder import READY, SCRATCH, Folder, is_unchanged, part_path, stamp, table_path
from fastpop.output.formats import (
    Format,
    Geometries,
    Kinds,
    as_arrow,
    as_geoparquet,
    as_well_known_text,
    kinds_of,
    read_parquet_part,
    write_parquet,
)
from fastpop.output.layouts import Layout, arranged
from fastpop.output.lines import Lines, join_csv
from fastpop.output.splicing import splice
from fastpop.population.pieces import ParquetRows, Piece
from fastpop.population.roster import UNITS
from fastpop.report.record import Record, Stamp, StoredPart
from fastpop.tables.arguments import require_distinct
from fastpop.tables.output import Copies
from fastpop.tables.table import fold
from fastpop.threads import in_threads


class WrittenPart(msgspec.Struct):
    stamp: Stamp | None  # of its file. A stored step that adds nothing to a table writes none
    rows: int
    kinds: Kinds = {}  # in CSV
    beneath: list[tuple[str, Stamp]] = []


WrittenParts = dict[str, WrittenPart]  # of one area, by table


@dataclass(frozen=True)
class Writer:
    """Writes the parts of one population, whose folder is ``label``."""

    staging: Path
    label: str
    format: Format
    names: Mapping[str, str] = field(default_factory=dict)  # of files for other programs, whose text stays as it is
    layouts: Mapping[str, Layout] = field(default_factory=dict)
    geometries: Geometries = field(default_factory=dict)
    steps: Path | None = None  # the folder of a chain's steps, if this is one. It need not repeat their columns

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
        return parts / part_path(f"{name}.{self.format}", area)

    def write(self, name: str, area: int, table: pa.Table | Copies | Piece, findings: Findings) -> WrittenPart:
        """Write one part of one table."""
        path = self.path(name, area)
        self._warn_of_shadows(name, table, findings)
        written = WrittenPart(None, len(table))
        if isinstance(table, Piece) and name in UNITS:
            written.beneath = self._of_earlier_steps(table)
            table = Piece(*table.layers[len(written.beneath) :])
            if not table.layers:
                return written
        path.parent.mkdir(parents=True, exist_ok=True)
        checksum = None
        if self.format == "csv" and self._is_summed(name):
            write_parquet(as_well_known_text(rows := as_arrow(table), self.geometries), path)
            written.kinds = kinds_of(rows.schema)
        elif self.format == "csv":
            copies_or_rows = table if isinstance(table, Copies) else as_arrow(table)
            lines = Lines(copies_or_rows, None if name in self.names else findings, self.geometries)
            checksum, written.kinds = lines.write(path), lines.kinds
        elif not splice(table, path):
            write_parquet(as_geoparquet(as_arrow(table), self.geometries), path)
        written.stamp = stamp(path, checksum)
        return written

    def _of_earlier_steps(self, piece: Piece) -> list[tuple[str, Stamp]]:
        """Return the files of a piece's first layers, as far as the chain has stored them."""
        files = []
        for layer in piece.layers if self.steps else ():
            if not (isinstance(layer, ParquetRows) and layer.is_own and layer.path.parents[2] == self.steps):
                break
            files.append((layer.path.relative_to(self.steps).as_posix(), stamp(layer.path)))
        return files

    def _warn_of_shadows(self, name: str, table: pa.Table | Copies | Piece, findings: Findings) -> None:
        keys = [step.partition("=")[0] for step in self.label.split("/")]
        for column in table.column_names:
            if column and fold(column) in keys:
                findings.warn(
                    f"The table {name} has a column {column!r}, and stands in folders called {fold(column)}=...",
                    "DuckDB and other readers take that column from the folder's name. Rename it in the input.",
                )

    def close(self, areas: Mapping[int, WrittenParts], record: Record) -> None:
        """Check the parts against their stamps, join those of CSV, and list them all in the record."""
        tables: dict[str, dict[int, WrittenPart]] = {}
        for area in sorted(areas):
            for name, part in areas[area].items():
                if part.stamp and not is_unchanged(file := self.path(name, area), part.stamp):
                    raise InputError(f"{file} is not as it was written. Repeat the run with --resume.")
                tables.setdefault(name, {})[area] = part
        paths = {name: table_path(record, self.label, name) for name in tables}
        require_distinct(sorted(path.rpartition("/")[2] for path in paths.values()), [], "An output file")
        if self.format == "parquet":
            for name, parts in tables.items():
                path = paths[name]
                record.parts[path] = [StoredPart(area, beneath=part.beneath) for area, part in parts.items()]
                record.written |= {part_path(path, area): part.stamp for area, part in parts.items() if part.stamp}
            return
        joins = in_threads(lambda name: self._join(name, tables[name], self.staging / READY / paths[name]), tables)
        for (name, parts), joined in zip(tables.items(), joins, strict=True):
            record.parts[paths[name]], record.written[paths[name]] = joined
            record.kinds[paths[name]] = _common_kinds([part.kinds for part in parts.values()])

    def _join(self, name: str, parts: dict[int, WrittenPart], path: Path) -> tuple[list[StoredPart], Stamp]:
        files = [self.path(name, area) for area in parts]
        if self._is_summed(name):
            tables = pa.concat_tables(map(read_parquet_part, files)).unify_dictionaries()
            return [], stamp(path, Lines(self.layouts[name].add_up(tables), None).write(path))
        stamps = [part.stamp.crc32 for part in parts.values() if part.stamp]
        spans, checksum = join_csv(dict(zip(files, stamps, strict=True)), path)
        stored = [StoredPart(area, part.rows, lines) for (area, part), lines in zip(parts.items(), spans, strict=True)]
        return stored, stamp(path, checksum)

    def _is_summed(self, name: str) -> bool:
        """Rows that are alike may lie in several parts, so those are kept as Parquet and added up again at the end."""
        return name in self.layouts and self.layouts[name].sum is not None

    def with_layouts(self, tables: dict[str, Any]) -> dict[str, Any]:
        return tables | arranged(tables, self.layouts)


def _common_kinds(parts: list[Kinds]) -> Kinds:
    """Where parts differ in a column's type, the one that holds the others is taken."""
    widest_last = ["bool", "int64", "uint64", "double", "string"]
    stated = sorted((named for kinds in parts for named in kinds.items()), key=lambda n: widest_last.index(n[1]))
    return dict(stated)
