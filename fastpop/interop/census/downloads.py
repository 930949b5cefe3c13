"""Recognises the files of a folder by their headers."""

import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet

from fastpop.errors import InputError
from fastpop.output.folder import RECORD
from fastpop.tables.files.containers import DOCUMENTS, files_of, is_workbook, table_members, unpacked
from fastpop.tables.files.delimited import first_rows
from fastpop.tables.files.options import File, Wanted
from fastpop.tables.files.reading import is_parquet
from fastpop.tables.inputs import Inputs
from fastpop.tables.table import Table

HEADER_BYTES = 1 << 18  # holds the two header rows of the widest census table
# The columns of data.census.gov and the API, of the summary files, and of the decennial census.
_ESTIMATE = re.compile(r"(?P<table>[A-Z]+\d+[A-Z]*)_(?:(?P<line>\d{3})[EN]|E(?P<summary_line>\d{3}))")
_MARGIN = re.compile(r"[A-Z]+\d+[A-Z]*_\d{3}M")
_NHGIS_CODES = re.compile(r"Source code:\s*(\w+)\s+NHGIS code:\s*(\w+)")
RESTATED = ".fastpop.parquet"  # how the name of a table ends that init wrote
_CROSSWALK = {"STATEFP", "COUNTYFP", "TRACTCE", "PUMA5CE"}
_COMMUTES = {"W_GEOCODE", "H_GEOCODE", "S000"}
_BLOCK_POINTS = {"BLKLONDD", "BLKLATDD"}
BLOCK_COLUMNS = "tabblk2020", "tabblk2010"  # of LODES 8 and 7
DWELLING_COLUMNS = "H1_002N", "H001002", "H1_001N", "H001001"  # those that are occupied, or else all; of 2020 and 2010
_METADATA = ({"GEO_ID", "ID"}, {"COLUMN NAME", "LABEL"})


class Download(NamedTuple):
    path: Path
    member: str | None
    header: list[str]
    second_row: list[str]
    origin: str | None = None  # the downloads that it restates

    @property
    def year(self) -> int | None:
        """That of a table which has kept the name that data.census.gov gave it."""
        found = re.search(r"(?:ACSDT\dY|DECENNIAL[A-Z]+)(20\d\d)", self.name)
        return int(found[1]) if found else None

    @property
    def name(self) -> str:
        if self.origin is not None:
            return self.origin
        return self.path.name if self.member is None else f"{self.member} in {self.path.name}"

    def find(self, *names: str) -> str | None:
        """Return the first of the names that the file has, as the file spells it."""
        spelt = {column.upper(): column for column in self.header}
        return next((spelt[name.upper()] for name in names if name.upper() in spelt), None)

    def estimates(self) -> dict[str, dict[int, str]]:
        """Return, for each census table in the file, the column of each line."""
        tables: dict[str, dict[int, str]] = {}
        for column in self.header:
            if match := _ESTIMATE.fullmatch(column):
                tables.setdefault(match["table"], {})[int(match["line"] or match["summary_line"])] = column
        return tables

    def margin_of(self, estimate: str) -> str | None:
        is_estimate = _ESTIMATE.fullmatch(estimate) and not estimate.endswith("N")
        return self.find(re.sub(r"E(\d{3})?$", r"M\1", estimate)) if is_estimate else None


def source_of(parts: Sequence[Download]) -> dict[str, Any]:
    """Return the keys that read these files as one table."""
    paths = list(dict.fromkeys(str(part.path) for part in parts))
    members = [part.member for part in parts if part.member is not None]
    if members and len(paths) > 1:
        raise InputError(
            f"{' and '.join(part.name for part in parts)} are parts of one table, in several archives. Unpack them."
        )
    source: dict[str, Any] = {"file": paths if len(paths) > 1 else paths[0]}
    return source | ({"member": members if len(members) > 1 else members[0]} if members else {})


def read_columns(parts: Sequence[Download], columns: Sequence[str], **options: Any) -> Table:
    """They stay as they are typed, unless ``text`` lists those that do."""
    source = source_of(parts) | {"keep": list(columns)} | options
    return Inputs().load(source, parts[0].name, Wanted(options.get("text", columns)))


