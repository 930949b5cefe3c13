"""``melt``: a wide table becomes long, with a ``count``."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from fastpop.errors import InputError
from fastpop.tables.arguments.keys import require_distinct
from fastpop.tables.files.headers import split_header
from fastpop.tables.files.options import Shaping, listed
from fastpop.tables.files.restating import relabelled_column
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.shaping.signs import is_total_word
from fastpop.tables.shaping.totals import CountTable, without_total_categories
from fastpop.tables.table import LEVEL_MARK, Marks, Table, fold

_UNNAMED = re.compile(r"column_\d+|Unnamed: \d+")  # as the reader and pandas call a column without a header


def melted(table: Table, options: Shaping) -> Table:
    assert options.melt
    rows = listed(options.melt.rows)
    levels = listed(options.melt.columns)
    require_distinct([*rows, *levels], ["count"], f"{table.name}: a column of melt")
    labels = _label_columns(table, rows)
    headers = [header for header in table.frame.columns if header not in labels.values()]
    if options.keep is not None:
        headers = [header for header in headers if header in map(table.find, options.keep)]
    if not headers or not levels:
        raise InputError(f"{table.name} has no column left to melt.")
    cells = [_header_cells(table, header, levels) for header in headers]

    row_of = np.repeat(np.arange(len(table)), len(headers))
    column_of = np.tile(np.arange(len(headers)), len(table))
    everywhere = {old: new for old, new in options.relabel.items() if isinstance(new, str)}
    by_column = {fold(name): new for name, new in options.relabel.items() if not isinstance(new, str)}
    long = {}
    for name, header in labels.items():
        column = table.frame[header].rename(name)
        long[name] = relabelled_column(column, by_column.get(fold(name), {}), table.reading).array.take(row_of)
    for name, texts in zip(levels, zip(*cells, strict=True), strict=True):
        column = pd.Series(texts, name=name)
        relabelling = everywhere | by_column.get(fold(name), {})
        long[name] = relabelled_column(column, relabelling, table.reading).array.take(column_of)
    frame = pd.DataFrame(long).assign(count=_counts(table, headers))
    table.reading.rows = len(frame)
    long_table = replace(
        table, frame=frame, name=f"{table.name} (melted)", is_melted=True, marks=_marks(table.marks, headers)
    )
    if options.totals is None:
        with suppress(InputError):  # bad counts are reported by whoever uses them
            return without_total_categories(CountTable(long_table, ["count"]), doubts=False)
    return long_table


def _label_columns(table: Table, names: list[str]) -> dict[str, str]:
    """A name that the table lacks goes to its next column without a header."""
    spare = iter([header for header in table.others(names) if _UNNAMED.fullmatch(str(header))])
    return {name: table.find(name) or next(spare, None) or table.header(name) for name in names}


def _header_cells(table: Table, header: str, levels: list[str]) -> list[str]:
    """Return a column's label at each level. One cell may hold them all."""
    cells = str(header).split(LEVEL_MARK)
    if len(cells) == 1 < len(levels):
        cells = split_header(cells[0], levels) or cells * (len(levels) if is_total_word(cells[0]) else 1)
    if len(cells) != len(levels):
        raise InputError(
            f"{table.name}: melt's columns name {len(levels)} rows of the header, but the column "
            f"{', '.join(cells)!r} has {len(cells)}. List it in rows, or state the header: header = [1, 2]."
        )
    column = table.frame[header]
    is_text = np.isnan(Labels.encode(column)[1].numbers)
    if column.dtype.kind not in "iuf" and 2 * is_text.sum() > len(is_text) and not table.is_in_percent(header):
        raise InputError(f"{table.name}: the column {', '.join(cells)!r} holds text. Add it to melt's rows.")
    return cells


def _counts(table: Table, headers: list[str]) -> np.ndarray:
    """Percentages stay as they are written, since only some tables may have them."""
    if any(map(table.is_in_percent, headers)):
        return table.frame[headers].astype(object).to_numpy().ravel()
    counts = np.column_stack([table.numbers(header) for header in headers]).ravel()
    return counts.astype(np.int64) if (np.abs(counts) < 2**63).all() and (counts % 1 == 0).all() else counts


def _marks(marks: Marks, headers: list[str]) -> Marks:
    """One column that plainly has decimals shows what the mark is for."""
    unsure, dashes = (
        dict(zip(["count"], filter(None, map(each.get, headers)), strict=False))
        for each in (marks.unsure, marks.dashes)
    )
    return Marks({} if any(header in marks.decimals for header in headers) else unsure, (), dashes, marks.withheld)
