"""The folder of an export. It replaces only files that an earlier export wrote, and only once the new are whole."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec

from fastpop.errors import InputError
from fastpop.output.drafts import drafting
from fastpop.output.folder import is_unchanged, stamp
from fastpop.report.record import Stamp

RECEIPT = ".fastpop-export.json"


def _receipt(folder: Path) -> dict[str, Stamp]:
    try:
        return msgspec.json.decode((folder / RECEIPT).read_bytes(), type=dict[str, Stamp])
    except (FileNotFoundError, msgspec.MsgspecError):
        return {}


def offer(folder: Path, drafts: Path, name: str, content: bytes) -> list[Path]:
    """Draft a file that is there to be edited. Return its path, unless the user has done so and it stays."""
    path, written = folder / name, _receipt(folder).get(name)
    if os.path.lexists(path) and not (written and is_unchanged(path, written)):
        return [path] if path.is_file() and path.read_bytes() == content else []
    (drafts / name).write_bytes(content)
    return [path]


@contextmanager
def exporting(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a folder to write the named files in. They reach ``folder`` with their receipt, if all goes well."""
    with drafting(folder) as drafts:
        stamps = _receipt(folder)
        for name in names:
            if os.path.lexists(folder / name) and not (name in stamps and is_unchanged(folder / name, stamps[name])):
                raise InputError(f"{folder / name} is not as an export wrote it, so it stays. Choose another folder.")
        yield drafts
        stamps |= {path.name: stamp(path) for path in drafts.iterdir()}
        (drafts / RECEIPT).write_bytes(msgspec.json.encode(stamps))
