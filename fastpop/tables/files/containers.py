"""Workbooks and archives."""

import datetime
import gzip
import io
import zipfile

from fastpop.errors import InputError, require_choice
from fastpop.tables.files.grid import Grid
from fastpop.tables.files.options import File

ZIP = b"PK\x03\x04"
GZIP = b"\x1f\x8b"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    if content.startswith(ZIP):
        return bool({"[Content_Types].xml", "content.xml"} & set(zipfile.ZipFile(io.BytesIO(content)).namelist()))
    return content.startswith(OLD_EXCEL)


def unpack(content: bytes, file: File) -> bytes:
    if content.startswith(GZIP):
        return gzip.decompress(content)
    if not content.startswith(ZIP):
        return content
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith(("__MACOSX", "."))]
    try:
        return archive.read(_choose(file, "member", file.member, names, names))
    except RuntimeError as error:  # a password, or an unknown compression
        raise InputError(f"Cannot read {file.name}: {error}. Unpack it first.") from None


def read_sheet(content: bytes, file: File) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        used = names if file.sheet or len(names) == 1 else [n for n in names if book.get_sheet_by_name(n).height]
        rows = book.get_sheet_by_name(_choose(file, "sheet", file.sheet, names, used)).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(f"Cannot read the workbook {file.name}: {error}. Save it again.") from None
    return Grid.of_rows([list(map(_as_text, row)) for row in rows], ",")


def _choose(file: File, key: str, chosen: str | None, names: list[str], likely: list[str]) -> str:
    if chosen is not None:
        require_choice(f"{file.name}: {key}", chosen, names)
        return chosen
    if not likely:
        raise InputError(f"{file.name} is empty.")
    if len(likely) > 1:
        stated = file.stating(f'{key} = "{likely[0]}"')
        raise InputError(f"{file.name} has several {key}s: {', '.join(likely[:20])}. Name one: {stated}.")
    return likely[0]


def _as_text(value: object) -> str:
    if isinstance(value, float):  # 1.234 becomes 1.2340, whose point cannot be taken for a thousands separator
        text = str(int(value)) if value.is_integer() else repr(value)
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    return value.isoformat() if isinstance(value, datetime.date) else str(value)
