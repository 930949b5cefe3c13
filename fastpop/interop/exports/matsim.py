"""MATSim's population (``population_v6.dtd``) and households (``households_v1.0.xsd``).

The XML is joined from whole columns of escaped text. A tree builder would take a Python call for each element.
"""

import gzip
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Floats, offsets
from fastpop.errors import Findings, InputError, nearest
from fastpop.interop.exports.anchors import Anchors
from fastpop.interop.exports.days import Days, PlanOptions
from fastpop.interop.exports.destination import exporting
from fastpop.output.formats import as_well_known_text, flattened
from fastpop.population.roster import Chunk, Roster
from fastpop.tables.columns import is_text, joined
from fastpop.tables.labels.encoding import recode
from fastpop.threads import in_order

FILES = "population.xml.gz", "households.xml.gz"
DEFINITIONS = "http://www.matsim.org/files/dtd"
COMPRESSION = 1  # XML shrinks to a twentieth even so, in a third of the time of the default
DECLARATION = '<?xml version="1.0" encoding="utf-8"?>\n'
POPULATION = f'<!DOCTYPE population SYSTEM "{DEFINITIONS}/population_v6.dtd">\n<population>\n'
HOUSEHOLDS = (
    f'<households xmlns="{DEFINITIONS}" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" '
    f'xsi:schemaLocation="{DEFINITIONS} {DEFINITIONS}/households_v1.0.xsd">\n'
)
# A parser would turn the last three into plain spaces or line ends.
ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
FORBIDDEN = r"[\x00-\x08\x0b\x0c\x0e-\x1f\x{fffe}\x{ffff}]"  # in XML 1.0, even when escaped
NEEDS_CARE = r'[&<>"\x00-\x1f\x{fffe}\x{ffff}]'
# The attributes of a person that MATSim's PersonUtils casts to a class, and so fails on in any other.
CAST_TO = {
    "age": pa.int32(),
    "carAvail": pa.string(),
    "employed": pa.bool_(),
    "hasLicense": pa.string(),
    "income": pa.float64(),
    "marginalUtilityOfMoney": pa.float64(),
    "sex": pa.string(),
    "subpopulation": pa.string(),
}
Text: TypeAlias = pa.Array  # of large strings, without nulls


def export_matsim(
    anchors: Anchors, folder: Path, home: Sequence[str], crs: str | None, plans: PlanOptions | None, findings: Findings
) -> list[Path]:
    source = anchors.source
    if len(home) != 2:
        raise InputError(f'home must name two columns, such as ["x", "y"], not {list(home)}.')
    located = next((unit for unit in source.columns if all(source.find(unit, axis) for axis in home)), None)
    if located is None:
        unit, names = next(iter(source.columns.items()))
        lacking = next(axis for axis in home if not source.find(unit, axis))
        raise InputError(
            f"The {unit} have no column {lacking!r} for their homes. {nearest(lacking, names)} "
            "Name the coordinates with --home X Y, or give the households some with place."
        )
    if "persons" not in source.columns:
        findings.warn(f"There are no persons, so {FILES[0]} is empty", "The households have the coordinates.")
    axes = [str(source.find(located, axis)) for axis in home]
    uncastable = {name for unit in source.columns for name in CAST_TO if not _can_cast(source, unit, name, findings)}
    crs = crs or (source.crs if [axis.lower() for axis in home] == ["x", "y"] else None)
    days = None if plans is None else Days(plans, anchors, axes, crs, findings)
    writer = partial(_Writer, source, located, axes, uncastable, days)

    def blocks(chunk: Chunk, found: Findings) -> tuple[bytes, bytes, Counter[str]]:
        of_chunk = writer(found)
        persons = _block(of_chunk.persons(chunk) if len(chunk.persons) else "")
        return persons, _block(of_chunk.households(chunk) if len(chunk.households) else ""), of_chunk.counts

    counts: Counter[str] = Counter()
    with (
        exporting(folder, FILES) as drafts,
        (drafts / FILES[0]).open("wb") as population,
        (drafts / FILES[1]).open("wb") as households,
    ):
        population.write(_block(f"{DECLARATION}{POPULATION}"))
        if crs:
            described = pa.table({"coordinateReferenceSystem": [str(crs)]})
            population.write(_block(writer(findings).attributes(described, [])))
        households.write(_block(f"{DECLARATION}{HOUSEHOLDS}"))
        for of_persons, of_households, of_chunk in in_order(blocks, source.chunks(source.columns), findings):
            population.write(of_persons)
            households.write(of_households)
            counts += of_chunk
        if days is not None:
            days.warn(counts, findings)
        population.write(_block("</population>\n"))
        households.write(_block("</households>\n"))
    if homeless := counts["homeless"]:
        findings.warn(f"{homeless:,} persons have no coordinates, and so no plan", "Place their households.")
    return [folder / name for name in FILES]


