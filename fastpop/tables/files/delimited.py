"""Delimited text, in any encoding, to a grid of cells. Arrow's parser reads all of it."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.csv

from fastpop.errors import InputError
from fastpop.tables.arguments import as_utf8
from fastpop.tables.files.grid import Grid, TextColumn, is_number
from fastpop.tables.files.options import File
from fastpop.tables.readings import Reading

# What Excel and other programs save tables in. Rarer encodings would only be taken for these by mistake.
ENCODINGS = "ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256"
ENCODINGS += " cp932 cp949 gb18030 big5hkscs"
SEPARATORS = "\t;|,"  # a comma comes last, since it is also common within cells
SAMPLE_BYTES = 1 << 16  # the separator is found from this much of the start
SAMPLE_ROWS = 100
LARGE_BYTES = 1 << 23  # a longer file of which only some columns are kept is read in blocks this long
JSON_ROWS = re.compile(rb'(\xef\xbb\xbf)?\s*\[\s*\[\s*"')


def decoded(content: bytes, file: File, reading: Reading) -> bytes:
    """Return a table's bytes in UTF-8."""
    import chardet

    encoding = file.encoding or chardet.detect(
        content, max_bytes=len(content) + 1, compat_names=False, include_encodings=ENCODINGS.split()
    ).get("encoding")
    if encoding is None:
        raise InputError(f"{file.name} is not a table: it is not text, and is of no format that is read.")
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        stated = file.stating('encoding = "..."')
        raise InputError(f"Cannot read {file.name} as {encoding} ({error}). State its encoding: {stated}.") from None
    reading.encoding = reading.encoding if encoding == "ascii" else encoding
    if not file.encoding and not encoding.startswith(("ascii", "utf")):
        word = re.search(r"[A-Za-z]{0,30}[^\x00-\x7f]\w{0,30}", text)
        what = f"it is not in UTF-8, and was read as {encoding}, which gives {word and word[0]!r}"
        reading.guess(what, f'encoding = "{encoding}"', "another encoding")
    return text.removeprefix("\ufeff").encode()


def read_delimited(content: bytes, file: File, reading: Reading) -> Grid:
    if JSON_ROWS.match(content):
        return read_json_rows(content, file)
    content = decoded(content.removesuffix(b"\x1a"), file, reading)
    separator = file.separator
    if hint := re.match(rb'"?sep=(.)"?(?=[\r\n])', content):
        content = content[hint.end() :]
        separator = separator or hint[1].decode()
    if file.comment and file.comment.encode() in content:
        content = re.sub(rb'("[^"]*")|' + re.escape(file.comment.encode()) + rb"[^\r\n]*", rb"\1", content)
    separator = separator or _find_separator(content)
    if separator.encode() + b' "' in content[:SAMPLE_BYTES]:  # a quotation mark counts only at the start of a cell
        content = re.sub(rb'("[^"]*")|(' + re.escape(separator.encode()) + rb') +(?=")', rb"\1\2", content)
    grid = _grid(content, separator)
    if content.count(b'"') % 2 and len(next(filter(None, reversed(grid.row(-1))), "").splitlines()) > 1:
        rows = len(grid.columns[0].codes)
        raise InputError(f"{file.name} opens a quotation mark in row {rows}, and never closes it. Correct it.")
    return grid


def _parse(
    content: bytes, separator: str, width: int, kept: list[int] | None = None
) -> tuple[pa.Table, list[pyarrow.csv.InvalidRow]]:
    """Return the rows that have so many cells, or none, and apart from them all others."""
    others: list[pyarrow.csv.InvalidRow] = []

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        others.append(row)
        return "skip"

    names = list(map(str, range(width)))
    table = pyarrow.csv.read_csv(
        pa.BufferReader(content or b"\n"),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=min(len(content) + 2, 1 << 30)),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.large_string()), include_columns=list(map(str, kept or ()))
        ),
    )
    return table, others


def _widths(content: bytes, separator: str) -> list[int]:
    """Return the number of cells in each of the first rows that are not empty."""
    start = b"\n".join(
        content[:SAMPLE_BYTES].splitlines()[: min(SAMPLE_ROWS, content.count(b"\n", 0, SAMPLE_BYTES)) or None]
    )
    single, others = _parse(start.decode(errors="ignore").encode(), separator, 1)
    return [row.actual_columns for row in others] + [1 for text in single[0].to_pylist() if text]


