"""What becomes of a decoded part: it is kept in memory, or written."""

from dataclasses import dataclass
from pathlib import Path

import msgspec
import pandas as pd
import pyarrow as pa

from fastpop.batch.folder import write_atomically
from fastpop.batch.runner import Done
from fastpop.batch.writers import Format, as_arrow, join_csv, write_csv, write_parquet
from fastpop.methods.fit import fit_table
from fastpop.methods.job import Ids, Part
from fastpop.report.tally import Tally, tally_part


def _tables(area: int, part: Part) -> dict[str, pa.Table | pd.DataFrame]:
    return part.tables | ({"fit": fit_table(part.fit)} if part.fit or area == 0 else {})


def keep(area: int, part: Part, new: Ids) -> Done:
    return Done(new, tally_part(part), _tables(area, part))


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

    def __call__(self, area: int, part: Part, new: Ids) -> Done:
        sizes = {name: self.write(name, area, table) for name, table in _tables(area, part).items()}
        tally = tally_part(part)
        self.scratch.mkdir(parents=True, exist_ok=True)
        write_atomically(self.scratch / f"{area}.json", msgspec.json.encode(Receipt(new, tally, sizes)))
        return Done(new, tally)

    def path(self, name: str, area: int) -> Path:
        parts = self.destination if self.format == "parquet" else self.scratch
        return parts / f"{name}.{self.format}" / f"part-{area:06}.{self.format}"

    def write(self, name: str, area: int, table: pa.Table | pd.DataFrame) -> int:
        """Write one part of one table, and return its size in bytes."""
        path = self.path(name, area)
        path.parent.mkdir(parents=True, exist_ok=True)
        (write_parquet if self.format == "parquet" else write_csv)(as_arrow(table), path)
        return path.stat().st_size

    def close(self) -> None:
        self.destination.mkdir(parents=True, exist_ok=True)
        for parts in self.scratch.glob("*.csv"):
            join_csv(sorted(parts.iterdir()), self.destination / parts.name)
