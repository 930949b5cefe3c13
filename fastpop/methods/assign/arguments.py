"""The arguments of assign, and which of them go together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fastpop.errors import InputError
from fastpop.limits import MAX_MATCHED_COLUMNS, require_within
from fastpop.methods.job import CommonArguments
from fastpop.tables.inputs import TableSource

NOT_WITH_FLOWS = "match", "capacity", "weight", "mean_distance", "by"
OF_DISTANCES = "mean_distance", "zones", "max_distance", "rank"


@dataclass(frozen=True, kw_only=True)
class Arguments(CommonArguments):
    """See :func:`fastpop.assign`."""

    persons: TableSource
    households: TableSource | None = None
    household_id: str | None = None
    who: str | None = None
    zone: str | None = None
    location: str
    flows: TableSource | None = None
    destinations: TableSource | None = None
    match: Sequence[str | Sequence[str]] = ()
    capacity: str | None = None
    weight: str | None = None
    coordinates: Sequence[str] | None = None
    crs: str | None = None
    zones: TableSource | None = None
    distances: TableSource | None = None
    mean_distance: float | Mapping[str, float] | None = None
    by: str | None = None
    max_distance: float | None = None
    rank: str | None = None
    together: bool = False
    carry: Sequence[str] = ()

    def check(self) -> None:
        if self.flows is None and self.destinations is None:
            raise InputError("There is nowhere to send persons. Give flows, or destinations.")
        stated = [key for key in NOT_WITH_FLOWS if getattr(self, key) not in (None, (), [])]
        if self.flows is not None and stated:
            raise InputError(f"flows say who goes where, so {stated[0]} has no part. Remove one of the two.")
        if self.capacity is not None and self.weight is not None:
            raise InputError("capacity is a limit, and weight is a share. Remove one of the two.")
        for key in ("flows", "zones", "distances"):
            if getattr(self, key) is not None and self.zone is None:
                raise InputError(f"{key} needs zone, the column that has the persons' home zones.")
        if self.distances is not None and (self.coordinates is not None or self.zones is not None):
            raise InputError("distances stand in place of coordinates and zones. Remove one or the other.")
        if self.coordinates is not None and len(self.coordinates) not in (0, 2):
            raise InputError('coordinates must name two columns, as in ["lon", "lat"], or none.')
        if self.draws_at_random and (stated := [key for key in OF_DISTANCES if getattr(self, key) is not None]):
            raise InputError(f"With coordinates = [] there are no distances, so remove {' and '.join(stated)}.")
        if self.max_distance is not None and not self.max_distance > 0:
            raise InputError(f"max_distance must be a number above 0, not {self.max_distance!r}.")
        require_within("The number of columns in match", len(self.match), MAX_MATCHED_COLUMNS)
        if self.carry and self.destinations is None:
            raise InputError("carry names columns of the destinations. Give that table too.")
        if self.by is not None and self.mean_distance is None:
            raise InputError("by names the groups that each have a mean_distance. Give that too, or remove by.")
        if self.by is None and isinstance(self.mean_distance, Mapping):
            raise InputError("mean_distance has a number for each group, so by must name the column of those groups.")

    @property
    def needs_distances(self) -> bool:
        return any(getattr(self, key) is not None for key in ("coordinates", *OF_DISTANCES))

    @property
    def draws_at_random(self) -> bool:
        return self.coordinates is not None and not len(self.coordinates)