def _block(text: Text | str) -> bytes:
    """A gzip file may have any number of members, so they are compressed side by side. None has a time."""
    if isinstance(text, str):
        return gzip.compress(text.encode(), COMPRESSION, mtime=0)
    _, starts, content = text.buffers()
    first, end = np.frombuffer(starts, np.int64)[[text.offset, text.offset + len(text)]].tolist()
    return gzip.compress(memoryview(content)[first:end], COMPRESSION, mtime=0)


def _join(*pieces: str | pa.Array) -> Text:
    """Join row by row. A row in which any piece is missing is empty."""
    typed = [pa.scalar(piece, pa.large_string()) if isinstance(piece, str) else piece for piece in (*pieces, "")]
    return pc.binary_join_element_wise(*typed).fill_null("")


def _time(name: str, seconds: Floats) -> Text:
    """Return an attribute such as 25:30:00, or nothing for NaN."""
    distinct, position = np.unique(np.nan_to_num(seconds, nan=-1).astype(np.int64), return_inverse=True)
    texts = [f' {name}="{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}"' * (s >= 0) for s in distinct.tolist()]
    return pa.array(texts, pa.large_string()).take(position)


def _plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    column = joined(flattened(pa.table([column], ["values"]))[0])
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _java_class(kind: pa.DataType) -> str:
    if pa.types.is_boolean(kind):
        return "Boolean"
    if pa.types.is_floating(kind):
        return "Double"
    if pa.types.is_integer(kind) and kind != pa.uint64():
        return "Long" if kind.bit_width > 32 or kind == pa.uint32() else "Integer"
    return "String"


