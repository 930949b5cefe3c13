"""The zones that a census table covers, and the expressions that name them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from fastpop.interop.census.downloads import Download, read_columns, source_of
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.parsing import as_name, names_in
from fastpop.tables.files.reading import is_parquet
from fastpop.tables.table import Table

# The length of a GEOID, by level, from coarse to fine.
LENGTHS = {"PUMA": 7, "tract": 11, "block_group": 12, "block": 15}
SUMMARY_LEVELS = {"795": "PUMA", "140": "tract", "150": "block_group", "100": "block", "750": "block"}
GEOID_START = 9  # in a GEO_ID, after the likes of 1500000US
COUNTY_LENGTH = 5  # of a GEOID: the state and the county
PLANNING_REGIONS = [f"09{code}" for code in range(110, 200, 10)]  # Connecticut's
OLD_COUNTIES = "090"  # how its earlier codes start, 09001 to 09015
WATER = "99"  # how the code of a tract without land starts
_API_COLUMNS = {
    "block": ["state", "county", "tract", "block"],
    "block_group": ["state", "county", "tract", "block group"],
    "tract": ["state", "county", "tract"],
    "PUMA": ["state", "public use microdata area"],
}
_API_WIDTHS = {"state": 2, "county": 3, "tract": 6, "block group": 1, "block": 4, "public use microdata area": 5}
# What the Bureau writes in place of a figure. A margin that is "controlled" is 0.
SYMBOLS: dict[str, Any] = {"missing": ["-", "N", "**", "***"], "relabel": {"*****": "0"}}
CODES: dict[str, Any] = {
    "missing": ["-222222222", "-333333333", "-666666666", "-888888888", "-999999999"],
    "relabel": {"-555555555": "0"},
}


@dataclass(frozen=True)
class Coverage:
    """The rows of one level in some files of one layout."""

    parts: list[Download]
    level: str
    zones: frozenset[str]  # GEOIDs
    geoid: str  # the expression that gives them
    only_level: str | None = None  # the condition that picks the level's rows, where the files have others
    empty: frozenset[str] = frozenset()  # the tables without a figure, as the API gives those not published so finely

    @property
    def key_columns(self) -> list[str]:
        return sorted(names_in(self.geoid))

    @property
    def name(self) -> str:
        return " and ".join(part.name for part in self.parts)

    def at(self, level: str) -> set[str]:
        return {zone[: LENGTHS[level]] for zone in self.zones}

    def source(self, derive: dict[str, str], where: str | None) -> dict[str, Any]:
        first = self.parts[0]
        source = source_of(self.parts) | layout_of(first)
        if not is_parquet(first.path) and any(map(first.margin_of, first.header)):
            source |= SYMBOLS if source["skip"] else CODES
        conditions = " and ".join(filter(None, [self.only_level, where]))
        return source | {"totals": [], "derive": derive} | ({"where": conditions} if conditions else {})


def layout_of(download: Download) -> dict[str, Any]:
    if is_parquet(download.path):
        return {}
    has_labels = any("!!" in cell or cell in ("id", "Geography") for cell in download.second_row)
    return {"header": 1, "skip": int(has_labels), "notes": 0}


def coverages(download: Download) -> list[Coverage]:
    """Return what a file has at each level that nests in PUMAs."""
    firsts = {name: columns[min(columns)] for name, columns in download.estimates().items()}

    def read(keys: list[str], geoid: str) -> Table:
        return read_columns([download], [*keys, *firsts.values()], derive={"geoid": geoid}, **layout_of(download))

    def coverage(table: Table, level: str, geoid: str, condition: str | None) -> Coverage:
        rows = table.frame[Evaluator(table).matches(condition or "True", download.name)[0]]
        figures = {name: rows[column].dropna().astype(str) for name, column in firsts.items()}
        empty = {
            name
            for name, figure in figures.items()
            if figure.isin(["null", *SYMBOLS["missing"], *CODES["missing"]]).all()
        }
        return Coverage([download], level, frozenset(rows["geoid"].dropna()), geoid, condition, frozenset(empty))

    if column := download.find("GEO_ID"):
        geoid = f"{column}[{GEOID_START}:]"
        table = read([column], geoid)
        prefixes = table.column(column).dropna().str[:GEOID_START].unique().tolist()
        return [
            coverage(
                table,
                SUMMARY_LEVELS[prefix[:3]],
                geoid,
                f"{column}.startswith({prefix!r})" if len(prefixes) > 1 else None,
            )
            for prefix in prefixes
            if prefix[:3] in SUMMARY_LEVELS and prefix.endswith("00US")
        ]
    for level, names in _API_COLUMNS.items():
        if all(map(download.find, names)):
            geoid = " + ".join(f"zfill({as_name(name)}, {_API_WIDTHS[name]})" for name in names)
            return [coverage(read(names, geoid), level, geoid, None)]
    return []


def cut_to(column: str, present: set[str], wanted: set[str]) -> str | None:
    """Return the shortest condition that keeps the wanted GEOIDs among those present, if any must go."""
    if present <= wanted:
        return None
    for length in (COUNTY_LENGTH, LENGTHS["tract"]):
        starts = {zone[:length] for zone in wanted}
        if {zone for zone in present if zone[:length] in starts} <= wanted:
            return f"{column}[:{length}] in {sorted(starts)}"
    return f"{column} in {sorted(wanted)}"


class Regions:
    """Since 2022 the survey gives Connecticut's tracts under planning regions, and not under its old counties.

    A tract kept its own six digits, which are unique in the state. Tracts of water are not, and are left out. So
    the GEOIDs of the relationship file, and of any earlier table, are rewritten as the later tables have them.
    """

    def __init__(self, tables: Iterable[Coverage]) -> None:
        tracts = {tract for table in tables if table.level != "PUMA" for tract in table.at("tract")}
        self.tracts_of: dict[str, list[str]] = {}
        self.water = {
            tract
            for tract in tracts
            if tract[:COUNTY_LENGTH] in PLANNING_REGIONS and tract[COUNTY_LENGTH:].startswith(WATER)
        }
        for tract in sorted(geoid for geoid in tracts - self.water if geoid[:COUNTY_LENGTH] in PLANNING_REGIONS):
            self.tracts_of.setdefault(tract[:COUNTY_LENGTH], []).append(tract[COUNTY_LENGTH:])
        self._region_of = {code: region for region, codes in self.tracts_of.items() for code in codes}

    def expression(self, geoid: str) -> str:
        if not self.tracts_of:
            return geoid
        code = f"({geoid})[{COUNTY_LENGTH}:{LENGTHS['tract']}]"
        choices = "".join(f"{region!r} if {code} in {codes} else " for region, codes in self.tracts_of.items())
        county = f"({geoid})[:{COUNTY_LENGTH}]"
        region = f"({choices}{county}) if {county}.startswith({OLD_COUNTIES!r}) else {county}"
        return f"({region}) + ({geoid})[{COUNTY_LENGTH}:]"

    def restated(self, table: Coverage) -> Coverage:
        if (
            not self.tracts_of
            or table.level == "PUMA"
            or not any(zone.startswith(OLD_COUNTIES) for zone in table.zones)
        ):
            return table

        return replace(table, zones=frozenset(map(self.moved, table.zones)), geoid=self.expression(table.geoid))

    def moved(self, zone: str) -> str:
        region = self._region_of.get(zone[COUNTY_LENGTH : LENGTHS["tract"]])
        return region + zone[COUNTY_LENGTH:] if region and zone.startswith(OLD_COUNTIES) else zone


class TractsInPumas:
    """The PUMA of each tract."""

    def __init__(self, download: Download, regions: Regions) -> None:
        self.download = download
        named = re.search(r"(20[012]0)_PUMA", download.name, re.IGNORECASE)
        self.vintage = int(named[1]) if named else None  # of its PUMAs, if it has kept the Bureau's name
        self.derived = {
            "tract": regions.expression("zfill(STATEFP, 2) + zfill(COUNTYFP, 3) + zfill(TRACTCE, 6)"),
            "PUMA": "zfill(STATEFP, 2) + zfill(PUMA5CE, 5)",
        }
        table = read_columns([download], ["STATEFP", "COUNTYFP", "TRACTCE", "PUMA5CE"], derive=self.derived)
        self.puma_of: dict[str, str] = dict(
            zip(table.column("tract").tolist(), table.column("PUMA").tolist(), strict=True)
        )
