"""What becomes of a decoded part: it is kept in memory, or written."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import msgspec
import pyarrow as pa
import pyarrow.parquet

from fastpop.errors import InputError
from fastpop.methods.fit import MISSES, fit_table
from fastpop.methods.job import Ids, Part
from fastpop.output.folder import write_atomically
from fastpop.output.formats import as_arrow, text_columns, write_parquet
from fastpop.output.layouts import arranged
from fastpop.output.parts import Writer
from fastpop.report.tally import Tally, tally_part
from fastpop.runner.areas import Done


def keep(area: int, part: Part, new: Ids) -> Done:
    return Done(new, tally_part(part), part.tables | {"fit": fit_table(part.fit)})


class Receipt(msgspec.Struct):
    """Written after an area's files, as proof that they are whole."""

    new: Ids
    tally: Tally
    sizes: dict[str, int]  # by table


@dataclass(frozen=True)
class FolderSink:
    """Writes each area as it comes, with a receipt from which a run can resume."""

    writer: Writer
    spare_fit: bool = False  # keep the fit as Parquet too, to be read back

    def __call__(self, area: int, part: Part, new: Ids) -> Done:
        if not self.writer.scratch.is_dir():
            raise InputError(
                f"A worker cannot see {self.writer.scratch}. Every machine needs the output folder at one path."
            )
        if MISSES in part.tables and MISSES not in self.writer.names and f"{MISSES}.csv" in self.writer.names.values():
            part.tables[f"fastpop_{MISSES}"] = part.tables.pop(MISSES)  # the project's own file keeps its name
        tables = part.tables | ({"fit": fit_table(part.fit)} if part.fit or area == 0 else {})
        tables = {name: as_arrow(table) for name, table in tables.items()}
        files = tables | arranged(tables, self.writer.layouts)
        sizes = {name: self.writer.write(name, area, table, part.findings) for name, table in files.items()}
        if self.spare_fit and "fit" in tables:
            write_parquet(tables["fit"], self.writer.scratch / f"fit-{area:06}.parquet")
        tally = tally_part(part)
        tally.text = {name: text_columns(table) for name, table in files.items()}
        write_atomically(self.writer.scratch / f"{area}.json", msgspec.json.encode(Receipt(new, tally, sizes)))
        return Done(new, tally)

    def written(self, areas: int) -> dict[int, Done]:
        """Return the areas that an earlier attempt left whole."""
        found = {}
        for area in range(areas):
            with suppress(FileNotFoundError, msgspec.MsgspecError):
                receipt = msgspec.json.decode((self.writer.scratch / f"{area}.json").read_bytes(), type=Receipt)
                if all(self.writer.path(name, area).stat().st_size == size for name, size in receipt.sizes.items()):
                    found[area] = Done(receipt.new, receipt.tally)
        return found

    def fits(self) -> Iterator[pa.Table]:
        return map(pyarrow.parquet.read_table, sorted(self.writer.scratch.glob("fit-*.parquet")))
