"""What becomes of a decoded part: it is kept in memory, or written."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import msgspec
import pyarrow as pa
import pyarrow.parquet

from fastpop.batch.folder import Folder, write_atomically
from fastpop.batch.formulas import neutralise
from fastpop.batch.layouts import Layout, arranged
from fastpop.batch.runner import Done
from fastpop.batch.writers import Format, as_arrow, join_csv, text_columns, write_csv, write_parquet
from fastpop.errors import Findings, InputError
from fastpop.methods.fit import MISSES, fit_table
from fastpop.methods.job import Ids, Part
from fastpop.report.tally import Tally, tally_part


def keep(area: int, part: Part, new: Ids) -> Done:
    return Done(new, tally_part(part), part.tables | {"fit": fit_table(part.fit)})


class Receipt(msgspec.Struct):
    """Written after an area's files, as proof that they are whole."""

    new: Ids
    tally: Tally
    sizes: dict[str, int]  # by table


@dataclass(frozen=True)
class Writer:
    """Writes one population's parts."""

    destination: Path
    scratch: Path
    format: Format
    spare_fit: bool = False  # keep the fit as Parquet too, to be read back
    names: Mapping[str, str] = field(default_factory=dict)  # of files for other programs, whose text stays as it is
    layouts: Mapping[str, Layout] = field(default_factory=dict)

    @classmethod
    def open(cls, folder: Folder, label: str, format: Format, **options: Any) -> Self:
        writer = cls(folder.ready / label, folder.staging / "parts" / label, format, **options)
        writer.scratch.mkdir(parents=True, exist_ok=True)
        return writer

    def __call__(self, area: int, part: Part, new: Ids) -> Done:
        if not self.scratch.is_dir():
            raise InputError(f"A worker cannot see {self.scratch}. Every machine needs the output folder at one path.")
        if MISSES in part.tables and MISSES not in self.names and f"{MISSES}.csv" in self.names.values():
            part.tables[f"fastpop_{MISSES}"] = part.tables.pop(MISSES)  # the project's own file keeps its name
        tables = part.tables | ({"fit": fit_table(part.fit)} if part.fit or area == 0 else {})
        tables = {name: as_arrow(table) for name, table in tables.items()}
        files = tables | arranged(tables, self.layouts)
        sizes = {name: self.write(name, area, table, part.findings) for name, table in files.items()}
        if self.spare_fit and "fit" in tables:
            write_parquet(tables["fit"], self.scratch / f"fit-{area:06}.parquet")
        tally = tally_part(part)
        tally.text = {name: text_columns(table) for name, table in files.items()}
        write_atomically(self.scratch / f"{area}.json", msgspec.json.encode(Receipt(new, tally, sizes)))
        return Done(new, tally)

    def written(self, areas: int) -> dict[int, Done]:
        """Return the areas that an earlier attempt left whole."""
        found = {}
        for area in range(areas):
            with suppress(FileNotFoundError, msgspec.MsgspecError):
                receipt = msgspec.json.decode((self.scratch / f"{area}.json").read_bytes(), type=Receipt)
                if all(self.path(name, area).stat().st_size == size for name, size in receipt.sizes.items()):
                    found[area] = Done(receipt.new, receipt.tally)
        return found

    def fits(self) -> Iterator[pa.Table]:
        return map(pyarrow.parquet.read_table, sorted(self.scratch.glob("fit-*.parquet")))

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
            paths, joined = sorted(parts.iterdir()), self.destination / self.names.get(parts.stem, parts.name)
            if self._is_summed(parts.stem):
                tables = pa.concat_tables(map(pyarrow.parquet.read_table, paths)).unify_dictionaries()
                write_csv(self.layouts[parts.stem].add_up(tables), joined)
            else:
                join_csv(paths, joined)

    def _is_summed(self, name: str) -> bool:
        """Rows that are alike may lie in several parts, so those are kept as Parquet and added up again at the end."""
        return name in self.layouts and self.layouts[name].sum is not None
