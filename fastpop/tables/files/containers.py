"""Archives and how much they may unpack to, a file's checksum, and the libraries that some formats need."""

import gzip
import hashlib
import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import IO, Any

from fastpop.errors import InputError, require_choice
from fastpop.limits import MAX_UNPACKED_BYTES, MAX_UNPACKING_RATIO
from fastpop.tables.files.options import File, listed

ZIP = b"PK\x03\x04"
GZIP = b"\x1f\x8b"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"

DOCUMENTS = (".pdf", ".doc", ".docx", ".htm", ".html", ".rtf", "readme.txt", "-table-notes.txt")


def require_library(module: str, extra: str, name: str, kind: str) -> ModuleType:
    """Import the library that reads the file ``name``, which is of this ``kind``."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{name} is {kind}, which needs {module}. Install that with: pip install {module} "
            f'(in a checkout: pip install ".[{extra}]"). Or save the table as CSV or Parquet.'
        ) from None


def is_workbook(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(len(ZIP))
        if start == ZIP:
            return bool({"[Content_Types].xml", "content.xml"} & set(zipfile.ZipFile(stream).namelist()))
    return start == OLD_EXCEL


@contextmanager
def unpacked(path: Path, file: File) -> Iterator[IO[bytes]]:
    """Open a file's text, which may be gzipped or a member of a zip archive."""
    with path.open("rb") as stream:
        start = stream.read(len(ZIP))
        stream.seek(0)
        if start.startswith(GZIP):
            yield io.BufferedReader(_Gunzipped(stream, file))
        elif start == ZIP:
            with _open_member(zipfile.ZipFile(stream), file) as member:
                yield member
        else:
            yield stream


class _Gunzipped(io.RawIOBase):
    """A gzip file does not say how large its content is, so that is watched as it is read."""

    def __init__(self, packed: IO[bytes], file: File) -> None:
        self.packed = packed
        self.content = gzip.GzipFile(fileobj=packed)
        self.file = file

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self.content.readinto(buffer)
        require_modest(self.content.tell(), self.packed.tell(), self.file)
        return count


def require_modest(size: int, packed_size: int, file: File) -> None:
    if size > max(MAX_UNPACKED_BYTES, MAX_UNPACKING_RATIO * packed_size):
        raise InputError(
            f"{file.name} unpacks to over {MAX_UNPACKED_BYTES:,} bytes, and the limit is then "
            f"{MAX_UNPACKING_RATIO} times its size. If it is a real table, unpack it first, or save it as CSV."
        )


def table_members(archive: zipfile.ZipFile) -> list[str]:
    """Leave out folders, hidden files, and the documents that come with a download."""
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith(("__MACOSX", "."))]
    return [name for name in names if not name.lower().endswith(DOCUMENTS)] or names


def _open_member(archive: zipfile.ZipFile, file: File) -> IO[bytes]:
    entry = archive.getinfo(
        choose_part(file, "member", listed(file.member)[0], archive.namelist(), table_members(archive))
    )
    require_modest(entry.file_size, entry.compress_size, file)
    try:
        return archive.open(entry)
    except (RuntimeError, NotImplementedError) as error:  # a password, or an unknown compression
        raise InputError(f"Cannot read {file.name}: {error}. Unpack it first.") from None


def choose_part(file: File, key: str, chosen: str | None, names: list[str], likely: list[str]) -> str:
    if chosen is not None:
        require_choice(f"{file.name}: {key}", chosen, names)
        return chosen
    if not likely:
        raise InputError(f"{file.name} is empty.")
    if len(likely) > 1:
        stated = file.stating(f'{key} = "{likely[0]}"')
        several = ", or list those whose rows follow each other" if key == "member" else ""
        raise InputError(f"{file.name} has several {key}s: {', '.join(likely[:20])}. Name one: {stated}{several}.")
    return likely[0]


def files_of(path: Path) -> list[Path]:
    """Return a file, or the parts that Arrow reads from a folder: all but those whose names start with . or _."""
    if not path.is_dir():
        return [path]
    entries = sorted(entry for entry in path.iterdir() if not entry.name.startswith((".", "_")))
    return [part for entry in entries for part in files_of(entry)]


def file_checksum(path: Path) -> str:
    digest = hashlib.sha256()
    for part in files_of(path):
        if part != path:  # a folder's name may hold a column, as in year=2030
            digest.update(part.relative_to(path).as_posix().encode(errors="replace"))
        with part.open("rb") as stream:
            hashlib.file_digest(stream, lambda: digest)
    return digest.hexdigest()
