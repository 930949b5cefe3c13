"""A large Parquet table that is read a few row groups at a time, and never held whole."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet

from fastpop.arrays import offsets, pack_runs
from fastpop.errors import InputError
from fastpop.methods.carrying import Columns, project_of
from fastpop.methods.extending.records import AREA_FACTOR
from fastpop.methods.job import AREA_ROWS
from fastpop.tables.columns import TEXT_TYPES
from fastpop.tables.files.containers import files_of
from fastpop.tables.files.options import File
from fastpop.tables.files.reading import READ_ERRORS, has_named_range, is_parquet
from fastpop.tables.inputs import Inputs, TableSource, describe_source
from fastpop.tables.output import to_frame
from fastpop.tables.readings import Reading
from fastpop.tables.table import Table

LEAST_ROWS = 500_000  # a smaller table is simply read
UNNAMED_INDEX = "__index_level_"  # how pandas starts the name of one


class Run(NamedTuple):
    path: Path
    row_groups: list[int]
    rows: int


class Stored:
    """An area is a run of row groups. ``table`` has the columns, but no rows."""

    def __init__(self, unit: str, reading: Reading, schema: pa.Schema, runs: list[Run]) -> None:
        self.unit = unit
        self.runs = runs
        self.areas = len(runs)
        self.starts = offsets([run.rows for run in runs])
        self.names = [header for header in schema.names if not header.startswith(UNNAMED_INDEX)]
        self.text = [field.name for field in schema if field.type in TEXT_TYPES]
        empty = schema.empty_table().select(self.names).replace_schema_metadata()
        self.table = Table(to_frame(empty), reading.table, reading)

    @classmethod
    def open(cls, source: TableSource, unit: str, inputs: Inputs) -> "Stored | None":
        """Return None for any other source, such as one that has options. The usual reader takes those."""
        file = None if project_of(source) else describe_source(source, unit)
        if not isinstance(file, File) or file != File(file.file) or len(file.paths) > 1:
            return None
        path = file.paths[0].absolute()
        try:
            parts = {part: pyarrow.parquet.read_metadata(part) for part in files_of(path)} if is_parquet(path) else {}
        except READ_ERRORS:
            return None
        schemas = [described.schema.to_arrow_schema() for described in parts.values()]
        rows = sum(described.num_rows for described in parts.values())
        is_flat = all(path in (part, part.parent) for part in parts)  # a subfolder's name may be a column
        if rows < LEAST_ROWS or not is_flat or any(schema != schemas[0] for schema in schemas):
            return None
        if b"geo" in (schemas[0].metadata or {}) or has_named_range(schemas[0]):
            return None
        runs = []
        for part, described in parts.items():
            sizes = offsets([described.row_group(i).num_rows for i in range(described.num_row_groups)])
            firsts = pack_runs(sizes[1:] - sizes[:-1], AREA_FACTOR * AREA_ROWS).tolist()
            runs += [Run(part, [*range(a, b)], int(sizes[b] - sizes[a])) for a, b in pairwise(firsts)]
        inputs.origin.record_file(f"{unit}: {path.name}", path)
        inputs.readings.append(reading := Reading(file.name, use=unit, rows=rows))
        return cls(unit, reading, schemas[0], [run for run in runs if run.rows])

    def rows(self, area: int) -> slice:
        return slice(*self.starts[area : area + 2].tolist())

    def _read(self, area: int, names: Sequence[str]) -> pa.Table:
        path, row_groups, rows = self.runs[area]
        with _reading(path), pyarrow.parquet.ParquetFile(path, read_dictionary=self.text) as file:
            table = file.read_row_groups(row_groups, list(names), use_threads=False)
            if len(table) != rows:
                raise ValueError("it has changed since the run began")
        return table.replace_schema_metadata().unify_dictionaries().combine_chunks()

    def view(self, area: int, names: Sequence[str]) -> Table:
        frame = to_frame(self._read(area, list(dict.fromkeys(map(self.table.header, names))) or self.names[:1]))
        return Table(
            frame, self.table.name + f" (from row {self.starts[area] + 1} on)" * (area > 0), self.table.reading
        )

    def tables(self, area: int, added: Columns) -> dict[str, pa.Table]:
        table = self._read(area, self.names)
        return {self.unit: pa.table(dict(zip(self.names, table.columns, strict=True)) | added)}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except READ_ERRORS as error:
        raise InputError(f"Cannot read {path}: {error}. Every worker needs it, whole and unchanged.") from None
