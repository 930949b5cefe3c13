"""Which columns of the persons hold the workplaces and schools that assign gave them."""

import re
from collections.abc import Mapping, Sequence

from fastpop.errors import Findings, InputError, nearest
from fastpop.population.roster import Roster
from fastpop.tables.table import fold

WORDS = {"work": r"work|job|employ", "school": r"school|educ|univers|college"}  # in the name of such a location
ZONE_WORDS = "zone", "zone_id", "taz"


class Anchors:
    """``stated`` has the location that the user named for a purpose, if any."""

    def __init__(self, source: Roster, stated: Mapping[str, str | None]) -> None:
        self.source = source
        self.stated = stated
        columns = source.columns.get("persons", [])
        for purpose, name in stated.items():
            if name is not None and source.find("persons", name) is None:
                raise InputError(f"{purpose} names {name!r}, which the persons lack. {nearest(name, columns)}")
        self.locations = {
            purpose: [name] if (name := stated.get(purpose)) else [c for c in columns if re.search(words, fold(c))]
            for purpose, words in WORDS.items()
        }

    def _carried(self, location: str, name: str) -> str | None:
        return self.source.find("persons", f"{location}_{name}")

    def coordinates(self, purpose: str, axes: Sequence[str]) -> list[str] | None:
        for location in self.locations[purpose]:
            if len(found := list(filter(None, (self._carried(location, axis) for axis in axes)))) == len(axes):
                return found
        return None

    def zone(self, purpose: str, home_zone: str | None, findings: Findings) -> str | None:
        """Return the zone that came with the location, or else a location that is a zone itself."""
        names = [*filter(None, [home_zone]), *ZONE_WORDS]
        locations = self.locations[purpose]
        found = [self._carried(location, name) for name in names for location in locations]
        found += [location for location in locations if fold(location).endswith(tuple(map(fold, names)))]
        zone = next(filter(None, [*found, self.stated.get(purpose)]), None)
        if zone is None and (assigned := [name for name in locations if self._carried(name, "distance")]):
            findings.warn(
                f"The persons' {assigned[0]} has no zone, so it is not exported",
                f'Give assign carry = ["{names[0]}"], or if it is a zone itself, name it with --{purpose}.',
            )
        return zone and self.source.find("persons", zone)
