"""Which installs use which compiled kernels, so that the others can be removed. Several may share one folder.

An install *claims* a kernel that it loads or saves, by an empty file of that name in a folder of its own. A claim
lapses when the install is gone, no longer has that kernel, or has compiled it from other code. A kernel is named
``FUNCTION-CODE-FORM``, where the form stands for its arguments' types, the compiler's settings and the processor.
"""

import hashlib
import os
import shutil
import sys
import time
from pathlib import Path

INSTALLS = "installs"
PLACES = "places"  # in the folder of an install: the paths of its kernels' source and of its Python, a line each
SOURCE = Path(__file__).parents[1]
UNCLAIMED_SECONDS = 30 * 24 * 3600  # for which a kernel stays that was copied there, or that an older release uses


def claim(kernel: Path) -> None:
    places = os.fsencode(f"{SOURCE}\n{sys.prefix}")
    own = kernel.parent / INSTALLS / hashlib.sha256(places).hexdigest()[:16]
    if not (own / kernel.stem).exists():
        if not (own / PLACES).exists():
            own.mkdir(parents=True, exist_ok=True)
            (own / PLACES).write_bytes(places)
        (own / kernel.stem).touch()


def remove_unused(saved: Path) -> None:
    """Call this with a kernel that has just been saved and claimed. Only compiling makes the folder grow."""
    kept: set[str] = set()
    lapsed: set[str] = set()
    for install in (saved.parent / INSTALLS).iterdir():
        places = [Path(os.fsdecode(line)) for line in (install / PLACES).read_bytes().splitlines()]
        claims = {path.name for path in install.iterdir()} - {PLACES}
        if not all(place.exists() for place in places):
            lapsed |= claims
            shutil.rmtree(install)
            continue
        ended = (
            {name for name in claims if _has_lapsed(name, saved.stem)}
            if places == [SOURCE, Path(sys.prefix)]
            else set()
        )
        for name in ended:
            (install / name).unlink(missing_ok=True)
        kept, lapsed = kept | (claims - ended), lapsed | ended
    for kernel in saved.parent.glob(f"*{saved.suffix}"):
        if kernel.stem not in kept and (kernel.stem in lapsed or _idle_seconds(kernel) > UNCLAIMED_SECONDS):
            kernel.unlink(missing_ok=True)


def _has_lapsed(claimed: str, saved: str) -> bool:
    (function, code), (saved_function, saved_code) = claimed.split("-")[:2], saved.split("-")[:2]
    if function == saved_function:
        return code != saved_code
    *module, name = function.split(".")
    source = SOURCE.joinpath(*module).with_suffix(".py")
    return not source.is_file() or f"def {name}(".encode() not in source.read_bytes()


def _idle_seconds(kernel: Path) -> float:
    status = kernel.stat()
    return time.time() - max(status.st_atime, status.st_mtime)
