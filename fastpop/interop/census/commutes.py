"""The projects for homes and workplaces, from the LODES files of the Bureau's Center for Economic Studies.

A state's *main* file has the jobs there of those who live there too. Its *auxiliary* file has the jobs there of those
who live in other states. So residents' commutes stand in their state's main file, and in every other's auxiliary.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Ints
from fastpop.errors import InputError
from fastpop.interop.census.downloads import (
    BLOCK_COLUMNS,
    DWELLING_COLUMNS,
    RESTATED,
    Download,
    Downloads,
    read_columns,
    source_of,
)
from fastpop.interop.census.planning import Commented, Section
from fastpop.interop.census.pums import Pums
from fastpop.interop.census.region import LENGTHS, CensusRegion, coverages, cut_to, layout_of
from fastpop.project.projects import read_toml

LODES_PAGE = "lehd.ces.census.gov/data/lodes"
STATES = Path(__file__).with_name("states.toml")
FILE_NAME = re.compile(r"JT0(?P<jobs>\d)_(?P<year>\d{4})", re.IGNORECASE)
AT_HOME = 11  # the sample's mode of those who do not commute
# Kilometres an hour in a straight line, by the sample's mode. Only their ratios count.
SPEED = "4 if JWTRNS == 10 else 13 if JWTRNS == 9 else 35"
MOST_UNKNOWN = 0.01  # of the region's commuters, whose blocks the crosswalks may lack
NOTABLE_SHARE = 0.01  # of the region's jobs. A state that sends so many workers is likely to get some back
VINTAGES = "LODES 8 has the blocks of 2020, for tables from 2020 on. LODES 7 has those of 2010, for earlier tables."


@dataclass
class FurtherProjects:
    projects: dict[str, Section] = field(default_factory=dict)  # by file name, in their order
    used: list[str] = field(default_factory=list)
    to_download: list[str] = field(default_factory=list)


class Commutes(NamedTuple):
    """One file's rows. A block is its GEOID as a number."""

    download: Download
    homes: Ints
    works: Ints
    counts: Ints

    @classmethod
    def read(cls, download: Download, region: Ints) -> "Commutes":
        """Keep those that start or end in the ``region``'s tracts."""
        columns = [str(download.find(name)) for name in ("h_geocode", "w_geocode", "S000")]
        table = read_columns([download], columns, text=[])
        homes, works, counts = (table.counts(name).astype(np.int64) for name in columns)
        kept = np.isin(_within(homes, "tract"), region) | np.isin(_within(works, "tract"), region)
        return cls(download, homes[kept], works[kept], counts[kept])

    @property
    def kind(self) -> tuple[int, bool]:
        """The state of its jobs, and whether it is the main file."""
        state = int(_state(self.works[0]))
        return state, bool(_state(self.homes[0]) == state)

    @property
    def preference(self) -> tuple[int, int]:
        """The latest year is best, and then all jobs, before primary jobs and the narrower kinds."""
        named = FILE_NAME.search(self.download.name)
        return (int(named["year"]), -int(named["jobs"])) if named else (0, 0)


def _within(blocks: Any, level: str) -> Any:
    return blocks // 10 ** (LENGTHS["block"] - LENGTHS[level])


def _state(blocks: Any) -> Any:
    return blocks // 10 ** (LENGTHS["block"] - 2)


