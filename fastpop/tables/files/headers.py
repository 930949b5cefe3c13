"""Headers of several rows, and the further headers that show several tables in one file."""

import re
from itertools import chain, takewhile

import numpy as np

from fastpop.arrays import Array, Ints
from fastpop.errors import InputError
from fastpop.tables.files.grid import MARKS, Grid, TextColumn, is_number
from fastpop.tables.files.options import File, listed
from fastpop.tables.table import fold

LONGEST_TITLE = 12  # rows
MOST_BREAKS = 2000  # more are a way of laying out one table
# As the Australian Bureau of Statistics joins the sex to another label: Age_yr_0_4_M, or F_Age_15_19.
_SEX = "M|F|P|Males?|Females?|Persons"
_WITH_SEX = re.compile(rf"(?P<other>.+)_(?P<sex>{_SEX})|(?P<first_sex>{_SEX})_(?P<last>.+)")


def join_headers(rows: list[list[str]], mark: str) -> list[str]:
    """Name each column by all its header's cells. A merged cell reaches to the right, as far as the last row does."""
    for row in rows[:-1]:
        for j in range(2, len(row)):
            row[j] = row[j] or (row[j - 1] if rows[-1][j] else "")
    return [mark.join(filter(None, cells)) for cells in zip(*rows, strict=True)]


def split_header(header: str, levels: list[str]) -> list[str]:
    """Return the label at each of several levels, if one cell holds them all.

    Nomis writes "Sex: Female; Age: Aged 5 to 9; measures: Value".
    """
    parts = [part.strip() for part in header.split(";") if not part.strip().lower().startswith("measures:")]
    if len(parts) == len(levels) and all(": " in part for part in parts):
        by_name = {fold(part.partition(":")[0]): part for part in parts}
        return [by_name[fold(level)] for level in levels] if set(by_name) == set(map(fold, levels)) else parts
    if len(levels) == 2 and "sex" in map(fold, levels) and (match := _WITH_SEX.fullmatch(header)):
        sex, other = match["sex"] or match["first_sex"], match["other"] or match["last"]
        return [sex if fold(level) == "sex" else other for level in levels]
    return []


def choose_block(grid: Grid, filled: Array, rows: Ints, file: File) -> Ints:
    """Return the rows of one table, with its title and notes."""
    is_stated = grid.is_partial or (file.header is not None and file.notes is not None)
    blocks = [rows] if is_stated else np.split(rows, _later_starts(grid, filled, rows))
    if file.header is not None and file.block is None:
        return next((block for block in blocks if listed(file.header)[0] - 1 <= block[-1]), rows)
    if file.block is not None and file.block <= len(blocks):
        return blocks[file.block - 1]
    if file.block is not None:
        raise InputError(f"{file.name}: block is {file.block}, but it has {len(blocks)}.")
    if len(blocks) > 1:
        shown = [f"{i}, from row {block[0] + 1} ({_title(grid, block)})" for i, block in enumerate(blocks[:10], 1)]
        raise InputError(
            f"{file.name} has {len(blocks)} tables, one below another: {'; '.join(shown)}. "
            f"Pick one: {file.stating('block = 1')}."
        )
    return rows


def _title(grid: Grid, rows: Ints) -> str:
    lines = takewhile(lambda cells: not _is_data(cells), map(grid.row, rows[:LONGEST_TITLE]))
    return " ".join(filter(None, chain.from_iterable(list(lines)[:-1] or [grid.row(rows[0])])))[:80]


def _is_data(cells: list[str]) -> bool:
    return any(map(is_number, cells[1:]))


def _later_starts(grid: Grid, filled: Array, rows: Ints) -> list[int]:
    """Return the positions among ``rows`` at which further tables start: after data, a break, and a new header."""
    gaps = np.diff(rows) > 1
    is_break = filled[rows[1:]] == 1
    if is_break.any():  # a title stands at the left. A lone cell further on is a unit
        is_break &= next(cells for cells in map(TextColumn.filled, grid.columns) if cells[rows].any())[rows[1:]]
    if gaps.sum() < len(gaps) - 1:  # or else the file is double-spaced
        is_break |= gaps
    breaks = np.flatnonzero(is_break & (filled[rows[:-1]] > 1)) + 1
    if len(grid.columns) < 2 or len(breaks) > MOST_BREAKS:
        return []
    top = [grid.row(row) for row in rows[:LONGEST_TITLE]]
    starts: list[int] = []
    for start in breaks.tolist():
        before = grid.row(rows[start - 1])
        has_data_above = start > 1 and _is_data(before) and filled[rows[start - 1]] >= filled[rows[:start]].max() - 1
        following = [grid.row(row) for row in rows[start : start + LONGEST_TITLE]]
        if has_data_above and _starts_table(following, top):
            starts.append(start)
    return starts


def _starts_table(lines: list[list[str]], top: list[list[str]]) -> bool:
    """A header that only repeats, with no title, is that of a new page."""
    for i, (cells, below) in enumerate(zip(lines, lines[1:], strict=False)):
        names = [text for text in cells[1:] if text not in ("", *MARKS)]
        is_as_wide = len(names) >= max(sum(map(bool, below[1:])), 1)
        is_repeat = cells in top and cells[0] != below[0] and not is_number(cells[0]) and (i > 0 or not _is_data(cells))
        if is_as_wide and _is_data(below) and (is_repeat or not _is_data(cells)):
            over_numbers = any(
                is_number(lower) and name not in ("", *MARKS) for name, lower in zip(cells, below, strict=True)
            )
            return over_numbers and (i > 0 or not is_repeat)
        if is_as_wide and _is_data(cells):
            return False
    return False