def _find_separator(content: bytes) -> str:
    """Take one that splits every row alike, or else the first that splits many rows alike."""
    alike = {}
    for separator in SEPARATORS:
        if separator.encode() not in content[:SAMPLE_BYTES]:
            continue
        widths = _widths(content, separator)
        if len(set(widths)) == 1 and widths[0] > 1:
            return separator
        alike[separator] = max(Counter(width for width in widths if width > 1).values(), default=0)
    return next((separator for separator, n in alike.items() if n > 0.6 * max(alike.values())), ",")


def _grid(content: bytes, separator: str) -> Grid:
    """Rows of other lengths than the usual one, such as titles and notes, are parsed length by length."""
    usual = max(Counter(_widths(content, separator) or [1]).items(), key=lambda pair: pair[1])[0]
    table, others = _parse(content, separator, usual)
    lengths = None
    if others:
        lengths = np.full(len(table) + len(others), usual)
        lengths[[row.number - 1 for row in others]] = [row.actual_columns for row in others]
        tables = {usual: table}
        for width in {row.actual_columns for row in others}:
            lines = "\n".join(row.text for row in others if row.actual_columns == width)
            tables[width] = _parse(lines.encode(), separator, width)[0]
        table = pa.concat_tables([tables[width] for width in sorted(tables)], promote_options="default")
        table = table.take(np.argsort(np.argsort(lengths, kind="stable")))
    return Grid([TextColumn.of(column.combine_chunks().fill_null("")) for column in table.columns], separator, lengths)


def read_some_columns(stream: IO[bytes], file: File, is_wanted: Callable[[str], bool], reading: Reading) -> Grid | None:
    """Read a large, plain file a block at a time. Return None for any other, which is read whole."""
    start = stream.read(LARGE_BYTES)
    if len(start) < LARGE_BYTES or file.comment or file.header not in (None, 1) or b"\0" in start:
        return None
    separator = file.separator or _find_separator(start)
    header = first_rows(start, file)[0]
    kept = [position for position, name in enumerate(header) if is_wanted(name)]
    if not (kept and all(header[:-1])) or any(map(is_number, header)) or separator.encode() + b' "' in start:
        return None
    chunks = []
    for block in _blocks(start, stream):
        table, others = _parse(decoded(block, file, reading), separator, len(header), kept)
        if others:
            return None
        chunks.append(table)
    columns = pa.concat_tables(chunks).columns
    del chunks, table
    return Grid([TextColumn.of(columns.pop(0).combine_chunks()) for _ in kept], separator, is_partial=True)


def _blocks(block: bytes, stream: IO[bytes]) -> Iterator[bytes]:
    """Yield whole rows. A line break may stand within a cell."""
    while block := block + stream.readline():
        lines = [block]
        quotes = block.count(b'"')
        while quotes % 2 and (line := stream.readline()):
            quotes += line.count(b'"')
            lines.append(line)
        yield b"".join(lines)
        block = stream.read(LARGE_BYTES)


def read_json_rows(content: bytes, file: File) -> Grid:
    """Read a list of rows, the first of which is the header, as the Census Bureau's API gives it."""
    try:
        rows = msgspec.json.decode(as_utf8(content, file.name), type=list[list[str | int | float | None]])
    except msgspec.MsgspecError as error:
        raise InputError(f"{file.name} starts as JSON, but is not a list of rows ({error}).") from None
    return Grid.of_rows([["" if cell is None else str(cell) for cell in row] for row in rows], ",")


def first_rows(start: bytes, file: File) -> tuple[list[str], list[str]]:
    """Return the first two rows from the start of a file, to tell what it is. One that is no table has none."""
    rows: list[list[str]] = []
    if JSON_ROWS.match(start):
        start = start.partition(b"]")[0] + b"]]"
    elif b"\0" not in start:  # it may end within a letter
        start = b"\n".join(start.split(b"\n", 3)[:2]) if b"\n" in start else start
    with suppress(InputError, pa.ArrowInvalid):
        grid = read_delimited(start, file, Reading())
        rows = [grid.row(row) for row in range(min(len(grid.columns[0].codes), 2))]
    return [*rows, []][0], [*rows, [], []][1]
