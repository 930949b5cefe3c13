"""The arguments of schedule, and which of them go together."""

from collections.abc import Sequence
from dataclasses import dataclass

from fastpop.errors import InputError
from fastpop.methods.fuse.method import MatchingArguments
from fastpop.methods.schedule.clock import TimeUnit
from fastpop.tables.inputs import TableSource

OF_DONORS = "exact", "match", "weight"


@dataclass(frozen=True, kw_only=True)
class Arguments(MatchingArguments):
    """See :func:`fastpop.schedule`."""

    donors: TableSource | None = None
    donor_household: str | None = None
    trips: TableSource | None = None
    activities: TableSource | None = None
    day: str | None = None
    times: TimeUnit | None = None
    time_zone: str | None = None
    places: TableSource | None = None
    coordinates: Sequence[str] | None = None
    crs: str | None = None
    work: str | None = None
    school: str | None = None

    def check(self) -> None:
        if (self.trips is None) == (self.activities is None):
            raise InputError("A day needs the donors' trips, or else their activities. Give one of the two.")
        if self.unit == "households":
            raise InputError('Only persons have a day. Remove unit, or write unit = "persons".')
        if self.donors is None and (stated := [key for key in (*OF_DONORS, "donor_household") if getattr(self, key)]):
            raise InputError(f"{stated[0]} is for choosing donors. Give their table as donors, or remove it.")
