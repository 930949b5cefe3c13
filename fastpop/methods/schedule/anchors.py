"""Which columns of the persons hold their homes, and the workplaces and schools that assign gave them."""

import re
from collections.abc import Mapping, Sequence

from fastpop.errors import Findings, InputError, nearest
from fastpop.population.roster import Roster
from fastpop.tables.geography.coordinates import XY, find_axes
from fastpop.tables.inputs import LOCATIONS
from fastpop.tables.table import fold

WORDS = {"work": r"work|job|employ", "school": r"school|educ|univers|college"}  # in the name of such a location
ZONE_WORDS = "zone", "zone_id", "taz"
OF_A_RESPONDENT = "source_"  # starts the name of a sample's own address


def home_axes(roster: Roster, stated: Sequence[str] | None, advice: str) -> list[str]:
    unit = list(roster.tables)[-1]
    if stated is not None and len(stated) != len(XY):
        raise InputError(f'The home needs two columns, such as ["x", "y"], not {list(stated)}.')
    axes = list(stated or find_axes(lambda name: roster.has(unit, name)) or XY)
    for axis in axes:
        if not roster.has(unit, axis):
            first, names = next(iter(roster.columns.items()))
            raise InputError(
                f"The {first} have no column {axis!r} for their homes. {nearest(axis, names)} "
                f"{advice}, or give the households some with place."
            )
    return [roster.holder(unit, axis).header(axis) for axis in axes]


class Anchors:
    """A person may have one of several, such as a school or a university. Of a zone and a building, the later is finer.

    ``stated`` has the location that the user named for a purpose, if any.
    """

    def __init__(self, roster: Roster, stated: Mapping[str, str | None]) -> None:
        self.roster = roster
        self.stated = stated
        columns = roster.columns.get("persons", [])
        for purpose, name in stated.items():
            if name is not None and roster.find("persons", name) is None:
                raise InputError(f"{purpose} names {name!r}, which the persons lack. {nearest(name, columns)}")
        prefixes = [name[:-2] for name in columns if fold(name).endswith("_x")] + [
            re.sub(r"(?i)_lo?ng?(itude)?$", "", name) for name in columns
        ]
        latest_first = [
            name for name in dict.fromkeys([*columns[::-1], *prefixes]) if not name.startswith(OF_A_RESPONDENT)
        ]
        self.assigned = roster.notes.get(LOCATIONS, [])
        self.locations = {
            purpose: [name] if (name := stated.get(purpose)) else [c for c in latest_first if re.search(words, fold(c))]
            for purpose, words in WORDS.items()
        }

    def _carried(self, location: str, name: str) -> str | None:
        return self.roster.find("persons", f"{location}_{name}")

    def coordinates(self, purpose: str, axes: Sequence[str]) -> list[list[str]]:
        """Return the pair of columns of each location. Those under the homes' own names go before the usual ones."""
        pairs = []
        for location in self.locations[purpose]:
            named = [f"{location}_{axis}" for axis in axes]
            is_named = all(self.roster.find("persons", name) for name in named)
            if pair := named if is_named else find_axes(lambda name: self.roster.find("persons", name), f"{location}_"):
                pairs.append(pair)
        return pairs

    def given_by_assign(self, purpose: str) -> list[str]:
        locations = (name for name in self.locations[purpose] if self.roster.find("persons", name))
        return [
            name
            for name in locations
            if name in self.assigned or self._carried(name, "distance") or self.stated.get(purpose)
        ]

    def zones(self, purpose: str, home_zone: str | None, findings: Findings) -> list[str]:
        """Return the zone that came with each location, or else the location if it is a zone itself."""
        names = [*filter(None, [home_zone]), *ZONE_WORDS]
        locations = self.locations[purpose]
        found = [self._carried(location, name) for name in names for location in locations]
        found += [location for location in locations if fold(location).endswith(tuple(map(fold, names)))]
        zones = [name for zone in found or [] if zone and (name := self.roster.find("persons", zone))]
        zones = zones or list(filter(None, [self.roster.find("persons", self.stated.get(purpose) or "")]))
        if not zones and (assigned := self.given_by_assign(purpose)):
            findings.warn(
                f"The persons' {assigned[0]} has no zone, so it is not exported",
                f'Give assign carry = ["{names[0]}"], or if it is a zone itself, name it with --{purpose}.',
            )
        return list(dict.fromkeys(zones))
