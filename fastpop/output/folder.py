"""The output folder. It passes for complete only when it has a ``run.json``.

A run writes into a hidden staging folder inside it. Writing ``run.json`` there commits the run. The moves that
follow can be repeated, so if they are cut short, the next run or read completes them.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from fastpop.errors import InputError
from fastpop.report.page import REPORT, page
from fastpop.report.record import FORMAT_VERSION, Record

RECORD = "run.json"
STAGING = ".partial"
READY = "ready"  # within the staging folder: what will be moved out


def write_atomically(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    draft.write_bytes(content)
    draft.replace(path)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _decode_record(path: Path) -> Record:
    content = path.read_bytes()
    try:
        version = msgspec.json.decode(content)["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}, which a later fastpop wrote. Upgrade fastpop.")
        return msgspec.json.decode(content, type=Record)
    except (msgspec.MsgspecError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not the record of a fastpop run ({error}). Choose another folder.") from None


def _as_json(record: Record) -> bytes:
    """Indented for people, but for the bulk that only the report reads."""
    fields = msgspec.structs.asdict(record)
    bulk = msgspec.json.encode(fields.pop("runs"))
    return msgspec.json.format(msgspec.json.encode(fields), indent=1)[:-2] + b',\n "runs": ' + bulk + b"\n}\n"


def remake_report(folder: Path) -> Path:
    write_atomically(folder / REPORT, page(read_record(folder)).encode())
    return folder / REPORT


def read_record(folder: Path) -> Record:
    if (folder / STAGING / RECORD).exists():
        with Folder(folder).locked():
            pass
    if not (folder / RECORD).exists():
        unfinished = " A run into it was cut short: repeat it with --resume." if (folder / STAGING).exists() else ""
        raise InputError(f"{folder} is not a finished output folder: it has no {RECORD}.{unfinished}")
    return _decode_record(folder / RECORD)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.staging = self.path / STAGING
        self.ready = self.staging / READY

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out, where the system has locks, and complete any commit that was cut short."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. The output must be a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        handle = None if os.name == "nt" else os.open(self.path, os.O_RDONLY)
        try:
            if handle is not None:
                self._lock(handle)
            self._publish()
            yield
        finally:
            if handle is not None:
                os.close(handle)

    def _lock(self, handle: int) -> None:
        import fcntl

        with suppress(OSError):  # some network file systems have no locks
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another run is writing to {self.path}. Wait for it, or choose another folder."
                ) from None

    def clear_staging(self) -> None:
        _remove(self.staging)
        self.ready.mkdir(parents=True)

    def require_free(self, names: list[str]) -> None:
        """Refuse to replace anything that an earlier run did not write."""
        ours = [*self._earlier_files(), RECORD]
        for name in names:
            if name not in ours and os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name} exists, and no fastpop run wrote it. Choose another output folder."
                )

    def commit(self, record: Record) -> None:
        (self.ready / REPORT).write_text(page(record), encoding="utf-8")
        record.files = sorted(entry.name for entry in self.ready.iterdir())
        self.require_free(record.files)
        write_atomically(self.staging / RECORD, _as_json(record))
        self._publish()

    def _earlier_files(self, record: Path | None = None) -> list[str]:
        record = record or self.path / RECORD
        listed = _decode_record(record).files if record.exists() else []
        return [entry.name for entry in self.path.iterdir() if entry.name in listed]

    def _publish(self) -> None:
        if not (self.staging / RECORD).exists():
            return
        outgoing = self.staging / "earlier.json"
        if (self.path / RECORD).exists():
            (self.path / RECORD).replace(outgoing)
        for name in self._earlier_files(outgoing):
            _remove(self.path / name)
        outgoing.unlink(missing_ok=True)
        for entry in list(self.ready.iterdir()):
            entry.replace(self.path / entry.name)
        (self.staging / RECORD).replace(self.path / RECORD)
        _remove(self.staging)
