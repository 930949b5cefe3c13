"""The version, in a module that costs nothing to import."""

import hashlib
from functools import cache
from pathlib import Path

VERSION = "0.3.0"
DIGEST_DIGITS = 12  # enough to tell two checkouts apart


@cache
def code_digest() -> str:
    """Return a hash of fastpop's source, which tells apart two states of one version."""
    package = Path(__file__).parent
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        digest.update(name.encode() + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:DIGEST_DIGITS]
