"""MATSim's files: its population, its households, and a configuration that declares all that the plans use."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Flags, sum_by_code
from fastpop.errors import Findings, InputError
from fastpop.interop.exports.destination import exporting, offer
from fastpop.interop.exports.matsim.attributes import Attributes
from fastpop.interop.exports.matsim.markup import FORBIDDEN, Text, attributes, compressed, escaped, in_groups, join
from fastpop.interop.exports.matsim.plans import OWN_MODES, Plans, Totals
from fastpop.methods.schedule.clock import HOUR
from fastpop.methods.schedule.diaries import HOME
from fastpop.population.roster import TRIPS, Chunk, Roster
from fastpop.threads import in_order

HEAD = (
    '<?xml version="1.0" encoding="utf-8"?>\n<!DOCTYPE config SYSTEM "http://www.matsim.org/files/dtd/config_v2.dtd">\n'
)
NO_SYSTEM = "Atlantis"  # MATSim's name for coordinates that are nowhere on earth
BEELINE_FACTOR = 1.3  # MATSim's own, from a straight line to the way
SPEEDS = {"walk": 3 / 3.6, "bike": 15 / 3.6}  # m/s, as MATSim has them, for a mode whose trips have no durations
USUAL_SPEED = 30 / 3.6
AT_HOME = 12 * HOUR  # as is usual, since the night's stay has no start and no end
USUAL_STAY = HOUR  # of a purpose that only starts or ends days
LEAST_STAY = 60  # MATSim takes the logarithm


def configuration(files: Sequence[str], crs: str | None, fraction: float, totals: Totals) -> bytes:
    """The modules have the names of MATSim 12, which later releases still read."""
    config = Element("config")
    _group(config, "module", "global", coordinateSystem=crs or NO_SYSTEM)
    _group(config, "module", "network", inputNetworkFile="network.xml.gz")
    _group(config, "module", "plans", inputPlansFile=files[0])
    _group(config, "module", "households", inputFile=files[1])
    _group(config, "module", "controler", outputDirectory="output", lastIteration=0)
    _group(config, "module", "qsim", flowCapacityFactor=fraction, storageCapacityFactor=fraction, endTime="48:00:00")
    strategy = _group(config, "module", "strategy")
    _group(strategy, "parameterset", "strategysettings", strategyName="ChangeExpBeta", weight=0.9)
    _group(strategy, "parameterset", "strategysettings", strategyName="ReRoute", weight=0.1)

    speeds = dict.fromkeys(OWN_MODES) | _ratios(totals, "speeds")
    routing = _group(config, "module", "planscalcroute", networkModes="car")
    scoring = _group(_group(config, "module", "planCalcScore"), "parameterset", "scoringParameters")
    for mode, speed in speeds.items():
        _group(scoring, "parameterset", "modeParams", mode=mode)
        if mode != "car":
            speed = BEELINE_FACTOR * speed if speed else SPEEDS.get(mode, USUAL_SPEED)
            values = {"mode": mode, "teleportedModeSpeed": f"{speed:.3g}", "beelineDistanceFactor": BEELINE_FACTOR}
            _group(routing, "parameterset", "teleportedModeParameters", **values)
    for purpose, stay in (_ratios(totals, "stays") | {HOME: AT_HOME}).items():
        minutes = round(max(USUAL_STAY if stay is None else stay, LEAST_STAY) / 60)
        duration = f"{minutes // 60:02}:{minutes % 60:02}:00"
        _group(scoring, "parameterset", "activityParams", activityType=purpose, typicalDuration=duration)
    indent(config, "\t")
    return f"{HEAD}{tostring(config, encoding='unicode')}\n".encode()


def _ratios(totals: Totals, name: str) -> dict[str, float | None]:
    bases = {label: base for (side, label), base in sorted(totals.items()) if side == f"{name} per"}
    return {label: totals[name, label] / base if base else None for label, base in bases.items()}


def _group(parent: Element, tag: str, name: str, /, **values: object) -> Element:
    group = SubElement(parent, tag, {"name" if tag == "module" else "type": name})
    for key, value in values.items():
        SubElement(group, "param", name=key, value=re.sub(FORBIDDEN, "\ufffd", str(value)))
    return group


# MATSim's population (``population_v6.dtd``) and households (``households_v1.0.xsd``), a chunk at a time.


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
