"""The atomic writer. A file gets its name only when it is whole, and a set of files only when all are.

The files of a command are drafted in a hidden folder beside their places. A journal of them is written before the
first is moved in, and removed after the last. While there is a journal the moves are undone: by the command itself if
one fails, and by the next command if this one was killed.
"""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from fastpop.arrays import first_of
from fastpop.errors import InputError

if TYPE_CHECKING:
    from filelock import BaseFileLock

DRAFTS = ".fastpop-drafts"
# Within that folder:
NEW = "new"
OLD = "old"  # what the new files replace, until all are in place
JOURNAL = "journal.json"
LOCK = "lock"
_DRAFT_NAME = re.compile(r"\..+\.\d+")  # as write_atomically makes it
Journal = dict[str, tuple[int, int]]  # the size and time of each new file, which tell it from one edited since


def write_atomically(path: Path, content: bytes) -> None:
    """Write one file in a hidden folder of fastpop's own, whose owner clears the draft that a kill leaves."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def is_draft(name: str) -> bool:
    return bool(_DRAFT_NAME.fullmatch(name))


@contextmanager
def holding(hidden: Path, busy: str | None = None) -> Iterator[None]:
    """Make a hidden folder, and keep other processes out of it. Wait for one, or else refuse with ``busy``."""
    lock = None
    try:
        lock = _acquire(hidden, busy)
        yield
    finally:
        if lock is not None:
            with ExitStack() as stack, suppress(OSError):  # Windows keeps an open file, which the release removes
                stack.callback(lock.release)
                (hidden / LOCK).unlink()
        with suppress(OSError):  # it holds unfinished work
            hidden.rmdir()


def _acquire(hidden: Path, busy: str | None) -> "BaseFileLock":
    import filelock

    while True:
        hidden.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(hidden / LOCK)
        try:
            lock.acquire(timeout=0 if busy else -1)
        except filelock.Timeout:
            raise InputError(str(busy)) from None
        if (hidden / LOCK).exists():  # or else the last holder removed it just now
            return lock
        lock.release()


@contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """Yield a folder to write files in. If all goes well they take their places in ``folder``, all or none.

    The caller decides, within the block, whether the files that are there may be replaced.
    """
    if file := first_of([path for path in (folder, *folder.parents) if path.is_file()]):
        raise InputError(f"{file} is a file, where a folder is needed.")
    hidden = folder / DRAFTS
    with holding(hidden):
        _discard(hidden)
        try:
            (hidden / NEW).mkdir()
            (hidden / OLD).mkdir()
            yield hidden / NEW
            _put_in_place(hidden)
        finally:
            with suppress(OSError):  # the journal stays, so the next command tries again
                _discard(hidden)


def recover(folder: Path) -> None:
    """Undo what a killed command left in a folder."""
    if (folder / DRAFTS).is_dir():
        with holding(folder / DRAFTS):
            _discard(folder / DRAFTS)


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _put_in_place(hidden: Path) -> None:
    folder = hidden.parent
    journal = {path.name: _identity(path) for path in sorted((hidden / NEW).iterdir())}
    write_atomically(hidden / JOURNAL, msgspec.json.encode(journal))
    try:
        for name in journal:
            if os.path.lexists(folder / name):
                (folder / name).replace(hidden / OLD / name)
        for name in journal:
            (hidden / NEW / name).replace(folder / name)
    except OSError as error:
        raise InputError(f"Cannot put the new files in place: {error}. Close them in other programs.") from None
    (hidden / JOURNAL).unlink()


def _discard(hidden: Path) -> None:
    """Put back what was there, if there is a journal, and remove the drafts."""
    folder = hidden.parent
    if (hidden / JOURNAL).exists():
        for name, identity in msgspec.json.decode((hidden / JOURNAL).read_bytes(), type=Journal).items():
            is_moved = not (hidden / NEW / name).exists() and (folder / name).exists()
            if is_moved and _identity(folder / name) == identity:
                (folder / name).replace(hidden / NEW / name)
            if os.path.lexists(hidden / OLD / name) and not os.path.lexists(folder / name):
                (hidden / OLD / name).replace(folder / name)
        (hidden / JOURNAL).unlink()
    for entry in hidden.iterdir():
        if entry.name in (NEW, OLD):
            shutil.rmtree(entry)
        elif is_draft(entry.name):
            entry.unlink()
