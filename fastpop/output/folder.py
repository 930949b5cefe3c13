"""The output folder. It passes for complete only when it has a ``run.json``.

A run writes into a hidden staging folder inside it. Writing ``run.json`` there commits the run. The earlier run's
files are then moved aside, and the new ones into place. If a move fails, all are undone. If the process dies, the
next run or read completes them.
"""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from fastpop.arrays import first_of
from fastpop.errors import InputError
from fastpop.output.ownership import RECORD, Holdings, is_report, table_files
from fastpop.output.run_json import as_json, decode_record, write_atomically
from fastpop.report.page import REPORT, page
from fastpop.report.record import Record, Stamp

if TYPE_CHECKING:
    from filelock import BaseFileLock

STAGING = ".partial"
# Within the staging folder:
READY = "ready"  # what will be moved out
REPLACED = "replaced"  # what has been moved aside. It gets the earlier record last
OUTGOING = "earlier.json"  # that record until then
SCRATCH = "parts"  # receipts, and parts that will be joined
MANIFEST = "manifest.json"
LOCK = "lock"


def remake_report(folder: Path) -> Path:
    record = read_record(folder)
    if (folder / REPORT).exists() and not is_report(folder / REPORT):
        raise InputError(f"{folder / REPORT} is not a report of fastpop, so it is not replaced. Move it.")
    write_atomically(folder / REPORT, page(record).encode())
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
        lock = self._acquire()
        try:
            self._publish()
            yield
        finally:
            with suppress(OSError):  # Windows keeps an open file, and the library removes it on release
                (self.staging / LOCK).unlink()
            lock.release()
            with suppress(OSError):  # it holds an unfinished run
                self.staging.rmdir()

    def _require_own_staging(self) -> None:
        if file := first_of([own for own in (self.staging, self.path, *self.path.parents) if own.is_file()]):
            raise InputError(f"{file} is a file. The output must be a folder.")
        names = {entry.name for entry in self.staging.iterdir()} if self.staging.exists() else set()
        if self.staging.is_symlink() or (names and not names & {READY, REPLACED, MANIFEST, RECORD, LOCK}):
            raise InputError(f"{self.staging} exists, and no fastpop run wrote it. Choose another output folder.")

    def _acquire(self) -> "BaseFileLock":
        import filelock

        while True:
            self.staging.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.staging / LOCK)
            try:
                lock.acquire(timeout=0)
            except filelock.Timeout:
                raise InputError(
                    f"Another run is writing to {self.path}. Wait for it, or choose another folder."
                ) from None
            if (self.staging / LOCK).exists():  # or else the last holder removed it just now
                return lock
            lock.release()

    def holdings(self, record: Path | None = None) -> Holdings:
        record = record or self.path / RECORD
        return Holdings(self.path, decode_record(record) if record.exists() else None)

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
        for name in (MANIFEST, RECORD, OUTGOING):
            (self.staging / name).unlink(missing_ok=True)

    def commit(self, record: Record, written: dict[str, Stamp]) -> None:
        (self.ready / REPORT).write_text(page(record), encoding="utf-8")
        record.written = written
        record.files = sorted({name.partition("/")[0] for name in (*written, REPORT)})
        self.require_free([*written, REPORT])
        write_atomically(self.staging / RECORD, as_json(record))
        self._publish()

    def _publish(self) -> None:
        if not (self.staging / RECORD).exists():
            return
        incoming = [*table_files(self.ready, decode_record(self.staging / RECORD)), REPORT]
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
            _move(list(self.holdings(outgoing).files), self.path, self.staging / REPLACED)
            outgoing.replace(self.staging / REPLACED / RECORD)

    def _undo(self, incoming: list[str]) -> None:
        """Each step leaves a state from which ``_publish`` could go on."""
        replaced = self.staging / REPLACED
        outgoing = self.staging / OUTGOING
        _move([name for name in incoming if not (self.ready / name).exists()], self.path, self.ready)
        if (replaced / RECORD).exists():
            (replaced / RECORD).replace(outgoing)
        files = [path.relative_to(replaced).as_posix() for path in replaced.rglob("*") if not path.is_dir()]
        _move(files, replaced, self.path)
        if outgoing.exists():
            outgoing.replace(self.path / RECORD)
        (self.staging / RECORD).unlink()


def _move(names: list[str], source: Path, target: Path) -> None:
    """Move files, and remove the folders that this leaves empty."""
    parents = {parent for name in names for parent in PurePosixPath(name).parents[:-1]}
    try:
        for parent in parents:
            (target / parent).mkdir(parents=True, exist_ok=True)
        for name in names:
            (source / name).replace(target / name)
    finally:
        for parent in sorted(parents, reverse=True):
            for side in (source, target):
                with suppress(OSError):
                    (side / parent).rmdir()