def _as_cast(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """Raise ``ArrowException`` if the values mean nothing in that type. An age in fractions is in completed years."""
    if kind == pa.bool_():
        words = pc.utf8_lower(values.cast(pa.string()))
        return pc.replace_substring_regex(pc.replace_substring_regex(words, "^yes$", "1"), "^no$", "0").cast(kind)
    if kind == pa.string():
        return values.cast(kind)
    numbers = values.cast(pa.float64(), safe=False)
    return numbers if kind == pa.float64() else pc.floor(pc.if_else(pc.is_nan(numbers), None, numbers)).cast(kind)


def _can_cast(source: Roster, unit: str, name: str, findings: Findings) -> bool:
    """Settled before any is written, so that an attribute has one name and class throughout."""
    try:
        for column in source.column(unit, name) if name in source.columns[unit] else ():
            _as_cast(_plain(column), CAST_TO[name])
    except pa.ArrowException as error:
        findings.warn(
            f"MATSim takes {name} for a java.lang.{_java_class(CAST_TO[name])}, which the column is not ({error}), "
            f"so it is written as source_{name}",
            f"Derive a column {name} of that kind.",
        )
        return False
    return True


@dataclass
class _Writer:
    """Makes the XML of one chunk."""

    source: Roster
    located: str  # the table that has the coordinates
    axes: list[str]
    uncastable: set[str]
    days: Days | None
    findings: Findings
    counts: Counter[str] = field(default_factory=Counter)  # for the warnings

    def text(self, column: pa.Array | pa.ChunkedArray, name: str) -> pa.Array:
        values = _plain(column)
        text = values.cast(pa.large_string())
        if pa.types.is_floating(values.type):  # as Java spells them
            return pc.if_else(pc.is_nan(values), None, pc.replace_substring(text, "inf", "Infinity"))
        if not is_text(values) or not pc.any(pc.match_substring_regex(text, NEEDS_CARE)).as_py():
            return text
        if pc.any(pc.match_substring_regex(text, FORBIDDEN)).as_py():
            self.findings.warn(f"{name!r} has control characters, which XML cannot hold. They are written as U+FFFD")
            text = pc.replace_substring_regex(text, FORBIDDEN, "\ufffd")
        for sign, escape in ESCAPES.items():
            text = pc.replace_substring(text, sign, escape)
        return text

    def attributes(self, table: pa.Table, left_out: list[str | None]) -> Text:
        """A missing value is no attribute."""
        lines = [pa.repeat(pa.scalar("", pa.large_string()), len(table))]
        table = as_well_known_text(table, self.source.geometries)
        for name in table.column_names:
            if name not in left_out:
                values = _plain(table[name])
                if name in self.uncastable:
                    name = f"source_{name}"
                elif name in CAST_TO:
                    values = _as_cast(values, CAST_TO[name])
                opening = f'name="{self.text(pa.array([name]), name)[0].as_py()}"'
                opening += f' class="java.lang.{_java_class(values.type)}"'
                lines.append(_join(f"\t\t\t<attribute {opening}>", self.text(values, name), "</attribute>\n"))
        return _join("\t\t<attributes>\n", *lines, "\t\t</attributes>\n")

    def _coordinate(self, chunk: Chunk, axis: str) -> pa.Array:
        table = chunk.households if self.located == "households" else chunk.persons
        if not len(table):
            return pa.nulls(len(chunk.persons), pa.float64())
        try:
            values = _plain(table[axis]).cast(pa.float64(), safe=False)
        except pa.ArrowException as error:
            raise InputError(f"The column {axis!r} must hold coordinates ({error}).") from None
        values = pc.if_else(pc.is_finite(values), values, None)
        return values.take(chunk.household_of) if self.located == "households" else values

    def _day(self, chunk: Chunk, days: Days, homes: Floats) -> Text:
        starts, of_diary, points, counts = days.stops(chunk.persons, joined(chunk.person_ids), homes)
        self.counts += counts
        diaries = days.diaries
        rows = pa.array(of_diary, mask=of_diary < 0)
        leaves = np.append(diaries.departures, np.nan)[of_diary]
        onward = np.where(np.isnan(leaves), -1, of_diary + 1)
        modes = recode(onward, diaries.mode_of)
        purposes = self.text(diaries.purposes.text, "purpose").take(pa.array(diaries.purpose_of).take(rows))
        x, y = (self.text(pa.array(values), "coordinate") for values in points.T)
        activities = _join('\t\t\t<activity type="', purposes.fill_null("home"), '" x="', x, '" y="', y, '"')
        legs = _join(
            '\t\t\t<leg mode="',
            self.text(diaries.modes.text, "mode").take(pa.array(modes, mask=modes < 0)),
            '"',
            _time("dep_time", leaves),
            _time("trav_time", np.append(diaries.arrivals, np.nan)[onward] - leaves),
            "/>\n",
        )
        lines = _join(activities, _time("end_time", leaves), "/>\n", legs)
        by_person = pa.LargeListArray.from_arrays(starts, lines, mask=pa.array(np.diff(starts) == 0))
        return pc.binary_join(by_person, pa.scalar("", pa.large_string()))

    def persons(self, chunk: Chunk) -> Text:
        """Each has one plan. Without diaries, it is to be at home."""
        home = [self._coordinate(chunk, axis) for axis in self.axes]
        self.counts["homeless"] += pc.sum(pc.or_(*(axis.is_null() for axis in home))).as_py()
        if self.days is None:
            x, y = map(self.text, home, self.axes)
            day = ['\t\t\t<activity type="home" x="', x, '" y="', y, '"/>\n']
        else:
            day = [self._day(chunk, self.days, np.column_stack([axis.to_numpy(zero_copy_only=False) for axis in home]))]
        plan = _join('\t\t<plan selected="yes">\n', *day, "\t\t</plan>\n")
        attributes = self.attributes(chunk.persons, [self.source.person_id])
        return _join(
            '\t<person id="', self.text(chunk.person_ids, "person_id"), '">\n', attributes, plan, "\t</person>\n"
        )

    def households(self, chunk: Chunk) -> Text:
        key = self.source.household_ids["households"]
        sizes = np.bincount(chunk.household_of, minlength=len(chunk.households))
        lines = _join('\t\t\t<personId refId="', self.text(chunk.person_ids, "person_id"), '"/>\n')
        by_household = pa.LargeListArray.from_arrays(offsets(sizes), lines, mask=pa.array(sizes == 0))
        members = _join(
            "\t\t<members>\n", pc.binary_join(by_household, pa.scalar("", pa.large_string())), "\t\t</members>\n"
        )
        ids = self.text(chunk.households[key], "household_id")
        return _join(
            '\t<household id="', ids, '">\n', members, self.attributes(chunk.households, [key]), "\t</household>\n"
        )
