"""The largest flows, for a map. Points that share a square of a coarse grid count as one place."""

import numpy as np

from fastpop.arrays import Codes
from fastpop.kernels.assign.metric import Metric
from fastpop.methods.assign.destinations import Destinations
from fastpop.methods.assign.seekers import Seekers
from fastpop.methods.assign.space import NO_SKIM, Space
from fastpop.methods.sections import FlowMap
from fastpop.tables.geography.boundaries import Boundaries
from fastpop.tables.geography.coordinates import EARTH_RADIUS, in_degrees, on_globe
from fastpop.tables.geography.zones import find_zones
from fastpop.tables.labels.encoding import Labels

SIDE = 1000  # steps along the map's longer side
SQUARES = 30  # along that side
LINES = 150
MOST_TRIPS = 200_000  # of more, an even selection stands for all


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
    metric = Metric(points, np.zeros(len(points)), EARTH_RADIUS * boundaries.in_degrees, NO_SKIM)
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
