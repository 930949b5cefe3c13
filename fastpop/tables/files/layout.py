"""Finds the table in a grid: its header, its body, and the titles and notes around them."""

import re

import numpy as np

from fastpop.arrays import Array, Ints, first_of
from fastpop.errors import Findings, InputError, refuse_each
from fastpop.tables.files.grid import MARKS, Grid, TextColumn, is_number
from fastpop.tables.files.headers import LONGEST_TITLE, choose_block, join_headers, split_header
from fastpop.tables.files.options import File, listed
from fastpop.tables.readings import Reading, as_toml
from fastpop.tables.table import LEVEL_MARK, fold, require_header

MOST_NOTES = 300  # rows. Statistics Canada has many
MOST_CELLS = 2  # of a note: its number or its heading, and its text
COMPARED_ROWS = 20  # at the top of the table, which show what a record looks like
PROSE_WORDS = 4
SENTENCE_WORDS = 7
MARKER = re.compile(r"[#*©(\[`]|(sources?|notes?|footnotes?|bron|quelle|copyright)\b|.*:$", re.IGNORECASE)

SEARCHED_ROWS = 60  # in which the header must be
MOST_HEADERS = 4  # rows
FULL_ENOUGH = 0.55  # of the cells of the table's rows: a header has more, and a title fewer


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


def find_table(grid: Grid, file: File, reading: Reading, findings: Findings) -> dict[str, TextColumn]:
    filled = np.asarray(sum((column.filled() for column in grid.columns), np.int32(grid.is_partial)))
    rows = np.flatnonzero(filled)
    if not len(rows):
        raise InputError(f"{file.name} is empty.")
    layout = _Layout(grid, filled, file, reading, findings)
    rows = choose_block(grid, filled, rows, file)
    headers = layout.headers(rows)
    body = layout.without_notes(rows[rows > headers[-1]], headers[-1])
    body = layout.without_labels(body, headers[-1])
    layout.check_lengths(body, headers[-1])
    kept = slice(body[0], body[-1] + 1) if len(body) and body[-1] - body[0] < len(body) else body
    names = join_headers([grid.row(row) for row in headers], LEVEL_MARK if file.melt else " ")
    return layout.fill_labels(layout.name(names, [column.rows(kept) for column in grid.columns]))


