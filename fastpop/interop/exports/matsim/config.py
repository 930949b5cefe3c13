"""A configuration that declares all that the plans use, so that MATSim lacks only a network."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fastpop.interop.exports.matsim.markup import FORBIDDEN
from fastpop.interop.exports.matsim.plans import OWN_MODES, Totals
from fastpop.methods.schedule.clock import HOUR
from fastpop.methods.schedule.diaries import HOME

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