def further_projects(downloads: Downloads, region: CensusRegion, pums: Pums, project: Path) -> FurtherProjects:
    """The table of blocks is written beside the ``project``, and listed among the restated ones."""
    further = FurtherProjects()
    states = {int(tract[:2]) for tract in region.zones["tract"]}
    crosswalks = _crosswalks(downloads, region)
    if not states <= crosswalks.keys():
        if states <= _states().keys():
            files = _file_names(states - crosswalks.keys(), "xwalk") + _file_names(states, "od_main")
            further.to_download.append(f"For homes and workplaces: {' and '.join(files)}, from {LODES_PAGE}")
        unused = [*downloads.commutes, *downloads.blocks, *downloads.dwellings]
        downloads.left_out += [f"{each.name}: it needs the region's blocks, from LODES's crosswalk." for each in unused]
        return further
    blocks = _blocks([crosswalks[state] for state in sorted(states)], region)
    tracts = np.unique(_within(blocks.index.to_numpy(), "tract"))
    every = [commutes for each in downloads.commutes if len((commutes := Commutes.read(each, tracts)).counts)]
    chosen = _one_of_each_kind(every, downloads)
    outgoing = [each for each in chosen if np.isin(_within(each.homes, "tract"), tracts).any()]
    workers = _resident_workers(outgoing, blocks, crosswalks)
    weight, said = _weights(downloads, workers, blocks)

    table = project.with_name(f"{project.stem}-blocks{RESTATED}")
    is_empty = weight.groupby(blocks[region.levels[-1]]).transform("sum") == 0
    blocks.assign(weight=weight.mask(is_empty, 1)).to_parquet(table, index=False)
    downloads.restated.append(table)
    homes = f"{project.stem}-homes.toml"
    keys = {"method": "place", "seed": 1, "households": project.name, "zone": region.levels[-1], "location": "block"}
    keys |= {"weight": "weight", "carry": ["lon", "lat"], "buildings": {"file": str(table)}}
    further.projects[homes] = f"Gives each household a block, {said}.", keys
    further.used.append(
        f"Homes: the blocks of {' and '.join(crosswalks[state].name for state in sorted(states))}, {said}"
    )

    further.to_download += _still_needed(chosen, outgoing, crosswalks, states, tracts)
    with_flows = {each.kind[0] for each in outgoing if each.kind[1]}
    if pums.lacking("ESR"):
        further.to_download.append("For workplaces: PUMS files with ESR, JWTRNS and JWMNP")
    elif states <= with_flows:
        names = " and ".join(each.download.name for each in outgoing)
        keys = _work(homes, outgoing, crosswalks, region, pums)
        further.projects[f"{project.stem}-work.toml"] = f"Gives each commuter a workplace, by {names}.", keys
        further.used.append(f"Workplaces: {names}")
        if lacking := sorted(pums.lacking("JWTRNS + JWMNP")):
            further.to_download.append(
                f"For work at home, and commutes of the right length: PUMS with {' and '.join(lacking)}"
            )
    return further


def _crosswalks(downloads: Downloads, region: CensusRegion) -> dict[int, Download]:
    """Return each state's. Where the folder has both vintages, that of the tables is taken."""
    vintage = region.vintage_of_tables or region.crosswalk.vintage
    found: dict[int, Download] = {}
    for download in sorted(downloads.blocks, key=lambda each: _vintage(each) != vintage):
        column = str(download.find(*BLOCK_COLUMNS))
        block = download.second_row[download.header.index(column)] if download.second_row else None
        state = int(_state(int(block or read_columns([download], [column]).column(column).iloc[0])))
        if state in found:
            downloads.left_out.append(f"{download.name}: {found[state].name} has that state's blocks too.")
        found.setdefault(state, download)
    if len(vintages := {_vintage(each): each.name for each in found.values()}) > 1:
        raise InputError(f"The blocks are of different vintages: {' and '.join(vintages.values())}. {VINTAGES}")
    if region.vintage_of_tables and vintages and region.vintage_of_tables not in vintages:
        ((year, name),) = vintages.items()
        raise InputError(
            f"The blocks are of another vintage than the tables: {name} has those of {year}, and the tables have the "
            f"zones of {region.vintage_of_tables}. {VINTAGES}"
        )
    return found


def _vintage(crosswalk: Download) -> int:
    return int(str(crosswalk.find(*BLOCK_COLUMNS))[-4:])


def _renaming(crosswalk: Download, block: str) -> dict[str, str]:
    columns = crosswalk.find(*BLOCK_COLUMNS), crosswalk.find("blklondd"), crosswalk.find("blklatdd")
    return dict(zip(map(str, columns), (block, "lon", "lat"), strict=True))


