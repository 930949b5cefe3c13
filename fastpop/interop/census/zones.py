"""The zones that a census table covers, and the expressions that name them."""

from dataclasses import dataclass
from typing import Any, ClassVar

from fastpop.interop.census.downloads import Download, read_columns, source_of
from fastpop.tables.expressions.parsing import as_name
from fastpop.tables.files.reading import is_parquet
from fastpop.tables.labels import Labels

# The length of a GEOID, by level, from coarse to fine.
LENGTHS = {"PUMA": 7, "tract": 11, "block_group": 12, "block": 15}
SUMMARY_LEVELS = {"795": "PUMA", "140": "tract", "150": "block_group", "100": "block", "750": "block"}
GEOID_START = 9  # in a GEO_ID, after the likes of 1500000US
COUNTY_LENGTH = 5
_API_COLUMNS = {
    "block": ["state", "county", "tract", "block"],
    "block_group": ["state", "county", "tract", "block group"],
    "tract": ["state", "county", "tract"],
    "PUMA": ["state", "public use microdata area"],
}
_API_WIDTHS = {"state": 2, "county": 3, "tract": 6, "block group": 1, "block": 4, "public use microdata area": 5}
# What the Bureau writes in place of a figure. A margin that is "controlled" is 0.
_SYMBOLS = {"missing": ["-", "N", "**", "***"], "relabel": {"*****": "0"}}
_CODES = {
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

    @property
    def name(self) -> str:
        return " and ".join(part.name for part in self.parts)

    def at(self, level: str) -> set[str]:
        return {zone[: LENGTHS[level]] for zone in self.zones}

    def source(self, derive: dict[str, str], where: str | None) -> dict[str, Any]:
        first = self.parts[0]
        source = source_of(self.parts) | _layout(first)
        if not is_parquet(first.path) and any(map(first.margin_of, first.header)):
            source |= _SYMBOLS if source["skip"] else _CODES
        conditions = " and ".join(filter(None, [self.only_level, where]))
        return source | {"totals": [], "derive": derive} | ({"where": conditions} if conditions else {})


def _layout(download: Download) -> dict[str, Any]:
    if is_parquet(download.path):
        return {}
    has_labels = any("!!" in cell or cell in ("id", "Geography") for cell in download.second_row)
    return {"header": 1, "skip": int(has_labels), "notes": 0}


def coverages(download: Download) -> list[Coverage]:
    """Return what a file has at each level that nests in PUMAs."""
    if column := download.find("GEO_ID"):
        ids = Labels.encode(read_columns([download], [column], **_layout(download)).column(column))[1].text.to_pylist()
        by_prefix: dict[str, set[str]] = {}
        for own in ids:
            by_prefix.setdefault(own[:GEOID_START], set()).add(own[GEOID_START:])
        return [
            Coverage(
                [download],
                SUMMARY_LEVELS[prefix[:3]],
                frozenset(zones),
                f"{column}[{GEOID_START}:]",
                f"{column}.startswith({prefix!r})" if len(by_prefix) > 1 else None,
            )
            for prefix, zones in by_prefix.items()
            if prefix[:3] in SUMMARY_LEVELS and prefix.endswith("00US")
        ]
    for level, names in _API_COLUMNS.items():
        if all(map(download.find, names)):
            geoid = " + ".join(f"zfill({as_name(name)}, {_API_WIDTHS[name]})" for name in names)
            table = read_columns([download], names, derive={"geoid": geoid}, **_layout(download))
            return [Coverage([download], level, frozenset(table.column("geoid")), geoid)]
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


class Crosswalk:
    """The PUMA of each tract."""

    DERIVED: ClassVar = {
        "tract": "zfill(STATEFP, 2) + zfill(COUNTYFP, 3) + zfill(TRACTCE, 6)",
        "PUMA": "zfill(STATEFP, 2) + zfill(PUMA5CE, 5)",
    }

    def __init__(self, download: Download) -> None:
        self.download = download
        table = read_columns([download], ["STATEFP", "COUNTYFP", "TRACTCE", "PUMA5CE"], derive=self.DERIVED)
        self.puma_of: dict[str, str] = dict(
            zip(table.column("tract").tolist(), table.column("PUMA").tolist(), strict=True)
        )
