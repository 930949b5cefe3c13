"""How far it is from a home to a destination: in the plane, on the globe, or by a skim."""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats
from fastpop.kernels.core.jit import inlined, kernel
from fastpop.kernels.core.trees import squared_chord

NO_SKIM = np.empty((0, 0))
# As shares of a trip within a zone: two roundings of one point are no further apart. Centres are rounded more coarsely.
SAME_POINT, SAME_CENTRE = 0.002, 0.02


class Metric(NamedTuple):
    """On the globe, points have three axes. With a skim they have one, which is their row or column in it."""

    points: Floats  # (destinations, axes)
    within: Floats  # (destinations) the length of a trip that starts at that very point
    radius: float  # of the globe, or 0
    skim: Floats  # (zones, locations), or empty
    limit: float  # a longer trip is barred, and its length is infinite
    are_centres: bool  # the homes stand for zones, for want of coordinates

    def among(self, destinations: Array) -> "Metric":
        return self._replace(points=self.points[destinations], within=self.within[destinations])

    def to(self, homes: Floats, chosen: Codes) -> Floats:
        """Return the distance from each home to its destination; NaN where that is -1."""
        distances = np.empty(len(homes))
        measure_trips(self, homes, chosen, distances)
        return distances


@inlined
def along_surface(chord: float, radius: float) -> float:
    """The great circle over a chord c is 2 R asin(c / 2R)."""
    return 2 * radius * math.asin(min(chord / (2 * radius), 1.0)) if radius else chord


@inlined
def distance(metric: Metric, homes: Floats, home: int, destination: int) -> float:
    if metric.skim.size:
        length = float(metric.skim[int(homes[home, 0]), int(metric.points[destination, 0])])
    else:
        length = along_surface(math.sqrt(squared_chord(homes, home, metric.points, destination)), metric.radius)
        if length <= metric.within[destination] * (SAME_CENTRE if metric.are_centres else SAME_POINT):
            length = float(metric.within[destination])
    return math.inf if length > metric.limit else length


@kernel
def measure_trips(metric: Metric, homes: Floats, chosen: Codes, distances: Floats) -> None:
    for home in range(len(homes)):
        distances[home] = distance(metric, homes, home, chosen[home]) if chosen[home] >= 0 else math.nan


@kernel
def measure_all_pairs(metric: Metric, homes: Floats, distances: Floats) -> None:
    for home in range(len(homes)):
        for destination in range(len(metric.points)):
            distances[home, destination] = distance(metric, homes, home, destination)
