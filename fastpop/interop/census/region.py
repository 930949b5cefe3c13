"""The zones that each census table covers, the expressions that name them, and the region that they make up."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fastpop.errors import SHOWN_LABELS, InputError
from fastpop.interop.census.downloads import Download, Downloads, read_columns, source_of
from fastpop.interop.census.pums import Pums
from fastpop.interop.census.recipes import TableRecipe
from fastpop.methods.synthesize.inputs.control import QUARTERS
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


# Settles the region: the zones that the finest tables cover, and their PUMAs.


COUNTY_DIGITS = 3  # after the state's two
CROSSWALK_PAGE = "census.gov/programs-surveys/geography/guidance/geo-areas/pumas.html"
VINTAGES = (
    "Tables from 2020 on have the tracts of 2020, and earlier ones those of 2010. "
    "PUMS from 2022 on has the PUMAs of 2020, and that of 2012 to 2021 those of 2010."
)


class CensusTable(NamedTuple):
    recipe: TableRecipe
    coverage: Coverage
    columns: dict[int, str]  # by line


def _in_counties(zones: list[set[str]], counties: Sequence[str], table: str) -> list[set[str]]:
    """A county's code has five digits, or its own three where only one state has such a county."""
    present = sorted({zone[:COUNTY_LENGTH] for some in zones for zone in some})
    chosen = set()
    for county in map(str.strip, counties):
        is_whole = len(county) > COUNTY_DIGITS
        code = county.zfill(COUNTY_LENGTH if is_whole else COUNTY_DIGITS)
        found = [each for each in present if each.endswith(code) and len(code) <= COUNTY_LENGTH]
        if len(found) != 1:
            problem = "is the code of several counties" if found else "is no county's code"
            listed = ", ".join((found or present)[:SHOWN_LABELS])
            raise InputError(f"{county!r} {problem} in {table}. Give the five digits of one, such as {listed}.")
        chosen.add(found[0])
    return [{zone for zone in some if zone[:COUNTY_LENGTH] in chosen} for some in zones]


