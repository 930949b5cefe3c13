"""Reads a table from a file."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from fastpop.errors import Findings, InputError
from fastpop.tables.keys import build
from fastpop.tables.output import to_frame
from fastpop.tables.values import typed_frame


@dataclass(frozen=True)
class File:
    """A file and how to read it."""

    file: str
    text: list[str] = field(default_factory=list)

    @classmethod
    def describe(cls, source: str | os.PathLike[str] | Mapping[str, Any], key: str) -> "File":
        options = dict(source) if isinstance(source, Mapping) else {"file": source}
        if isinstance(options.get("file"), os.PathLike):
            options["file"] = os.fspath(options["file"])
        return build(cls, options, key)


def read_file(file: File, text: Iterable[str], labels: Iterable[str], findings: Findings) -> pd.DataFrame:
    path = Path(file.file)
    if not path.exists():
        raise InputError(f"There is no file {path}. Paths in a project file are relative to that file.")
    try:
        if path.suffix == ".parquet":
            return to_frame(pyarrow.parquet.read_table(path))
        with path.open("rb") as stream:
            first = stream.readline().decode("utf-8-sig")
        parse = pyarrow.csv.ParseOptions(delimiter=max(",\t;", key=first.count))
        names = pyarrow.csv.open_csv(path, parse_options=parse).schema.names
        convert = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
        cells = pyarrow.csv.read_csv(path, parse_options=parse, convert_options=convert)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    return typed_frame(cells, [*text, *file.text], labels)


def read_table(path: str | os.PathLike[str], *, text: Iterable[str] = ()) -> pd.DataFrame:
    return read_file(File(os.fspath(path)), text, [], Findings())
