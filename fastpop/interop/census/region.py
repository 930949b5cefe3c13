"""Settles the region: the zones that the finest tables cover, and their PUMAs."""

from collections.abc import Sequence
from typing import NamedTuple

from fastpop.errors import SHOWN_LABELS, InputError
from fastpop.interop.census.downloads import Downloads
from fastpop.interop.census.pums import Pums
from fastpop.interop.census.recipes import TableRecipe
from fastpop.interop.census.zones import COUNTY_LENGTH, LENGTHS, Coverage, Regions, TractsInPumas
from fastpop.methods.synthesize.inputs.control import QUARTERS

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
