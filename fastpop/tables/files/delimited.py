"""Delimited text, in any encoding, to a grid of cells."""

import codecs
import csv
import io
import json
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import IO

import msgspec
import pyarrow as pa
import pyarrow.csv

from fastpop.errors import InputError
from fastpop.tables.files.grid import Grid, TextColumn
from fastpop.tables.files.options import File
from fastpop.tables.files.values import is_number
from fastpop.tables.readings import Reading

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
ENCODINGS = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "big5", "cp949", "latin_1"]
SEPARATORS = "\t;|,"  # a comma comes last, since it is also common within cells
STRAY = re.compile("[\udc80-\udcff]")  # a byte that is not UTF-8, as Python escapes it
SAMPLE_BYTES = 1 << 18  # the layout is found from this much of the start
SAMPLE_ROWS = 100
LARGE_BYTES = 1 << 23  # a longer file of which only some columns are kept is read in blocks this long
JSON_ROWS = re.compile(rb'(\xef\xbb\xbf)?\s*\[\s*\[\s*"')


def read_delimited(content: bytes, file: File, reading: Reading) -> Grid:
    if JSON_ROWS.match(content):
        return read_json_rows(content, file)
    content = _as_utf8(content, file, reading).removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    separator = file.separator
    if hint := re.match(rb'"?sep=(.)"?(?=[\r\n])', content):
        content = content[hint.end() :]
        separator = separator or hint[1].decode()
    if file.comment:
        quoted_or_comment = rb'("[^"]*")|' + re.escape(file.comment.encode()) + rb"[^\r\n]*"
        content = re.sub(quoted_or_comment, rb"\1", content) if file.comment.encode() in content else content
    sample = content[:SAMPLE_BYTES].decode(errors="ignore")
    separator = separator or _find_separator(sample)
    width = len(next(_rows(sample, separator), []))
    quotes = content.count(b'"')
    if width and quotes % 2 == 0 and f'{separator} "' not in sample:
        with suppress(pa.ArrowInvalid):  # the rows differ in length
            return _rectangle(content, separator, width, bool(quotes))
    reader = csv.reader(io.StringIO(content.decode(), newline=""), delimiter=separator, skipinitialspace=True)
    rows = list(reader)
    last = rows[-1][-1] if rows and rows[-1] else ""
    if quotes % 2 and len(last.splitlines()) > 1:
        raise InputError(f"{file.name} opens a quotation mark in row {len(rows)}, and never closes it. Correct it.")
    return Grid.of_rows(rows, separator)


def _rectangle(content: bytes, separator: str, width: int, quoted: bool) -> Grid:
    names = [str(i) for i in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(content),
        pyarrow.csv.ReadOptions(column_names=names),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
    )
    return Grid([TextColumn.of(column.combine_chunks()) for column in table.columns], separator)


def _rows(sample: str, separator: str) -> "islice[list[str]]":
    lines = io.StringIO(sample[: csv.field_size_limit()], newline="")
    return islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), SAMPLE_ROWS)


def _find_separator(sample: str) -> str:
    """Take one that splits every row alike, or else the first that splits many rows alike."""
    alike = {}
    for separator in SEPARATORS:
        if separator not in sample:
            continue
        widths = [len(row) for row in _rows(sample, separator) if row]
        if len(set(widths)) == 1 and widths[0] > 1:
            return separator
        alike[separator] = max(Counter(width for width in widths if width > 1).values(), default=0)
    return next((separator for separator, n in alike.items() if n > 0.6 * max(alike.values())), ",")


def _as_utf8(content: bytes, file: File, reading: Reading) -> bytes:
    encoding = file.encoding or next(
        (name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    if encoding is None:
        if 0 in content[:SAMPLE_BYTES]:
            raise InputError(f"{file.name} is not a table: it has NUL bytes, and is of no format that is read.")
        with suppress(UnicodeDecodeError):
            if not content.isascii():
                content.decode()  # only to see that it is UTF-8
            return content
        text = content.decode(errors="surrogateescape")
        if len(STRAY.findall(text)) < len(re.findall("[\x80-\udc7f]", text)):
            line = text.count("\n", 0, next(STRAY.finditer(text)).start()) + 1
            what = f"it is in UTF-8 but for some bytes, first in line {line}, which are read as cp1252"
            reading.guess(what, "in one encoding")
            return STRAY.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), text).encode()
        encoding = _guess_encoding(content, reading)
    try:
        return content.decode(encoding).encode()
    except (UnicodeError, LookupError) as error:
        stated = file.stating('encoding = "..."')
        raise InputError(f"Cannot read {file.name} as {encoding} ({error}). State its encoding: {stated}.") from None


