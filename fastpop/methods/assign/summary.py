"""The fit, the tables of zones and destinations, and the report's sections."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa

from fastpop.arrays import LONG_RUN, RUN_ROWS, Array, Codes, Floats, Ints, in_runs, run_starts, sum_by_code
from fastpop.errors import number
from fastpop.kernels.assign.metric import NO_SKIM, Metric
from fastpop.methods.assign.exchanging import parted_families
from fastpop.methods.assign.outcome import MEAN_DISTANCE, Chooser
from fastpop.methods.assign.sides import Destinations, Seekers
from fastpop.methods.assign.space import Space
from fastpop.methods.fit import CAUSES, Cause, FitBlock
from fastpop.methods.job import FlowMap, Part, Section, count_in_bands
from fastpop.tables.geography.boundaries import Boundaries
from fastpop.tables.geography.coordinates import EARTH_RADIUS, in_degrees, on_globe
from fastpop.tables.geography.zones import find_zones
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.output import source_names

SIDE = 1000  # steps along the map's longer side
SQUARES = 30  # along that side
LINES = 150
MOST_TRIPS = 200_000  # of more, an even selection stands for all

LISTED = 10  # flows, or zones
BANDS = 12  # of distance, about
BANDED_SHARE = 0.99  # of the trips: the rest are in an open band
FILLED = {"empty": 0, "under half": 1e-12, "half to 90%": 0.5, "90% to full": 0.9, "full": 1}  # where each starts


def at_centroids(boundaries: Boundaries, seekers: Seekers, destinations: Destinations) -> Space | None:
    """Where there are no coordinates, flows between zones can still be drawn between their polygons."""
    import shapely

    zones = seekers.zones
    if zones.column is None or boundaries.properties.find(zones.column) is None:
        return None
    codes, labels = Labels.encode(boundaries.properties.column(zones.column))
    largest_last = np.argsort(shapely.area(boundaries.shapes))
    centres = np.full((len(labels) + 1, 2), np.nan)
    centres[codes[boundaries.feature_of[largest_last]]] = shapely.get_coordinates(
        shapely.centroid(boundaries.shapes[largest_last])
    )
    centres[-1] = np.nan
    centres = on_globe(centres) if boundaries.in_degrees else centres
    points = centres[find_zones(labels, destinations.locations)[destinations.location_of]]
    metric = Metric(points, np.zeros(len(points)), EARTH_RADIUS * boundaries.in_degrees, NO_SKIM, np.inf, False)
    return Space(metric, centres[find_zones(labels, zones)[seekers.zone_of]])


def flow_map(space: Space, chosen: Codes) -> FlowMap | None:
    is_known = np.append(~np.isnan(space.metric.points).any(axis=1), False)
    seekers = np.flatnonzero(is_known[chosen] & ~np.isnan(space.homes[:, 0]))
    if not len(seekers):
        return None
    stride = len(seekers) // MOST_TRIPS + 1
    seekers = seekers[::stride]
    points = np.vstack([space.homes[seekers], space.metric.points[chosen[seekers]]])
    if space.metric.radius:
        points = in_degrees(points)
        points[:, 0] = ((points[:, 0] - points[0, 0] + 180) % 360) * np.cos(np.radians(points[:, 1].mean()))
    x, y = points[:, 0] - points[:, 0].min(), points[:, 1].max() - points[:, 1]
    x, y = (axis * (SIDE / (max(x.max(), y.max()) or 1)) for axis in (x, y))
    square_of = (x * SQUARES / SIDE).astype(np.int64) * (SQUARES + 1) + (y * SQUARES / SIDE).astype(np.int64)
    sizes = np.bincount(square_of)
    centres = np.column_stack([np.bincount(square_of, axis) / np.maximum(sizes, 1) for axis in (x, y)]).astype(int)
    flows, counts = np.unique(square_of[: len(seekers)] * len(sizes) + square_of[len(seekers) :], return_counts=True)
    largest = np.argsort(-counts, kind="stable")[:LINES]
    homes, destinations = np.divmod(flows[largest], len(sizes))
    lines = np.column_stack([centres[homes], centres[destinations], counts[largest] * stride])
    places = centres[sizes > 0]
    return FlowMap(int(x.max()), int(y.max()), list(map(tuple, places.tolist())), list(map(tuple, lines.tolist())))


@dataclass
class Summary:
    seekers: Seekers
    destinations: Destinations
    space: Space | None
    mapped: Space | None  # where the flows are drawn
    chooser: Chooser
    chosen: Codes
    distances: Floats | None
    family_of: Codes | None

    def _by_zone(self, values: Array | None = None) -> Array:
        zone_of, zones = self.seekers.zone_of, len(self.seekers.zones)
        runs = in_runs(len(zone_of), LONG_RUN)
        return np.asarray(
            sum(np.bincount(zone_of[run], None if values is None else values[run], zones) for run in runs)
        )

    @cached_property
    def without(self) -> dict[Cause, Ints]:
        """By zone."""
        marked = {Cause.NO_VALUE: self.chooser.lacks_value, Cause.OUT_OF_REACH: self.chooser.is_out_of_reach}
        nobody = np.zeros(len(self.seekers.zones))
        counts = {cause: nobody if marks is None else self._by_zone(marks) for cause, marks in marked.items()}
        counts = {Cause.NO_SEAT: self._by_zone(self.chosen < 0) - sum(counts.values())} | counts
        return {cause: by_zone.astype(np.int64) for cause, by_zone in counts.items()}

    @cached_property
    def loads(self) -> Ints:
        return sum_by_code(self.chosen, len(self.destinations.row_of))

    def part(self) -> Part:
        zones = self.seekers.zones
        seeking = self._by_zone()
        seatless, valueless, too_far = self.without.values()
        assigned = seeking - seatless - valueless - too_far
        causes = np.array(list(self.without))[np.argmax(list(self.without.values()), axis=0), None]
        sides = seeking[:, None], assigned[:, None]
        block = FitBlock(
            f"persons with a {self.destinations.name}", zones.name, zones.text, ["persons"], *sides, causes
        )

        by_zone = {"seeking": seeking, "assigned": assigned, "no_seat": seatless, "no_value": valueless}
        if too_far.any():
            by_zone["out_of_reach"] = too_far
        if self.chooser.follows_others is not None and self.chooser.follows_others.any():
            by_zone["with_borrowed_flows"] = seeking * self.chooser.follows_others
        if self.distances is not None:
            known = self._by_zone(~np.isnan(self.distances))
            means = self._by_zone(np.nan_to_num(self.distances)) / np.maximum(known, 1)
            by_zone["mean_distance"] = pa.array(means, mask=known == 0)
        by_destination = {} if self.chooser.capacities is None else {"capacity": self.chooser.capacities}
        tables = {
            "zones": _table({} if zones.column is None else {str(zones.column): zones.values}, by_zone),
            "destinations": _table(self.destinations.described, by_destination | {"assigned": self.loads}),
        }
        fit = [block, *self._together(), *self.chooser.fit(self.chosen, self.distances)]
        sections = [self._outcomes(), self._distances(fit[-1]), self._fullness(), self._flows()]
        return Part(dict(tables), fit, sections=list(filter(None, sections)))

    def _together(self) -> list[FitBlock]:
        if self.family_of is None:
            return []
        zones = self.seekers.zones
        members, is_parted = parted_families(self.family_of, self.chosen)
        wanted, made = (
            np.bincount(self.seekers.zone_of[members], side, len(zones))[:, None] for side in (None, ~is_parted)
        )
        return [FitBlock("households together", zones.name, zones.text, ["households"], wanted, made, Cause.PARTED)]

    def _outcomes(self) -> Section:
        counts = {"have one": self.loads.sum(), "left out by who": len(self.seekers.table) - self.seekers.count}
        counts |= {CAUSES[cause][0]: by_zone.sum() for cause, by_zone in self.without.items()}
        picture = {"persons": {label: float(count) for label, count in counts.items() if count}}
        rows = [[self.seekers.zones.name, *(CAUSES[cause][0] for cause in self.without)]]
        total = np.sum(list(self.without.values()), axis=0)
        for zone in np.argsort(-total, kind="stable")[: min(LISTED, np.count_nonzero(total))].tolist():
            rows.append([self.seekers.zones[zone], *(f"{by_zone[zone]:,}" for by_zone in self.without.values())])
        note = "The table lists the zones where most persons got none. The output's table zones has them all."
        title = f"Who got a {self.destinations.name}"
        if not total.any():
            return Section(title, pictures={"Persons by outcome": picture})
        return Section(title, note, {"Persons by outcome": picture}, table=rows)

    def _distances(self, block: FitBlock) -> Section | None:
        if self.space is None or self.distances is None or np.isnan(self.distances).all():
            return None
        trips = self.distances[~np.isnan(self.distances)]
        width = _round_number(float(np.quantile(trips, BANDED_SHARE)) / BANDS)
        series = {"result": (trips, None)}
        if reference := self.chooser.reference(self.space.metric, self.space.homes):
            known = np.isfinite(reference.distances)
            weights = None if reference.persons is None else reference.persons[known]
            series[reference.name] = reference.distances[known], weights  # type: ignore[assignment]
        labels = [f"{number(band * width)} to {number((band + 1) * width)}" for band in range(BANDS)]
        labels.append(f"{number(BANDS * width)} or more")
        picture = {}
        for name, (distances, weights) in series.items():
            counts = np.bincount(np.minimum(distances / width, BANDS).astype(np.int64), weights, BANDS + 1)
            picture[name] = dict(zip(labels, (100 * counts / (counts.sum() or 1)).tolist(), strict=True))
        unit = f" {self.space.unit}".rstrip()
        note = (
            f"The mean is {number(float(trips.mean()))}{unit}, and the longest is {number(float(trips.max()))}{unit}."
        )
        if self.chooser.floor is not None and (total := float(trips.sum())) > 0:
            floor = min(self.chooser.floor, total)
            note += f" It is proven that no mean below {number(floor / len(trips))}{unit} is possible with these seats"
            note += f", so this one is at most {total / floor - 1:.2%} above the least." if floor > 0 else "."
        section = Section("Distances", note, {f"Percent of the persons, by distance{unit and f' in{unit}'}": picture})
        if block.control == MEAN_DISTANCE:
            means = zip(block.zones.to_pylist(), block.targets.ravel(), block.results.ravel(), strict=True)
            section.table = [
                [block.level, "target mean", "result"],
                *([name, *map(number, both)] for name, *both in means),
            ]
        return section

    def _fullness(self) -> Section | None:
        capacities = self.chooser.capacities
        if capacities is None or not capacities.any():
            return None
        filled = self.loads[capacities > 0] / capacities[capacities > 0]
        picture = {"destinations": count_in_bands(filled, FILLED)}
        note = f"{self.loads.sum():,} of {number(round(capacities.sum()))} seats are taken."
        return Section(
            "How full the destinations are", note, {"Destinations by the share of their seats taken": picture}
        )

    def _flows(self) -> Section | None:
        travels = self.chosen >= 0
        if not travels.any():
            return None
        zones, locations = self.seekers.zones, self.destinations.locations
        rows = [[zones.name, self.destinations.name, "persons"]]
        for pair, count in self._largest_flows():
            zone, location = divmod(pair, len(locations))
            rows.append([zones[zone], locations[location], f"{count:,}"])
        flows = None if self.mapped is None else flow_map(self.mapped, self.chosen)
        note = "" if flows else "A map of these flows needs coordinates, or boundaries that have the destinations."
        return Section("Where they go", note, flows=flows, table=rows)

    def _largest_flows(self) -> list[tuple[int, int]]:
        """Return the persons of each, by its zone times the number of locations, plus its location."""
        width = np.int64(len(self.destinations.locations))
        pairs = np.empty(len(self.chosen), np.int64)
        for run in in_runs(len(pairs)):
            locations = self.destinations.location_of[self.chosen[run]]
            pairs[run] = np.where(self.chosen[run] < 0, -1, self.seekers.zone_of[run] * width + locations)
        pairs.sort()
        pairs = pairs[pairs.searchsorted(0) :]
        largest: list[tuple[int, int]] = []
        for first, end in pairwise([*np.unique(pairs.searchsorted(pairs[::RUN_ROWS])), len(pairs)]):
            starts = first + run_starts(pairs[first:end])
            most = np.argsort(-np.diff(starts), kind="stable")[:LISTED]
            largest += zip(pairs[starts[most]].tolist(), np.diff(starts)[most].tolist(), strict=True)
        return sorted(largest, key=lambda flow: -flow[1])[:LISTED]


def _table(keys: dict[str, pa.Array], figures: dict[str, Array]) -> pa.Table:
    names = source_names(list(keys), figures)
    return pa.table({names[name]: values for name, values in keys.items()} | figures)


def _round_number(least: float) -> float:
    """Return the next of 1, 2, 5, 10 and so on."""
    power = 10 ** np.floor(np.log10(least or 1))
    return float(next(step * power for step in (1, 2, 5, 10) if step * power >= least))
