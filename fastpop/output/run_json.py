"""``run.json``, to and from its bytes."""

from pathlib import Path

import msgspec

from fastpop.errors import InputError
from fastpop.output.migration import from_version_1
from fastpop.report.record import FORMAT_VERSION, Record

BULK = "runs", "outlines", "written", "parts", "kinds"


def decode_record(path: Path, folder: Path | None = None) -> Record:
    """``folder`` has the files of the run, if they are not beside the record."""
    content = path.read_bytes()
    try:
        fields = msgspec.json.decode(content)
        version = fields["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}, which a later fastpop wrote. Upgrade fastpop.")
        if version == 1:
            content = msgspec.json.encode(from_version_1(fields, folder or path.parent))
        return msgspec.json.decode(content, type=Record)
    except (msgspec.MsgspecError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not the record of a fastpop run ({error}). Choose another folder.") from None


def as_json(record: Record) -> bytes:
    """Indented for people, but for the bulk that only fastpop reads."""
    fields = msgspec.structs.asdict(record)
    bulk = [b',\n "%b": %b' % (key.encode(), msgspec.json.encode(fields.pop(key))) for key in BULK]
    return msgspec.json.format(msgspec.json.encode(fields), indent=1)[:-2] + b"".join(bulk) + b"\n}\n"
