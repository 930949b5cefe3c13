"""What becomes of a decoded part: it is kept in memory, or written."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
import pandas as pd
import pyarrow as pa

from fastpop.errors import InputError
from fastpop.methods.fit import fit_of_step, fit_table
from fastpop.methods.job import FinishedYear, Ids, Part
from fastpop.output.drafts import write_atomically
from fastpop.output.formats import as_arrow, read_parquet_part, write_parquet
from fastpop.output.ownership import is_unchanged, stamp
from fastpop.output.parts import Writer, WrittenParts
from fastpop.population.pieces import Piece
from fastpop.report.maps import count_by_zone
from fastpop.report.record import Stamp
from fastpop.report.tally import Tally, tally_part
from fastpop.runner.areas import Done, Sink
from fastpop.tables.copies import Copies
from fastpop.tables.output import to_frame


def keep(area: int, part: Part, new: Ids) -> Done:
    """The rows are read now, so that they outlive the files of an earlier step."""
    tables = part.tables | {"fit": _fit_of(part)}
    held = {name: table.table() if isinstance(table, Copies | Piece) else table for name, table in tables.items()}
    return Done(new, tally_part(part), held)


def _fit_of(part: Part) -> pa.Table | Piece:
    if part.earlier_fit is not None:
        return part.earlier_fit
    return fit_of_step(fit_table(part.fit), part.step) if part.step else fit_table(part.fit)


def with_step(sink: Sink, step: str, area: int, part: Part, new: Ids) -> Done:
    part.step = step
    return sink(area, part, new)


def with_maps(sink: Sink, level: str, area: int, part: Part, new: Ids) -> Done:
    part.by_zone = count_by_zone(part, level)
    return sink(area, part, new)


def with_further_maps(sink: Sink, levels: list[str], area: int, part: Part, new: Ids) -> Done:
    part.by_further_zone = {level: count_by_zone(part, level) for level in levels}
    return sink(area, part, new)


class Receipt(msgspec.Struct):
    """Written after an area's files, as proof that they are whole."""

    new: Ids
    tally: Tally
    written: WrittenParts
    spares: dict[str, Stamp]


@dataclass(frozen=True)
class FolderSink:
    """Writes each area as it comes, with a receipt from which a run can resume."""

    writer: Writer
    reloads: tuple[str, ...] = ()  # the tables that will be read back. Beside CSV, they get a spare as Parquet

    def __call__(self, area: int, part: Part, new: Ids) -> Done:
        writer = self.writer
        if not writer.scratch.is_dir():
            raise InputError(
                f"A worker cannot see {writer.scratch}. Every machine needs the output folder at one path."
            )
        tables = part.tables | ({"fit": _fit_of(part)} if part.fit or part.earlier_fit or area == 0 else {})
        tables = {name: as_arrow(table) if isinstance(table, pd.DataFrame) else table for name, table in tables.items()}
        files = writer.with_layouts(tables)
        written = {name: writer.write(name, area, table, part.findings) for name, table in files.items()}
        spares = {}
        for name in self.reloads if writer.format == "csv" else ():
            if name in tables:
                write_parquet(as_arrow(tables[name]), self._parquet(name, area))
                spares[name] = stamp(self._parquet(name, area))
        tally = tally_part(part)
        write_atomically(writer.scratch / f"{area}.json", msgspec.json.encode(Receipt(new, tally, written, spares)))
        return Done(new, tally, written)

    def _parquet(self, name: str, area: int) -> Path:
        writer = self.writer
        return writer.path(name, area) if writer.format == "parquet" else writer.scratch / f"{name}-{area:06}.parquet"

    def written(self, areas: int) -> dict[int, Done]:
        """Return the areas that an earlier attempt left whole."""
        found = {}
        for area in range(areas):
            with suppress(FileNotFoundError, msgspec.MsgspecError):
                receipt = msgspec.json.decode((self.writer.scratch / f"{area}.json").read_bytes(), type=Receipt)
                files = {
                    self.writer.path(name, area): part.stamp for name, part in receipt.written.items() if part.stamp
                }
                files |= {self._parquet(name, area): then for name, then in receipt.spares.items()}
                if all(is_unchanged(path, then) for path, then in files.items()):
                    found[area] = Done(receipt.new, receipt.tally, receipt.written)
        return found

    def stored(self) -> FinishedYear | None:
        """Return a population of one area, if an earlier attempt left it whole."""
        done = self.written(1).get(0)

        def read(name: str) -> pd.DataFrame | None:
            path = self._parquet(name, 0)
            return to_frame(read_parquet_part(path)) if path.exists() else None

        return FinishedYear(done.tally.carry, read) if done else None

    def fits(self, areas: Mapping[int, WrittenParts]) -> Iterator[pa.Table]:
        return (read_parquet_part(self._parquet("fit", area)) for area in areas if "fit" in areas[area])
