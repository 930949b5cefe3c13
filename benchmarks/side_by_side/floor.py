"""What a run costs with no solving: import, gather random sample rows, and write Parquet.

Usage: floor.py PROJECT OUTPUT HOUSEHOLDS PERSONS {plain,tuned}. Plain is pyarrow's defaults on whole tables. Tuned is
fastpop's own way: dictionaries, its Parquet options, and parts on threads.
"""

import os
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba  # noqa: F401
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from fastpop.output.formats import write_parquet
from fastpop.tables.output import dense_table


def main(project, output, households, persons, way):
    folder, values, tuned = Path(project).parent, tomllib.loads(Path(project).read_text()), way == "tuned"
    Path(output).mkdir(exist_ok=True)
    zones = pd.read_csv(folder / values["geography"], dtype="category")[values["levels"]]
    zones, parts = pa.Table.from_pandas(zones), 60 if tuned else 1
    for name, count, keys in (("households", int(households), 1), ("persons", int(persons), 2)):
        frame = pd.read_csv(folder / values[name]).drop(columns=values["levels"], errors="ignore")
        for column in frame:
            if not pd.api.types.is_numeric_dtype(frame[column]):
                frame[column] = frame[column].astype("category" if tuned else str)
        sample, rows = pa.Table.from_pandas(frame), count // parts

        def write(part, name=name, sample=sample, rows=rows, keys=keys):
            own, places = (_share(table, part, parts) if len(table) > parts else table for table in (sample, zones))
            table = own.take(np.random.default_rng(part).integers(0, len(own), rows))
            places = places.take(np.arange(rows) * len(places) // rows)
            columns = dict(zip(table.column_names + places.column_names, table.columns + places.columns, strict=True))
            columns |= {f"id_{key}": np.arange(rows) + part * rows for key in range(keys)}
            table = (
                dense_table(columns, [c for c in own.column_names if own[c].null_count]) if tuned else pa.table(columns)
            )
            (write_parquet if tuned else pyarrow.parquet.write_table)(table, Path(output) / f"{name}-{part}.parquet")

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(write, range(parts)))


def _share(table, part, parts):
    """Return a part's rows, with dictionaries that hold only their values."""
    own = table.slice(part * len(table) // parts, len(table) // parts)
    columns = [c.cast(pa.string()).dictionary_encode() if pa.types.is_dictionary(c.type) else c for c in own.columns]
    return pa.table(columns, own.column_names)


if __name__ == "__main__":
    main(*sys.argv[1:])
