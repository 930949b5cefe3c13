"""One table to one file, and back."""

import shutil
from pathlib import Path
from typing import Literal

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from fastpop.tables.labels import is_text, to_arrow

Format = Literal["parquet", "csv"]


def as_arrow(table: pa.Table | pd.DataFrame) -> pa.Table:
    if isinstance(table, pa.Table):
        return table
    try:
        return pa.Table.from_pandas(table, preserve_index=False)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.table({str(name): to_arrow(table[name]) for name in table})


def text_columns(table: pa.Table) -> list[str]:
    return [field.name for field in table.schema if is_text(pa.nulls(0, getattr(field.type, "value_type", field.type)))]


def read_csv(path: Path, text: list[str]) -> pa.Table:
    kinds = dict.fromkeys([*text, *(f"'{name}" for name in text)], pa.string())
    convert = pyarrow.csv.ConvertOptions(
        column_types=kinds, null_values=[""], strings_can_be_null=True, quoted_strings_can_be_null=False
    )
    return pyarrow.csv.read_csv(
        path, parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True), convert_options=convert
    )


def write_parquet(table: pa.Table, path: Path) -> None:
    # Delta encoding packs whole numbers about as well as a dictionary does, without a hash look-up for each.
    whole = [field.name for field in table.schema if pa.types.is_integer(field.type)]
    pyarrow.parquet.write_table(
        table,
        path,
        use_dictionary=[name for name in table.column_names if name not in whole],
        column_encoding=dict.fromkeys(whole, "DELTA_BINARY_PACKED"),
        write_statistics=False,
        write_batch_size=16384,
    )


def write_csv(table: pa.Table, path: Path) -> None:
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(batch_size=8192))


def join_csv(parts: list[Path], path: Path) -> None:
    """Join parts under the first one's header."""
    with path.open("wb") as joined:
        for i, part in enumerate(parts):
            with part.open("rb") as stream:
                header = stream.readline()
                while header.count(b'"') % 2:  # a line break within a column's name
                    header += stream.readline()
                joined.write(b"" if i else header)
                shutil.copyfileobj(stream, joined, 1 << 20)
