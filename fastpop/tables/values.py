"""Decides which columns of a text file are numbers."""

from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.tables.labels import NUMBER
from fastpop.tables.output import to_frame
from fastpop.tables.table import fold

NO_VALUE = pa.array(["NA", "N/A", "NaN", "nan", "NULL", "null"])


def typed_frame(cells: pa.Table, text: Iterable[str], labels: Iterable[str]) -> pd.DataFrame:
    as_text, as_labels = set(map(fold, text)), set(map(fold, labels))
    columns = {}
    for name, column in zip(cells.column_names, cells.columns, strict=True):
        column = pc.utf8_trim_whitespace(column.combine_chunks())
        column = pc.if_else(pc.equal(column, ""), None, column)
        columns[name] = column if fold(name) in as_text else _typed(column, fold(name) in as_labels)
    return to_frame(pa.table(columns))


def _typed(column: pa.Array, only_integers: bool) -> pa.Array:
    encoded = pc.dictionary_encode(column)
    values = pc.if_else(pc.is_in(encoded.dictionary, NO_VALUE), None, encoded.dictionary)

    def all_match(pattern: str) -> bool:
        return bool(pc.all(pc.match_substring_regex(values, pattern), min_count=0).as_py())

    if all_match(r"^-?(0|[1-9]\d{0,17})$"):
        return values.cast(pa.int64()).take(encoded.indices)
    if (
        only_integers
        or not all_match(NUMBER)
        or pc.any(pc.match_substring_regex(values, r"^[+-]?0\d|^\d{19,}$")).as_py()
    ):
        return column
    return values.cast(pa.float64()).take(encoded.indices)
