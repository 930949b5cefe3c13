"""The output folder. It passes for complete only when it has a ``run.json``.

A run writes into a hidden staging folder inside it. Writing ``run.json`` there commits the run. The earlier run's
files are then moved aside, and the new ones into place. If a move fails, all are undone. If the process dies, the
next run or read completes them.
"""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from fastpop.arrays import first_of
from fastpop.errors import InputError
from fastpop.output.drafts import LOCK, drafting, holding, is_draft, recover, write_atomically
from fastpop.output.ownership import RECORD, Holdings, is_report, sealed, table_files
from fastpop.output.run_json import as_json, decode_record
from fastpop.report.page import REPORT, page
from fastpop.report.record import Record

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
