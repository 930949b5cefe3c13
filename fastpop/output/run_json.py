"""``run.json``, to and from its bytes. That of format 1, which releases 0.1 and 0.2 wrote, is migrated as it is read.

Nothing in such a folder is changed. Keys that it lacks are worked out here, and nowhere else.
"""

import re
from pathlib import Path
from typing import Any

import msgspec

from fastpop.errors import InputError
from fastpop.output.formats import read_csv
from fastpop.report.record import FORMAT_VERSION, Record
from fastpop.report.replicates import KEYS, SPREAD
from fastpop.tables.inputs import KEY_COLUMNS, RENAMED

PART = re.compile(r"part-(\d{6})\.parquet")

BULK = "runs", "outlines", "written", "parts", "kinds"


# Reads the record of a folder in format 1, which releases 0.1 and 0.2 wrote, as one in the present format.
#
# Nothing in the folder is changed. Keys that the earlier of those releases lack are worked out here, and nowhere else.


def from_version_1(record: dict[str, Any], folder: Path) -> dict[str, Any]:
    """``folder`` has the run's files. The record is changed in place."""
    record.setdefault("format", "parquet")
    text = _text_columns(record)
    if record.get("written") is None:
        record["written"] = dict.fromkeys(_files_of(list(text), folder))
    record["parts"] = {}
    for file in sorted(record["written"]):
        table, _, name = file.rpartition("/")
        if part := PART.fullmatch(name):
            record["parts"].setdefault(table, []).append([int(part[1])])
    record["kinds"] = {table: dict.fromkeys(columns, "string") for table, columns in text.items()}
    record.setdefault("report_is_sealed", False)
    _name_key_columns(record, folder)
    return record | {"format_version": FORMAT_VERSION}


def _path(record: dict[str, Any], label: str, name: str) -> str:
    return f"{label}/{record.get('names', {}).get(name, f'{name}.' + record['format'])}".lstrip("/")


def _text_columns(record: dict[str, Any]) -> dict[str, list[str]]:
    """Return those of each table, by its path."""
    text = {_path(record, "", SPREAD): KEYS} if record.get("replicates") else {}
    for label, run in record["runs"].items():
        stated = run.get("text", {})
        text |= {_path(record, label, name): stated.get(name, []) for name in (*run.get("counts", ()), *stated, "fit")}
    return text


def _files_of(tables: list[str], folder: Path) -> list[str]:
    """A record without checksums names only the tables. One that is missing is listed too, as missing."""
    files = []
    for table in tables:
        parts = (folder / table).iterdir() if (folder / table).is_dir() else ()
        files += [f"{table}/{part.name}" for part in parts if PART.fullmatch(part.name)] or [table]
    return sorted(files)


def _name_key_columns(record: dict[str, Any], folder: Path) -> None:
    """The finest zones are those of the control with most cells. PopulationSim's identifier is its first column."""
    notes = record.setdefault("notes", {})
    keys = notes.setdefault(KEY_COLUMNS, {})
    if "zone" not in keys and record["fit"]:
        keys["zone"] = max(record["fit"], key=lambda control: control["cells"])["level"]
    households = folder / _path(record, "", "households")
    if "populationsim" in notes and RENAMED not in notes and households.is_file():
        keys["household_id"] = read_csv(households, {}, (0, 0), None).column_names[0]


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
