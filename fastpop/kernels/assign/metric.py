"""How far it is from a home to a destination: in the plane, on the globe, or by a skim."""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats
from fastpop.kernels.core.jit import inlined, kernel
from fastpop.kernels.core.trees import squared_chord


class Metric(NamedTuple):
    """On the globe, points have three axes. With a skim they have one, which is their row or column in it."""

    points: Floats  # (destinations, axes)
    within: Floats  # (destinations) the length of a trip that starts at that very point
    radius: float  # of the globe, or 0
    skim: Floats  # (zones, locations), or empty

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
        return float(metric.skim[int(homes[home, 0]), int(metric.points[destination, 0])])
    square = squared_chord(homes, home, metric.points, destination)
    return float(metric.within[destination]) if square == 0 else along_surface(math.sqrt(square), metric.radius)


@kernel
def measure_trips(metric: Metric, homes: Floats, chosen: Codes, distances: Floats) -> None:
    for home in range(len(homes)):
        distances[home] = distance(metric, homes, home, chosen[home]) if chosen[home] >= 0 else math.nan


@kernel
def measure_all_pairs(metric: Metric, homes: Floats, distances: Floats) -> None:
    for home in range(len(homes)):
        for destination in range(len(metric.points)):
            distances[home, destination] = distance(metric, homes, home, destination)
