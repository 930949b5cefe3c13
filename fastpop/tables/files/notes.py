"""Finds the notes below a table. A row that could be a record is a note only on two signs."""

import re

import numpy as np

from fastpop.arrays import Array, Ints
from fastpop.tables.files.grid import Grid
from fastpop.tables.files.values import is_number

MOST_NOTES = 300  # rows. Statistics Canada has many
MOST_CELLS = 2  # of a note: its number or its heading, and its text
COMPARED_ROWS = 20  # at the top of the table, which show what a record looks like
PROSE_WORDS = 4
SENTENCE_WORDS = 7
MARKER = re.compile(r"[#*©(\[`]|(sources?|notes?|footnotes?|bron|quelle|copyright)\b|.*:$", re.IGNORECASE)


def find_notes(grid: Grid, filled: Array, body: Ints, header: int) -> tuple[int, int]:
    """Return the position in the ``body`` at which the notes start, and that from which rows are only like notes."""
    records = [grid.row(row) for row in body[: min(COMPARED_ROWS, max(len(body) - 1, 1))] if filled[row] > 1]
    has_figures = any(is_number(cell) for cells in records[:1] for cell in cells)
    is_double_spaced = len(body) > 2 and bool((np.diff(body[:COMPARED_ROWS]) > 1).all())
    start = doubtful = len(body)
    for i in range(len(body) - 1, max(len(body) - MOST_NOTES, 0), -1):
        if filled[body[i]] > MOST_CELLS:
            break
        row = grid.row(body[i])
        cells = list(filter(None, row))
        is_full = len(cells) >= filled[header]
        is_marked = bool(MARKER.match(cells[0]))
        if is_full and not (has_figures and (is_marked or _words(cells[-1]) >= PROSE_WORDS)):
            break
        if is_number(cells[-1]) and not cells[0].endswith(":"):
            break
        is_apart = body[i] > body[i - 1] + 1 and not is_double_spaced
        if is_number(cells[0]) and not is_apart:  # a numbered footnote, if a heading stands above it
            continue
        column = [cells_above[row.index(cells[0])] for cells_above in records]
        is_prose = _words(cells[0]) >= PROSE_WORDS or ": " in cells[0]
        is_prose &= _words(cells[0]) > max(map(_words, column), default=0) + 1 or all(map(is_number, column))
        is_short = grid.lengths is not None and grid.lengths[body[i]] < grid.lengths[header]
        is_misplaced = bool(column) and all(map(is_number, column))
        is_sentence = has_figures and (_words(cells[0]) >= SENTENCE_WORDS or cells[0].endswith(".") or ": " in cells[0])
        if is_apart or is_marked or (is_prose and (is_short or is_misplaced or is_sentence)):
            start = doubtful = i
        elif is_prose and doubtful == i + 1:
            doubtful = i
    return start, doubtful


def _words(text: str) -> int:
    return len(text.split())