class _Layout:
    def __init__(self, grid: Grid, filled: Array, file: File, reading: Reading, findings: Findings) -> None:
        self.reading = reading
        self.grid = grid
        self.filled = filled
        self.file = file
        self.findings = findings

    def _numbers(self, row: int) -> int:
        return sum(map(is_number, self.grid.row(row)))

    def _where(self, rows: Ints) -> str:
        first = next(filter(None, self.grid.row(rows[0])))[:60]
        return (
            f"rows {rows[0] + 1} to {rows[-1] + 1} ({first!r}) are"
            if rows[1:].any()
            else f"row {rows[0] + 1} ({first!r}) is"
        )

    def _left_out(self, rows: Ints, what: str, keys: str, otherwise: str) -> None:
        self.reading.leave_out(len(rows), f"as {what}")
        self.reading.guess(f"{self._where(rows)} left out as {what}", keys, otherwise)

    def headers(self, rows: Ints) -> list[int]:
        file = self.file
        if file.header:
            stated = sorted(row - 1 for row in listed(file.header))
            if (row := first_of([row for row in stated if row not in rows])) is not None:
                raise InputError(f"{file.name}: header is {row + 1}, but that row is empty.")
            if len(stated) > 1 or (file.melt and self._names_are_whole(np.array(stated))):
                return stated
            return list(rows[rows >= stated[0]][: file.header_rows].tolist())
        top = rows[:SEARCHED_ROWS]
        first = self._above_unit(top)
        if first is None:
            first = self._first_header(top)
        elif file.skip is None:
            top = np.delete(top, first + 1)
        end = first + 1
        while file.skip is None and end - first < MOST_HEADERS and not self._names_are_whole(top[first:end]):
            if self._is_header(top[end:]):
                end += 1
            elif first and top[first - 1] == top[first] - 1 and self._spans(top[first - 1]):
                first -= 1
            elif file.melt and end < len(top):
                end += 1
            else:
                break
        if first:
            stated = (top[first:end] + 1).tolist()
            confirming = f"header = {stated if len(stated) > 1 else stated[0]}"
            self._left_out(top[:first], "a title", confirming, f"header = {top[0] + 1}")
        return list(top[first:end].tolist())

    def _above_unit(self, top: Ints) -> int | None:
        """Return the row above one that holds only a unit, such as "Persons", between a header and the figures."""
        for i in range(1, min(len(top) - 1, LONGEST_TITLE)):
            if self._is_unit(top[i - 1], top[i], top[i + 1]):
                return i - 1
            if self._numbers(top[i]) and self._numbers(top[i - 1]) and self.filled[top[i - 1]] > 2:
                break
        return None

    def _is_unit(self, above: int, row: int, below: int) -> bool:
        if self.grid.columns[0].text(row) or self._numbers(row):
            return False
        header, cells, figures = map(self.grid.row, (above, row, below))
        units = {(text, is_number(figure)) for text, figure in zip(cells, figures, strict=True) if text}
        is_between = bool(header[0] and figures[0]) and self.filled[above] >= self.filled[below]
        return is_between and len(units) == 1 and min(units)[1] and min(units)[0] not in MARKS

    def _names_are_whole(self, headers: Ints) -> bool:
        """A name that repeats, or a gap after one, shows that another row of the header tells columns apart."""
        if self.file.melt:
            last = next(filter(None, reversed(self.grid.row(headers[0]))))
            last = self.file.rename.get(last, last)
            return len(headers) >= self.file.header_rows or bool(split_header(last, listed(self.file.melt.columns)))
        names = join_headers([self.grid.row(row) for row in headers], " ")
        named = list(filter(None, names))
        return len(set(named)) == len(named) and "" not in names[1 : max(len(named), 1)]

    def _spans(self, row: int) -> bool:
        """Tell whether a row has names over the columns of numbers, as merged cells do and a title does not."""
        cells = self.grid.row(row)
        return sum(map(bool, cells[1:])) >= (1 if self.file.melt else 2)

    def _is_header(self, rows: Ints) -> bool:
        """Tell whether the first row has text over the columns of numbers below it."""
        if len(rows) < 2 or self._numbers(rows[0]):
            return False
        cells = self.grid.row(rows[0])
        below = [self.grid.row(row) for row in rows[1:6]]
        over = [text for j, text in enumerate(cells) if all(is_number(row[j]) for row in below)]
        nameless = not cells[0] and all(row[0] for row in below)
        return sum(text not in ("", *MARKS) for text in over) >= 2 or (nameless and any(over))

    def _first_header(self, top: Ints) -> int:
        """The first row that is about as full as the table's, unless a fuller one without numbers follows."""
        counts = self.filled[top]
        i = int(np.argmax(counts > FULL_ENOUGH * np.sort(counts)[-min(2, len(counts))]))
        while i + 2 < len(top) and counts[i] < counts[i + 1 :].max():
            later = i + 1 + int(np.argmax(counts[i + 1 :] > counts[i]))
            if later + 1 == len(top) or self._numbers(top[later]) or not self._numbers(top[later + 1]):
                break
            if any(self._numbers(row) == self.filled[row] for row in top[i:later]):
                break
            i = later
        if i and self._numbers(top[i]) and counts[i - 1] == counts[i] - 1 and not self.grid.row(top[i - 1])[0]:
            i -= 1  # a header whose first column has no name
        if self._numbers(top[i]) == counts[i] and (i or counts[i] > 1):
            raise InputError(
                f"{self.file.name} has no plain header: row {top[i] + 1} holds only numbers. Add a header, or state "
                "the layout: " + self.file.stating('header = 1, separator = ";"') + "."
            )
        return i

    def without_notes(self, body: Ints, header: int) -> Ints:
        if self.file.notes is not None:
            self.reading.leave_out(min(self.file.notes, len(body)), "as notes")
            return body[: max(len(body) - self.file.notes, 0)]
        end, doubtful = find_notes(self.grid, self.filled, body, header)
        if end < len(body):
            self._left_out(body[end:], "notes", f"notes = {len(body) - end}", "notes = 0")
        if doubtful < end:
            answers = {
                "so": f"give the table notes = {len(body) - doubtful}",
                "not": f"give it notes = {len(body) - end}",
            }
            self.reading.doubt(f"{self._where(body[doubtful:end])} used, but may be a note", answers)
        return body[:end]

    def without_labels(self, body: Ints, header: int) -> Ints:
        """Leave out a unit or a second header, which have text over the numbers, and any repeats of the first."""
        skip = self.file.skip
        if skip is not None:
            self.reading.leave_out(min(skip, len(body)), "under the header")
        elif len(body) > 1 and self._is_unit(header, body[0], body[1]):
            skip = 1
            self._left_out(body[:1], "a unit", "skip = 1", "skip = 0")
        elif self._is_header(body):
            skip = 1
            self._left_out(body[:1], "a second header", "skip = 1", "skip = 0")
        if skip == 1 and len(body) and "!!" in "".join(labels := self.grid.row(body[0])):  # as the Census Bureau has it
            self.reading.labels = {
                name: label.replace(":!!", "!!").replace("!!", ": ").removeprefix("Estimate: ").rstrip(":")
                for name, label in zip(self.grid.row(header), labels, strict=True)
                if label.startswith("Estimate")
            }
        body = repeats = body[skip or 0 :]
        for column in self.grid.columns:
            repeats = repeats[column.codes[repeats] == column.codes[header]]
        if len(repeats) and len(self.grid.columns) > 1:
            problem = f"{self.file.name} repeats its header, which is left out in"
            self.findings.warn_each(problem, "", np.ones(len(repeats)), lambda i: f"row {repeats[i] + 1}")
            self.reading.leave_out(len(repeats), "as repeats of the header")
            return np.setdiff1d(body, repeats)
        return body

    def check_lengths(self, body: Ints, header: int) -> None:
        if self.grid.lengths is None:
            return
        name = self.file.name
        lengths = self.grid.lengths
        beyond = sum((column.filled()[body] for column in self.grid.columns[lengths[header] :]), np.zeros(len(body)))
        refuse_each(
            f"{name} has more cells than its header in",
            "Quote any text that holds the separator, or state it: " + self.file.stating('separator = ";"') + ".",
            beyond,
            lambda i: f"row {body[i] + 1} of the file",
        )
        named = max(j for j, text in enumerate(self.grid.row(header)) if text) + 1
        problem = f"{name} has fewer cells than its header in"
        advice = "The last are read as empty."
        self.findings.warn_each(problem, advice, lengths[body] < named, lambda i: f"row {body[i] + 1} of the file")

    def name(self, headers: list[str], columns: list[TextColumn]) -> dict[str, TextColumn]:
        """A last column of numbers with no name is ``count``. Other such columns, and repeats, are numbered."""
        used = [j for j, column in enumerate(columns) if headers[j] or column.values.null_count < len(column.values)]
        named: dict[str, TextColumn] = {}
        for j in used:
            counts = not headers[j] and j == used[-1] and "count" not in map(fold, headers)
            stem = name = headers[j] or (
                "count" if counts and len(columns[j].codes) and is_number(columns[j].text(0)) else f"column_{j + 1}"
            )
            copy = 1
            while name in named or (copy > 1 and name in headers):
                name = f"{stem}_{(copy := copy + 1)}"
            if copy > 1 and self.file.melt:
                raise InputError(
                    f"{self.file.name} has several columns headed {stem.replace(LEVEL_MARK, ', ')!r}. "
                    "Give melt's columns a name for each row of the header."
                )
            if copy > 1:
                problem = f"{self.file.name} has several columns called {stem!r}. The later ones are {stem}_2 and so on"
                self.findings.warn(problem)
            named[name] = columns[j]
        renamed = {require_header(old, named, self.file.name, "rename"): new for old, new in self.file.rename.items()}
        if len({renamed.get(name, name) for name in named}) < len(named):
            raise InputError(f"{self.file.name}: rename would give two columns one name. Change it.")
        for name in self.file.text:
            require_header(name, {*named, *renamed.values()}, self.file.name, "text")
        return {renamed.get(name, name): column for name, column in named.items()}

    def fill_labels(self, columns: dict[str, TextColumn]) -> dict[str, TextColumn]:
        names = [require_header(name, columns, self.file.name, "fill") for name in self.file.fill or ()]
        if self.file.fill is None and (names := _stepped(columns)):
            what = f"labels stand only where they change, so they are filled down in {', '.join(names)}"
            self.reading.guess(what, f"fill = {as_toml(names)}", "fill = []")
        for name in names:
            codes, values = column = columns[name]
            columns[name] = TextColumn(codes[np.maximum.accumulate(np.arange(len(codes)) * column.filled())], values)
        return columns


def _stepped(columns: dict[str, TextColumn]) -> list[str]:
    """Return the first columns, if they head blocks in each of which the next column lists the same labels."""
    names: list[str] = []
    starts: Array = np.zeros(1, bool)
    for name, column in columns.items():
        filled = column.filled()
        if filled.all():
            blocks = np.count_nonzero(starts)
            if not names or blocks < 2 or len(filled) % blocks or not starts[:: len(filled) // blocks].all():
                break
            labels = column.codes.reshape(blocks, -1)
            return names if (labels == labels[0]).all() and len(set(labels[0])) == labels.shape[1] else []
        if not filled[0] or (starts & ~filled).any():
            break
        names.append(name)
        starts = filled
    return []
