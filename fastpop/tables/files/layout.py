"""Finds the table in a grid: its header, its body, and the titles and notes around them."""

import re

import numpy as np

from fastpop.arrays import Array, Ints, first_of
from fastpop.errors import Findings, InputError, nearest, refuse_each
from fastpop.tables.files.grid import Grid, TextColumn
from fastpop.tables.files.headers import LEVEL_MARK, choose_block, join_headers
from fastpop.tables.files.options import File, listed
from fastpop.tables.files.values import MARKS, is_number
from fastpop.tables.table import fold

SEARCHED_ROWS = 60  # at each end
MOST_HEADERS = 4  # rows
NOTE = re.compile(
    r"(\S+\s+){3}|[#*©(\[`]|(sources?|notes?|footnotes?|bron|quelle|copyright)\b|.*:(\s|$)", re.IGNORECASE
)
TOTAL = re.compile(r"(grand )?(total|totaal|totale|insgesamt|gesamt|sum):?", re.IGNORECASE)


def find_table(grid: Grid, file: File, findings: Findings) -> dict[str, TextColumn]:
    filled = np.asarray(sum((column.filled() for column in grid.columns), np.int32(grid.is_partial)))
    rows = np.flatnonzero(filled)
    if not len(rows):
        raise InputError(f"{file.name} is empty.")
    layout = _Layout(grid, filled, file, findings)
    rows = choose_block(grid, filled, rows, file)
    headers = layout.headers(rows)
    body = layout.without_notes(rows[rows > headers[-1]], headers[-1])
    body = layout.without_labels(body, headers[-1])
    layout.check_lengths(body, headers[-1])
    kept = slice(body[0], body[-1] + 1) if len(body) and body[-1] - body[0] < len(body) else body
    names = join_headers([grid.row(row) for row in headers], LEVEL_MARK if file.melt else " ")
    return layout.fill_labels(layout.name(names, [column.rows(kept) for column in grid.columns]))


class _Layout:
    def __init__(self, grid: Grid, filled: Array, file: File, findings: Findings) -> None:
        self.grid = grid
        self.filled = filled
        self.file = file
        self.findings = findings

    def _numbers(self, row: int) -> int:
        return sum(map(is_number, self.grid.row(row)))

    def _left_out(self, rows: Ints, what: str, keys: str) -> None:
        where, verb = (
            (f"rows {rows[0] + 1} to {rows[-1] + 1}", "are") if rows[1:].any() else (f"row {rows[0] + 1}", "is")
        )
        first = next(filter(None, self.grid.row(rows[0])))[:60]
        self.findings.warn(
            f"{self.file.name}: {where} ({first!r}) {verb} left out as {what}",
            f"To settle it, write {self.file.stating(keys)}.",
        )

    def headers(self, rows: Ints) -> list[int]:
        file = self.file
        if file.header:
            stated = sorted(row - 1 for row in listed(file.header))
            if (row := first_of([own for own in stated if own not in rows])) is not None:
                raise InputError(f"{file.name}: header is {row + 1}, but that row is empty.")
            return stated if len(stated) > 1 else rows[rows >= stated[0]][: file.header_rows].tolist()
        top = rows[:SEARCHED_ROWS]
        first = self._first_header(top)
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
            self._left_out(top[:first], "a title", f"header = {stated if len(stated) > 1 else stated[0]}")
        return list(top[first:end].tolist())

    def _names_are_whole(self, headers: Ints) -> bool:
        """A name that repeats, or a gap after one, shows that another row of the header tells columns apart."""
        if self.file.melt:
            return len(headers) >= self.file.header_rows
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
        i = int(np.argmax(counts > 0.55 * np.sort(counts)[-min(2, len(counts))]))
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
        """Notes are the last rows that have one or two cells of text, if they are set apart or read as notes.
        A row of totals above them goes too."""
        if self.file.notes is not None:
            return body[: max(len(body) - self.file.notes, 0)]
        end = len(body)
        most = min(2, self.filled[header] - 1)
        for i in range(len(body) - 1, max(len(body) - SEARCHED_ROWS, 0), -1):
            cells = list(filter(None, self.grid.row(body[i])))
            prose = bool(NOTE.match(cells[0]))
            apart = body[i] > body[i - 1] + 1
            wide = len(cells) > most and not (prose and self._numbers(body[0]) and len(cells) <= 2)
            if wide or (self._numbers(body[i]) and not (prose and cells[0].endswith(":"))):
                break
            if apart or (prose and (end == i + 1 or len(cells) == 1)):
                end = i
        first = self.grid.columns[0]
        if end > 2 and TOTAL.fullmatch(first.text(body[end - 1])):
            end -= np.count_nonzero(first.codes[body] == first.codes[body[end - 1]]) == 1
        if end < len(body):
            self._left_out(body[end:], "a total or notes", f"notes = {len(body) - end}")
        return body[:end]

    def without_labels(self, body: Ints, header: int) -> Ints:
        """Leave out a second header, which has text over every column of numbers, and any repeats of the first."""
        skip = self.file.skip
        if skip is None and self._is_header(body):
            skip = 1
            self._left_out(body[:1], "a second header", "skip = 1")
        body = repeats = body[skip or 0 :]
        for column in self.grid.columns:
            repeats = repeats[column.codes[repeats] == column.codes[header]]
        if len(repeats) and len(self.grid.columns) > 1:
            problem = f"{self.file.name} repeats its header, which is left out in"
            self.findings.warn_each(problem, "", np.ones(len(repeats)), lambda i: f"row {repeats[i] + 1}")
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
        renamed = {self._find(old, named, "rename"): new for old, new in self.file.rename.items()}
        if len({renamed.get(name, name) for name in named}) < len(named):
            raise InputError(f"{self.file.name}: rename would give two columns one name. Change it.")
        for name in self.file.text:
            self._find(name, dict.fromkeys([*named, *renamed.values()], columns[0]), "text")
        return {renamed.get(name, name): column for name, column in named.items()}

    def _find(self, name: str, columns: dict[str, TextColumn], key: str) -> str:
        found = name if name in columns else next((own for own in columns if fold(own) == fold(name)), None)
        if found is None:
            raise InputError(f"{self.file.name}: {key} names {name!r}, which is not a column. {nearest(name, columns)}")
        return found

    def fill_labels(self, columns: dict[str, TextColumn]) -> dict[str, TextColumn]:
        names = [self._find(name, columns, "fill") for name in self.file.fill or ()]
        if self.file.fill is None and (names := _stepped(columns)):
            self.findings.warn(
                f"{self.file.name} gives labels only where they change, so they are filled down in {', '.join(names)}",
                "To settle it, write " + self.file.stating('fill = ["' + '", "'.join(names) + '"]') + ".",
            )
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