class CensusRegion:
    def __init__(
        self, tables: list[CensusTable], downloads: Downloads, pums: Pums, regions: Regions, counties: Sequence[str]
    ) -> None:
        self.regions = regions
        sizing = [table.coverage for table in tables if table.recipe.unit != QUARTERS and not table.recipe.with_vacant]
        finest = next(
            (level for level in ("block_group", "tract") if any(coverage.level == level for coverage in sizing)), None
        )
        if finest is None:
            raise InputError(
                "\n".join([*downloads.left_out, ""])
                + "There is no table of households or persons by tract or block group that fastpop knows. "
                "Download B25009 and B01001 from data.census.gov, as ZIP."
            )
        self.levels = list(LENGTHS)[: list(LENGTHS).index(finest) + 1]
        states = {puma[:2] for pumas in pums.pumas.values() for puma in pumas}
        covering = [coverage for coverage in sizing if coverage.level == finest]
        in_states = [
            {zone for zone in coverage.zones if zone[:2] in states and zone[: LENGTHS["tract"]] not in regions.water}
            for coverage in covering
        ]
        if not any(in_states):
            raise InputError(f"The sample is of the state {', '.join(sorted(states))}, which {covering[0].name} lacks.")
        in_states = _in_counties(in_states, counties, covering[0].name) if counties else in_states
        self.crosswalk = self._choose_crosswalk(downloads, pums, [table.coverage for table in tables], in_states)
        by_table: dict[str, set[str]] = {}
        for table in tables:
            if table.coverage in covering:
                by_table.setdefault(table.recipe.table, set()).update(in_states[covering.index(table.coverage)])
        leaves = set.intersection(*by_table.values())
        if not leaves:
            raise InputError(f"{' and '.join(coverage.name for coverage in covering)} have no {finest} in common.")
        tracts = {leaf[: LENGTHS["tract"]] for leaf in leaves}
        pumas = {self.crosswalk.puma_of[tract] for tract in tracts}
        self.zones = {"PUMA": pumas, "tract": tracts, finest: leaves}
        years = [year for coverage in covering for part in coverage.parts if (year := part.year)]
        self.vintage_of_tables = max(years) // 10 * 10 if years else None
        self.puma_column = self._choose_puma_column(pums)
        self.spans_states = len({puma[:2] for puma in pumas}) > 1
        # The levels at which some zone lies only partly in the region.
        self.partial = set()
        if any(puma in pumas and tract not in tracts for tract, puma in self.crosswalk.puma_of.items()):
            self.partial.add("PUMA")
        if any(zone[: LENGTHS["tract"]] in tracts for zone in set.union(*in_states) - leaves):
            self.partial |= {"PUMA", "tract"}

    def _choose_crosswalk(
        self, downloads: Downloads, pums: Pums, tables: list[Coverage], finest: list[set[str]]
    ) -> TractsInPumas:
        if not downloads.crosswalks:
            raise InputError(f"There is no file of the tracts' PUMAs. Download it from {CROSSWALK_PAGE}.")
        counties = {zone[:COUNTY_LENGTH] for zones in finest for zone in zones}
        tracts = [
            (table, {tract for tract in table.at("tract") if tract[:COUNTY_LENGTH] in counties} - self.regions.water)
            for table in tables
            if table.level != "PUMA"
        ]
        every = set().union(*(its_tracts for _, its_tracts in tracts))
        sampled = set().union(*pums.pumas.values())
        vintages = set(map(pums.vintage, pums.puma_columns))
        crosswalk = min(
            (TractsInPumas(download, self.regions) for download in downloads.crosswalks),
            key=lambda candidate: (
                len(every - candidate.puma_of.keys()),
                len(sampled - set(candidate.puma_of.values())),
                candidate.vintage not in vintages,
            ),
        )
        for table, its_tracts in tracts:
            if unknown := sorted(its_tracts - crosswalk.puma_of.keys()):
                raise InputError(
                    f"The tracts are of different vintages: {crosswalk.download.name} lacks {len(unknown):,} of the "
                    f"{len(its_tracts):,} in {table.name}, such as {unknown[0]}. {VINTAGES}"
                )
        downloads.left_out += [
            f"{download.name}: the tables have the tracts of {crosswalk.download.name}."
            for download in downloads.crosswalks
            if download != crosswalk.download
        ]
        return crosswalk

    def _choose_puma_column(self, pums: Pums) -> str:
        listed = set(self.crosswalk.puma_of.values())

        def odd_ones(column: str) -> list[str]:
            return sorted((self.zones["PUMA"] - pums.pumas[column]) | (pums.pumas[column] - listed))

        states = {puma[:2] for puma in listed}
        column = min(
            pums.puma_columns,
            key=lambda candidate: (len(odd_ones(candidate)), pums.vintage(candidate) != self.crosswalk.vintage),
        )
        if odd := [puma for puma in odd_ones(column) if puma[:2] in states]:
            raise InputError(
                f"The PUMAs are of different vintages, or the sample is not whole: of {self.crosswalk.download.name} "
                f"and {pums.parts['households'][0].name}, only one has PUMA {odd[0][2:]} of state {odd[0][:2]}. "
                + VINTAGES
            )
        sampled, listed_as = pums.vintage(column), self.crosswalk.vintage or self.vintage_of_tables
        if sampled and listed_as and sampled != listed_as:
            raise InputError(
                f"The PUMAs are of different vintages: {pums.parts['households'][0].name} has those of {sampled}, and "
                f"{self.crosswalk.download.name} those of {listed_as}. Their codes agree, but not their areas. "
                f"{VINTAGES} If that file does give the PUMAs of {sampled}, put {sampled}_PUMA in its name."
            )
        return column

    def puma_code(self, geoid: str) -> str:
        """Return the expression of the level PUMA: with the state only if the region has several."""
        return geoid if self.spans_states else f"({geoid})[2:]"