def _blocks(crosswalks: list[Download], region: CensusRegion) -> pd.DataFrame:
    """Return the region's, by their numbers, with their finest zone and their coordinates."""
    finest = region.levels[-1]
    frames = []
    for crosswalk in crosswalks:
        block, lon, lat = _renaming(crosswalk, "block")
        table = read_columns([crosswalk], [block, lon, lat])
        geoids = table.column(block).astype(str).str.zfill(LENGTHS["block"])
        zones = geoids.str[: LENGTHS[finest]].astype("category").map(region.regions.moved).astype(str)
        frame = pd.DataFrame({"block": geoids, finest: zones, "lon": table.numbers(lon), "lat": table.numbers(lat)})
        frames.append(frame[zones.isin(region.zones[finest])])
    blocks = pd.concat(frames)
    if lacking := sorted(region.zones[finest] - set(blocks[finest])):
        raise InputError(
            f"The blocks are of another vintage than the tables: {' and '.join(each.name for each in crosswalks)} "
            f"lacks {len(lacking):,} of the region's zones, such as {lacking[0]}. {VINTAGES}"
        )
    return blocks.set_axis(blocks["block"].astype(np.int64).to_numpy())


def _one_of_each_kind(every: list[Commutes], downloads: Downloads) -> list[Commutes]:
    chosen: dict[tuple[int, bool], Commutes] = {}
    for commutes in sorted(every, key=lambda each: each.preference, reverse=True):
        if (first := chosen.setdefault(commutes.kind, commutes)) is not commutes:
            downloads.left_out.append(f"{commutes.download.name}: {first.download.name} has those commutes too.")
    read = [each.download for each in every]
    downloads.left_out += [
        f"{each.name}: it has nobody of the region." for each in downloads.commutes if each not in read
    ]
    return sorted(chosen.values(), key=lambda each: (not each.kind[1], each.kind))


def _resident_workers(outgoing: list[Commutes], blocks: pd.DataFrame, crosswalks: dict[int, Download]) -> pd.Series:
    """By block. The blocks of a tract that lies only partly in the region are not known, and so are not judged."""
    workers = pd.Series(0.0, blocks.index)
    groups = np.unique(_within(blocks.index.to_numpy(), "block_group"))
    for commutes in outgoing:
        is_resident = np.isin(_within(commutes.homes, "block_group"), groups)
        by_block = pd.Series(commutes.counts[is_resident]).groupby(commutes.homes[is_resident]).sum()
        unknown = by_block[~by_block.index.isin(blocks.index)]
        if unknown.sum() > MOST_UNKNOWN * by_block.sum():
            raise InputError(
                f"The blocks are of different vintages: {commutes.download.name} has {len(unknown):,} that "
                f"{crosswalks[int(_state(unknown.index[0]))].name} lacks, such as {unknown.index[0]:015}. {VINTAGES}"
            )
        workers += by_block.reindex(blocks.index, fill_value=0)
    return workers


def _weights(downloads: Downloads, workers: pd.Series, blocks: pd.DataFrame) -> tuple[pd.Series, str]:
    """Return what households go to blocks in proportion to, and that in words."""
    counts = []
    for download in downloads.dwellings:
        column = str(download.find(*DWELLING_COLUMNS))
        of_blocks = [coverage for coverage in coverages(download) if coverage.level == "block"]
        if not of_blocks:
            downloads.left_out.append(f"{download.name}: for homes, dwellings are needed by block.")
        for coverage in of_blocks:
            options = layout_of(download) | {"derive": {"geoid": coverage.geoid}, "where": coverage.only_level}
            table = read_columns([download], [*coverage.key_columns, column], **options)
            counts.append(pd.Series(table.counts(column), table.column("geoid").astype(np.int64).to_numpy()))
    if not counts:
        return workers, "by their resident workers" if workers.any() else "all alike"
    dwellings = pd.concat(counts).groupby(level=0).last().reindex(blocks.index)
    names = " and ".join(download.name for download in downloads.dwellings)
    if dwellings.isna().mean() > MOST_UNKNOWN:
        raise InputError(
            f"{names} lacks {dwellings.isna().sum():,} of the region's blocks, such as "
            f"{blocks['block'][dwellings.isna()].iloc[0]}. It may be of another vintage, or of only some counties."
        )
    return dwellings.fillna(0), f"by their dwellings in {names}"