def _guess_encoding(content: bytes, reading: Reading) -> str:
    from charset_normalizer import from_bytes

    words = [found[0] for found in islice(re.finditer(rb"[A-Za-z]{0,30}[\x80-\xff][A-Za-z\x80-\xff]*", content), 300)]
    guesses = list(from_bytes(b" ".join(dict.fromkeys(words)), cp_isolation=ENCODINGS, threshold=1))
    western = [g for g in guesses if "cp1252" in g.could_be_from_charset and g.chaos <= guesses[0].chaos + 0.1]
    encoding = "cp1252" if western else guesses[0].encoding if guesses else "latin_1"
    what = f"it is not in UTF-8, and was read as {encoding}, which gives {words[0].decode(encoding, 'replace')!r}"
    reading.guess(what, f'encoding = "{encoding}"', "another encoding")
    return encoding


def read_some_columns(stream: IO[bytes], file: File, is_wanted: Callable[[str], bool]) -> Grid | None:
    """Read a large, plain file a block at a time. Return None for any other, which is read whole."""
    start = stream.read(LARGE_BYTES)
    if len(start) < LARGE_BYTES or file.comment or file.encoding or file.header not in (None, 1) or b"\0" in start:
        return None
    sample = start[:SAMPLE_BYTES].decode("utf-8-sig", errors="ignore")
    separator = file.separator or _find_separator(sample)
    header = [name.strip() for name in next(_rows(sample, separator), [])]
    if not all(header[:-1]) or any(map(is_number, header)) or f'{separator} "' in sample:
        return None
    names = [str(j) for j in range(len(header))]
    wanted = [name for name, cell in zip(names, header, strict=True) if is_wanted(cell)]
    chunks: list[pa.Table] = []
    block = start
    try:
        while block := block + stream.readline():
            quotes = block.count(b'"')
            lines = [block]
            while quotes % 2 and (line := stream.readline()):  # a line break within a cell
                quotes += line.count(b'"')
                lines.append(line)
            block = b"".join(lines)
            chunks.append(
                pyarrow.csv.read_csv(
                    pa.BufferReader(block),
                    pyarrow.csv.ReadOptions(column_names=names),
                    pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=b'"' in block),
                    pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted),
                )
            )
            block = stream.read(LARGE_BYTES)
    except pa.ArrowInvalid:  # the rows differ in length, or are not UTF-8
        return None
    columns = pa.concat_tables(chunks).columns if wanted else []
    del chunks
    grid = [TextColumn.of(columns.pop(0).cast(pa.large_string()).combine_chunks()) for _ in wanted]
    return Grid(grid, separator, is_partial=True) if grid else None


def read_json_rows(content: bytes, file: File) -> Grid:
    """Read a list of rows, the first of which is the header, as the Census Bureau's API gives it."""
    try:
        rows = msgspec.json.decode(content.removeprefix(codecs.BOM_UTF8), type=list[list[str | int | float | None]])
    except msgspec.MsgspecError as error:
        raise InputError(f"{file.name} starts as JSON, but is not a list of rows ({error}).") from None
    return Grid.of_rows([["" if cell is None else str(cell) for cell in row] for row in rows], ",")


def first_rows(start: bytes) -> tuple[list[str], list[str]]:
    """Return the first two rows from the start of a file, to tell what it is."""
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if start.startswith(mark)), "utf-8-sig")
    text = start.decode(encoding, errors="ignore").replace("\0", "")
    if JSON_ROWS.match(start):
        return json.loads(text[text.index("[") + 1 : text.index("]") + 1]), []
    rows = [[cell.strip() for cell in row] for row in islice(_rows(text, _find_separator(text)), 2)]
    return [*rows, []][0], [*rows, [], []][1]
