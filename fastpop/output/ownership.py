"""Which files in a folder a run wrote. A later run deletes or replaces no others."""

import os
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath, PureWindowsPath

from fastpop.errors import InputError
from fastpop.report.page import REPORT
from fastpop.report.record import Record, Stamp
from fastpop.tables.files.containers import files_of

RECORD = "run.json"
_REPORT_START = b"<!doctype html>"
_SEAL = b"\n<!-- CRC-32 of the above: %08x -->\n"
_BLOCK = 1 << 20  # bytes read at a time


def stamp(path: Path, checksum: int | None = None) -> Stamp:
    """Whoever wrote the file may know its CRC-32."""
    if checksum is None:
        checksum = 0
        with path.open("rb") as stream:
            while block := stream.read(_BLOCK):
                checksum = zlib.crc32(block, checksum)
    status = path.stat()
    return Stamp(status.st_size, status.st_mtime_ns, checksum)


def is_unchanged(path: Path, then: Stamp) -> bool:
    if not path.is_file() or (status := path.stat()).st_size != then.size:
        return False
    return status.st_mtime_ns == then.modified or stamp(path).crc32 == then.crc32


def table_files(record: Record) -> dict[str, Stamp | None]:
    """Return the files of a run's tables, by their paths within the folder."""
    return {name: then for name, then in record.written.items() if _is_within(name)}


def part_path(table: str, number: int) -> str:
    return f"{table}/part-{number:06}{PurePosixPath(table).suffix}"


def table_path(record: Record, label: str, name: str) -> str:
    return PurePosixPath(label, record.names.get(name, f"{name}.{record.format}")).as_posix()


def _is_within(name: str) -> bool:
    path = PureWindowsPath(name)
    return not path.anchor and ".." not in path.parts


def sealed(page: str) -> bytes:
    """``fastpop report`` may make the report again, so it carries its own checksum."""
    content = page.encode()
    return content + _SEAL % zlib.crc32(content)


def is_report(path: Path, record: Record) -> bool:
    """Tell whether a file is a report that nobody has edited."""
    content = path.read_bytes() if path.is_file() else b""
    body, start, _ = content.rpartition(_SEAL.partition(b"%")[0])
    if start or record.report_is_sealed:
        return content == body + _SEAL % zlib.crc32(body)
    return content.lstrip().startswith(_REPORT_START) and b"fastpop " in content


class Holdings:
    """The files of the run that a folder holds."""

    def __init__(self, folder: Path, record: Record | None) -> None:
        self.folder = folder
        listed = table_files(record) if record else {}
        self.files = {name: then for name, then in listed.items() if os.path.lexists(folder / name)}
        self.is_whole = record is not None and len(self.files) == len(listed) and (folder / REPORT).exists()
        if record and is_report(folder / REPORT, record):
            self.files[REPORT] = None
        self.has_other_report = record is not None and REPORT not in self.files and (folder / REPORT).exists()

    def require_unchanged(self) -> None:
        for name, then in self.files.items():
            path = self.folder / name
            if path.is_dir() or (then and not is_unchanged(path, then)):
                _refuse_changed(path)

    def require_not_among(self, inputs: Iterable[Path]) -> None:
        read = {_identity(path) for path in inputs if path.exists()}
        for name in self.files:
            if _identity(self.folder / name) in read:
                raise InputError(
                    f"{self.folder / name} is an input of this run, which would replace it. "
                    "Choose another output folder."
                )

    def require_room(self, names: Sequence[str]) -> None:
        """Refuse to write a file where another's stands, or parts into another's table."""
        held = {name.casefold(): self.folder / name for name in self.files}
        held_folders = {path.parent for path in held.values()}
        paths = [self.folder / name for name in names]
        for name, path in zip(names, paths, strict=True):
            if name == REPORT and self.has_other_report:
                _refuse_changed(path)
            holder = held.get(name.casefold())  # where letter case does not count, it may be spelt another way
            if os.path.lexists(path) and not (holder and path.exists() and holder.samefile(path)):
                _refuse(path)
        for parent in {
            parent for path in paths for parent in path.parents if self.folder in parent.parents
        } - held_folders:
            if os.path.lexists(parent) and not parent.is_dir():
                _refuse(parent)
            if parent.suffix == ".parquet" and parent.is_dir() and files_of(parent):
                _refuse(parent)


def _identity(path: Path) -> object:
    """Equal for two names of one file. Some network file systems do not number their files."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(path.resolve())


def _refuse_changed(path: Path) -> None:
    raise InputError(
        f"{path} has been changed since a run wrote it, so it is not replaced. "
        "Move or delete it, or choose another output folder."
    )


def _refuse(path: Path) -> None:
    raise InputError(f"{path} exists, and no fastpop run wrote it. Move it, or choose another output folder.")