def _work(
    homes: str, outgoing: list[Commutes], crosswalks: dict[int, Download], region: CensusRegion, pums: Pums
) -> dict[str, Any]:
    who = Commented(pums.use("ESR.fillna(0) in [1, 4]"), "at work in the survey's week")
    keys: dict[str, Any] = {"method": "assign", "seed": 1, "persons": homes, "who": who, "zone": "tract"}
    keys |= {"location": "workplace", "carry": ["lon", "lat"]}
    if not pums.lacking("JWTRNS"):
        condition = pums.use(f"{who.value} and JWTRNS.fillna(0) != {AT_HOME}")
        keys["who"] = Commented(condition, f"{AT_HOME} is work at home")
    if not pums.lacking("JWMNP"):
        rank = "JWMNP" if pums.lacking("JWTRNS") else f"JWMNP * ({SPEED})"
        keys["rank"] = Commented(pums.use(rank), "minutes, times the speed of walking, cycling or the rest")

    first = outgoing[0].download
    home, work, count = (str(first.find(name)) for name in ("h_geocode", "w_geocode", "S000"))
    tract = region.regions.expression(f"zfill(str({home}), {LENGTHS['block']})[:{LENGTHS['tract']}]")
    flows = source_of([each.download for each in outgoing]) | {
        "rename": {count: "count"},
        "keep": [home, work, "count"],
    }
    flows["sum_over"] = [home, work]
    present = set(region.crosswalk.puma_of) | {""}  # the files have other states' tracts too
    flows |= {"where": cut_to("tract", present, region.zones["tract"])}
    flows["derive"] = {"tract": tract, "workplace": f"zfill(str({work}), {LENGTHS['block']})"}
    known = [crosswalks[each.kind[0]] for each in outgoing if each.kind[0] in crosswalks]
    known = list({each.name: each for each in known}.values())
    destinations = source_of(known) | {"rename": _renaming(known[0], "workplace"), "keep": ["workplace", "lon", "lat"]}
    return keys | {"flows": flows, "destinations": destinations}


def _states() -> dict[int, dict[str, Any]]:
    return {state["fips"]: state | {"postal": postal} for postal, state in read_toml(STATES).items()}


def _file_names(states: set[int], kind: str) -> list[str]:
    ending = ".csv.gz" if kind == "xwalk" else "_JT00_<year>.csv.gz"
    return [f"{_states()[state]['postal']}_{kind}{ending}" for state in sorted(states & _states().keys())]


def _still_needed(
    chosen: list[Commutes], outgoing: list[Commutes], crosswalks: dict[int, Download], states: set[int], tracts: Ints
) -> list[str]:
    """Residents are likely to work in the neighbouring states, and in those whose residents work in the region."""
    known = _states()
    postal = {state["postal"]: fips for fips, state in known.items()}
    likely = {postal[name] for state in states & known.keys() for name in known[state]["neighbours"]}
    jobs = (
        pd.concat(
            [pd.Series([], dtype=np.int64)]
            + [
                pd.Series(each.counts, _state(each.homes))[np.isin(_within(each.works, "tract"), tracts)]
                for each in chosen
            ]
        )
        .groupby(level=0)
        .sum()
    )
    likely |= set(jobs.index[jobs >= NOTABLE_SHARE * jobs.sum()].tolist())
    kinds = {each.kind for each in chosen}
    wanted = {
        "For workplaces": _file_names({state for state in states if (state, True) not in kinds}, "od_main"),
        "For those who work in other states, who now get a workplace at home": _file_names(
            {state for state in likely if (state, False) not in kinds and states - {state}}, "od_aux"
        ),
        "For the coordinates of workplaces": _file_names(
            {each.kind[0] for each in outgoing} - crosswalks.keys(), "xwalk"
        ),
    }
    return [f"{what}: {' and '.join(files)}, from {LODES_PAGE}" for what, files in wanted.items() if files]
