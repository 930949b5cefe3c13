"""The folder of an export. It replaces only files that an earlier export wrote, and only once the new are whole."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec

from fastpop.arrays import first_of
from fastpop.errors import InputError
from fastpop.output.ownership import is_unchanged, stamp
from fastpop.output.run_json import write_atomically
from fastpop.report.record import Stamp

RECEIPT = ".fastpop-export.json"


def _receipt(folder: Path) -> dict[str, Stamp]:
    try:
        return msgspec.json.decode((folder / RECEIPT).read_bytes(), type=dict[str, Stamp])
    except (FileNotFoundError, msgspec.MsgspecError):
        return {}


@contextmanager
def drafts(folder: Path, names: Sequence[str]) -> Iterator[list[Path]]:
    """Yield a path to write for each name. They get those names if all goes well."""
    if file := first_of([own for own in (folder, *folder.parents) if own.is_file()]):
        raise InputError(f"{file} is a file. An export needs a folder.")
    stamps = _receipt(folder)
    for name in names:
        if os.path.lexists(folder / name) and not (name in stamps and is_unchanged(folder / name, stamps[name])):
            raise InputError(f"{folder / name} is not as an export wrote it, so it stays. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f".{name}.{os.getpid()}" for name in names]
    try:
        yield paths
        stamps |= {name: stamp(path) for name, path in zip(names, paths, strict=True)}
        _swap_in(paths, [folder / name for name in names])
        write_atomically(folder / RECEIPT, msgspec.json.encode(stamps))
    finally:
        for path in paths:
            path.unlink(missing_ok=True)


def _swap_in(paths: list[Path], targets: list[Path]) -> None:
    """All or none, also where another program has one of the old files open."""
    aside = {target: path.with_name(f"{path.name}.old") for path, target in zip(paths, targets, strict=True)}
    moves = [*((old, new) for old, new in aside.items() if old.exists()), *zip(paths, targets, strict=True)]
    for done, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except OSError as error:
            for old, new in reversed(moves[:done]):
                new.replace(old)
            raise InputError(f"Cannot put the new files in place: {error}. Close them in other programs.") from None
    for path in aside.values():
        path.unlink(missing_ok=True)
