"""Decides whether the run in a folder is the one that is asked for."""

from pathlib import Path

import msgspec

from fastpop.errors import InputError
from fastpop.output.drafts import write_atomically
from fastpop.output.folder import MANIFEST, STAGING
from fastpop.output.ownership import RECORD


class Manifest(msgspec.Struct):
    """All that the tables depend on. A ``run.json`` has the same keys, but for ``code``."""

    fastpop_version: str
    method: str
    seed: int
    format: str
    replicates: int | None
    inputs: dict[str, str] | None  # None while the earlier steps run, when only the seed is settled
    code: str = ""  # the digest of the source
    bootstrap: bool = False
    fingerprint: str = ""

    @classmethod
    def find(cls, folder: Path) -> "Manifest | None":
        """Return that of the folder's unfinished run, or else of its finished one."""
        for path in (folder / STAGING / MANIFEST, folder / RECORD):
            if path.is_file():
                try:
                    return msgspec.json.decode(path.read_bytes(), type=cls)
                except msgspec.MsgspecError as error:
                    raise InputError(f"Cannot resume: {path} is damaged ({error}). Run without --resume.") from None
        return None

    def write(self, folder: Path) -> None:
        write_atomically(folder / STAGING / MANIFEST, msgspec.json.encode(self))

    def changes_since(self, earlier: "Manifest", *, has_parts: bool) -> list[str]:
        """Other code may draw differently, so its parts cannot be joined with ours. Its finished run can stand."""
        keys = ["method", "seed", "format", "replicates", "bootstrap", "fingerprint"]
        changes = [f"{key} was {getattr(earlier, key)}" for key in keys if getattr(self, key) != getattr(earlier, key)]
        if has_parts and (self.fastpop_version, self.code) != (earlier.fastpop_version, earlier.code):
            changes.append(f"other code wrote its parts (fastpop_version was {earlier.fastpop_version} {earlier.code})")
        now, then = self.inputs or {}, earlier.inputs or {}
        return changes + [f"{name} has changed" for name in now | then if now.get(name) != then.get(name)]