@dataclass
class Downloads:
    households: list[Download] = field(default_factory=list)
    persons: list[Download] = field(default_factory=list)
    crosswalks: list[Download] = field(default_factory=list)
    tables: list[Download] = field(default_factory=list)
    other_shapes: list[Download] = field(default_factory=list)  # tables of tidycensus and NHGIS
    commutes: list[Download] = field(default_factory=list)  # the origins and destinations of LODES
    blocks: list[Download] = field(default_factory=list)  # its crosswalks
    dwellings: list[Download] = field(default_factory=list)  # the census's table H1
    codebook: dict[str, str] = field(default_factory=dict)  # the Bureau's table for each code of NHGIS
    restated: list[Path] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # each with the reason

    def add(self, download: Download) -> None:
        names = {name.upper() for name in download.header}
        if {"SERIALNO", "WGTP"} <= names and "SPORDER" not in names:
            self.households.append(download)
        elif {"SERIALNO", "PWGTP"} <= names:
            self.persons.append(download)
        elif names >= _CROSSWALK:
            self.crosswalks.append(download)
        elif names >= _COMMUTES:
            self.commutes.append(download)
        elif download.find(*BLOCK_COLUMNS) and names >= _BLOCK_POINTS:
            self.blocks.append(download)
        elif "C000" in names and download.find("h_geocode", "w_geocode"):
            self.left_out.append(f"{download.name}: of LODES, the origin-destination files say all that is needed.")
        elif download.find(*DWELLING_COLUMNS) and download.find("GEO_ID", "block"):
            self.dwellings.append(download)
            self.tables += [download] if download.estimates().keys() - {"H1"} else []
        elif "GISJOIN" in names or _is_from_tidycensus(download):
            self.other_shapes.append(download)
        elif download.estimates() or any(map(_MARGIN.fullmatch, download.header)):
            self.tables.append(download)
        elif "LABEL (GROUPING)" in names:
            self.left_out.append(f"{download.name}: it is the table as shown on screen. Download it as ZIP instead.")
        elif names not in _METADATA:
            self.left_out.append(f"{download.name}: it is no census file that fastpop knows.")


def _is_from_tidycensus(download: Download) -> bool:
    is_long = download.find("variable") and download.find("estimate", "value")
    is_wide = download.estimates() and not download.find("GEO_ID", "state")
    return bool(download.find("GEOID") and (is_long or is_wide))


def scan(folder: Path) -> Downloads:
    found = Downloads()
    for path in files_of(folder):
        if path.name.lower().endswith((".toml", RESTATED, *DOCUMENTS)) or any(
            (parent / RECORD).exists() for parent in _between(folder, path)
        ):
            continue
        try:
            for download in _open(path, found.codebook):
                found.add(download)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error, pa.ArrowException) as error:
            found.left_out.append(f"{path.name}: it cannot be read ({error}). Download it again.")
    return found


def _between(folder: Path, path: Path) -> list[Path]:
    """Return the folders within ``folder`` that hold a file. One of them may be a run's output."""
    return [parent for parent in path.parents if folder in parent.parents]


def _open(path: Path, codebook: dict[str, str]) -> Iterator[Download]:
    """A codebook of NHGIS is no table, and adds to ``codebook``."""
    if is_parquet(path):
        yield Download(path, None, pyarrow.parquet.read_schema(path).names, [])
        return
    if is_workbook(path):
        yield Download(path, None, [], [])
        return
    members: list[Any] = []
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            members = table_members(archive)
    for member in members if len(members) > 1 else [None]:
        with unpacked(path, File(str(path), member=member)) as stream:
            start = stream.read(HEADER_BYTES)
            if b"NHGIS code:" in start:
                text = (start + stream.read()).decode(errors="replace")
                codebook |= {code: source for source, code in _NHGIS_CODES.findall(text)}
            else:
                yield Download(path, member, *first_rows(start, File(str(path))))
