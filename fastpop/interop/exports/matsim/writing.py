"""MATSim's population (``population_v6.dtd``) and households (``households_v1.0.xsd``), a chunk at a time."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Flags, sum_by_code
from fastpop.errors import Findings, InputError
from fastpop.interop.exports.destination import exporting, offer
from fastpop.interop.exports.matsim.attributes import Attributes
from fastpop.interop.exports.matsim.config import configuration
from fastpop.interop.exports.matsim.markup import Text, attributes, compressed, escaped, in_groups, join
from fastpop.interop.exports.matsim.plans import Plans, Totals
from fastpop.population.roster import TRIPS, Chunk, Roster
from fastpop.threads import in_order

FILES = "population.xml.gz", "households.xml.gz"
CONFIG = "config.xml"
DEFINITIONS = "http://www.matsim.org/files/dtd"
DECLARATION = '<?xml version="1.0" encoding="utf-8"?>\n'
POPULATION = f'<!DOCTYPE population SYSTEM "{DEFINITIONS}/population_v6.dtd">\n<population>\n'
HOUSEHOLDS = (
    f'<households xmlns="{DEFINITIONS}" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" '
    f'xsi:schemaLocation="{DEFINITIONS} {DEFINITIONS}/households_v1.0.xsd">\n'
)


class _Written(NamedTuple):
    persons: bytes
    households: bytes
    totals: Totals


def export_matsim(
    roster: Roster,
    folder: Path,
    home: Sequence[str] | None,
    crs: str | None,
    chosen: Sequence[str] | None,
    fraction: float,
    findings: Findings,
) -> list[Path]:
    plans = Plans(roster, home, crs)
    described = Attributes(roster, chosen, findings)
    if "persons" not in roster.tables:
        findings.warn(f"There are no persons, so {FILES[0]} is empty", "The households have the coordinates.")
    wanted = described.read()
    wanted[plans.located] += plans.axes
    if roster.trips:
        wanted[TRIPS] = roster.trips[0].column_names

    def written(chunk: Chunk, found: Findings) -> _Written:
        days, has_home, totals = plans.of(chunk, found)
        ids = pc.if_else(pa.array(has_home), escaped(chunk.person_ids, "person_id", found), None)
        own = attributes(described.of_persons(chunk), len(ids), found)
        persons = join('\t<person id="', ids, '">\n', own, days, "\t</person>\n")
        households = _households(chunk, roster, described, ids, has_home, found) if len(chunk.households) else ""
        return _Written(compressed(persons), compressed(households), totals)

    totals: Totals = Counter()
    with exporting(folder, FILES) as drafts:
        with (drafts / FILES[0]).open("wb") as population, (drafts / FILES[1]).open("wb") as households:
            population.write(compressed(f"{DECLARATION}{POPULATION}"))
            if plans.crs:
                population.write(
                    compressed(attributes({"coordinateReferenceSystem": pa.array([plans.crs])}, 1, findings))
                )
            households.write(compressed(f"{DECLARATION}{HOUSEHOLDS}"))
            for each in in_order(written, roster.chunks(wanted), findings):
                population.write(each.persons)
                households.write(each.households)
                totals.update(each.totals)
            population.write(compressed("</population>\n"))
            households.write(compressed("</households>\n"))
        if homeless := int(totals["homeless", ""]):
            if homeless == len(roster.tables["persons"]):
                raise InputError("No person has coordinates, which MATSim needs. Give the households some with place.")
            findings.warn(f"{homeless:,} persons have no coordinates, and are left out", "Place their households.")
        config = offer(folder, drafts, CONFIG, configuration(FILES, plans.crs, fraction, totals))
        if not config:
            findings.warn(f"{folder / CONFIG} has been edited, and stays as it is", "For a new one, remove it.")
    return [*(folder / name for name in FILES), *config]


def _households(
    chunk: Chunk, roster: Roster, described: Attributes, person_ids: pa.Array, has_home: Flags, findings: Findings
) -> Text:
    """One whose members are all left out is left out too."""
    sizes, kept = (sum_by_code(chunk.household_of, len(chunk.households), marks) for marks in (None, has_home))
    lines = join('\t\t\t<personId refId="', person_ids.drop_null(), '"/>\n')
    members = join("\t\t<members>\n", in_groups(lines, kept.astype(np.int64)), "\t\t</members>\n")
    ids = escaped(chunk.households[roster.household_ids["households"]], "household_id", findings)
    ids = pc.if_else(pa.array((kept > 0) | (sizes == 0)), ids, None)
    own = attributes(described.of_households(chunk), len(ids), findings)
    return join('\t<household id="', ids, '">\n', members, own, "\t</household>\n")
