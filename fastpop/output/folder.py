"""The output folder, and which of its files a run wrote. A later run deletes or replaces no other."""

import os
import shutil
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath, PureWindowsPath

from fastpop.arrays import first_of
from fastpop.errors import InputError
from fastpop.output.drafts import LOCK, drafting, holding, is_draft, recover, write_atomically
from fastpop.output.run_json import as_json, decode_record
from fastpop.report.page import REPORT, page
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


# The output folder. It passes for complete only when it has a ``run.json``.
#
# A run writes into a hidden staging folder inside it. Writing ``run.json`` there commits the run. The earlier run's
# files are then moved aside, and the new ones into place. If a move fails, all are undone. If the process dies, the
# next run or read completes them.


STAGING = ".partial"
# Within the staging folder:
READY = "ready"  # what will be moved out
REPLACED = "replaced"  # what has been moved aside. It gets the earlier record last
OUTGOING = "earlier.json"  # that record until then
SCRATCH = "parts"  # receipts, and parts that will be joined
MANIFEST = "manifest.json"


def remake_report(folder: Path) -> Path:
    record = read_record(folder)
    with drafting(folder) as drafts:
        if (folder / REPORT).exists() and not is_report(folder / REPORT, record):
            raise InputError(f"{folder / REPORT} is not as fastpop wrote it, so it is not replaced. Move it.")
        (drafts / REPORT).write_bytes(sealed(page(record)))
    return folder / REPORT


def read_record(folder: Path) -> Record:
    if (folder / STAGING / RECORD).exists():
        with Folder(folder).locked():
            pass
    if not (folder / RECORD).is_file():
        unfinished = " A run into it was cut short: repeat it with --resume." if (folder / STAGING).exists() else ""
        raise InputError(f"{folder} is not a finished output folder: it has no {RECORD}.{unfinished}")
    return decode_record(folder / RECORD)


class Folder:
    def __init__(self, path: Path, inputs: Sequence[Path] = ()) -> None:
        self.path = path.absolute()
        self.inputs = inputs
        self.staging = self.path / STAGING
        self.ready = self.staging / READY

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out, and complete any commit that was cut short."""
        self._require_own_staging()
        with holding(self.staging, f"Another run is writing to {self.path}. Wait for it, or choose another folder."):
            recover(self.path)
            self._publish()
            yield

    def _require_own_staging(self) -> None:
        if file := first_of([path for path in (self.staging, self.path, *self.path.parents) if path.is_file()]):
            raise InputError(f"{file} is a file. The output must be a folder.")
        names = (
            {entry.name for entry in self.staging.iterdir() if not is_draft(entry.name)}
            if self.staging.exists()
            else set()
        )
        if self.staging.is_symlink() or (names and not names & {READY, REPLACED, MANIFEST, RECORD, LOCK}):
            raise InputError(f"{self.staging} exists, and no fastpop run wrote it. Choose another output folder.")

    def holdings(self, record: Path | None = None) -> Holdings:
        record = record or self.path / RECORD
        return Holdings(self.path, decode_record(record, self.path) if record.exists() else None)

    def require_free(self, names: Sequence[str]) -> None:
        """Refuse to replace an input, or anything that is not as an earlier run wrote it."""
        holdings = self.holdings()
        holdings.require_not_among(self.inputs)
        holdings.require_room(names)
        holdings.require_unchanged()

    def clear_staging(self) -> None:
        for name in (READY, REPLACED, SCRATCH):
            if (self.staging / name).exists():
                shutil.rmtree(self.staging / name)
        for entry in self.staging.iterdir():
            if entry.name in (MANIFEST, RECORD, OUTGOING) or is_draft(entry.name):
                entry.unlink()

    def commit(self, record: Record) -> None:
        (self.ready / REPORT).write_bytes(sealed(page(record)))
        record.report_is_sealed = True
        record.files = sorted({name.partition("/")[0] for name in (*record.written, REPORT)})
        self.require_free([*record.written, REPORT])
        write_atomically(self.staging / RECORD, as_json(record))
        self._publish()

    def _publish(self) -> None:
        if not (self.staging / RECORD).exists():
            return
        incoming = [*table_files(decode_record(self.staging / RECORD, self.ready)), REPORT]
        try:
            self._move_aside()
            _move([name for name in incoming if (self.ready / name).exists()], self.ready, self.path)
            (self.staging / RECORD).replace(self.path / RECORD)
        except OSError as error:
            self._undo(incoming)
            raise InputError(
                f"Cannot put the new files in {self.path}: {error}. It is left as it was. "
                "Close any of its files that another program has open, and repeat the run with --resume."
            ) from None
        with suppress(OSError):  # the run is in place, and the next one clears what is left
            (self.staging / MANIFEST).unlink(missing_ok=True)
            self.clear_staging()

    def _move_aside(self) -> None:
        outgoing = self.staging / OUTGOING
        (self.staging / REPLACED).mkdir(exist_ok=True)
        if (self.path / RECORD).exists():
            (self.path / RECORD).replace(outgoing)
        if outgoing.exists():
            moved = _files_in(self.staging / REPLACED)  # before a kill, which may have left their folders
            _move([*self.holdings(outgoing).files], self.path, self.staging / REPLACED)
            _remove_empty(moved, self.path)
            outgoing.replace(self.staging / REPLACED / RECORD)

    def _undo(self, incoming: list[str]) -> None:
        """Each step leaves a state from which ``_publish`` could go on."""
        replaced = self.staging / REPLACED
        outgoing = self.staging / OUTGOING
        _move([name for name in incoming if not (self.ready / name).exists()], self.path, self.ready)
        if (replaced / RECORD).exists():
            (replaced / RECORD).replace(outgoing)
        _move(_files_in(replaced), replaced, self.path)
        if outgoing.exists():
            outgoing.replace(self.path / RECORD)
        (self.staging / RECORD).unlink()


def _files_in(folder: Path) -> list[str]:
    return [path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir()]


def _parents(names: list[str]) -> list[PurePosixPath]:
    """Return the folders of some files, innermost first."""
    return sorted({parent for name in names for parent in PurePosixPath(name).parents[:-1]}, reverse=True)


def _remove_empty(names: list[str], folder: Path) -> None:
    for parent in _parents(names):
        with suppress(OSError):
            (folder / parent).rmdir()


def _move(names: list[str], source: Path, target: Path) -> None:
    """Move files, and remove the folders that this leaves empty."""
    try:
        for parent in _parents(names):
            (target / parent).mkdir(parents=True, exist_ok=True)
        for name in names:
            (source / name).replace(target / name)
    finally:
        _remove_empty(names, source)
        _remove_empty(names, target)
