"""Uniform random points in zones that are cut into triangles."""

from typing import NamedTuple

from fastpop.arrays import Floats, Ints, Seeds
from fastpop.kernels.core.jit import kernel
from fastpop.kernels.core.random import locate, uniform


class Triangles(NamedTuple):
    starts: Ints  # (zones + 1)
    corners: Floats  # (triangles, 3, 2)
    areas: Floats  # (triangles)


@kernel
def draw_points(triangles: Triangles, starts: Ints, seeds: Seeds, points: Floats) -> None:
    """Fill ``points`` (households, 2), whose zones begin at ``starts``. A zone without triangles is passed over."""
    running = triangles.areas.copy()
    for zone in range(len(seeds)):
        first = triangles.starts[zone]
        in_zone = running[first : triangles.starts[zone + 1]]
        if len(in_zone) == 0:
            continue
        for at in range(1, len(in_zone)):
            in_zone[at] += in_zone[at - 1]
        rng = seeds[zone:]
        for household in range(starts[zone], starts[zone + 1]):
            corners = triangles.corners[first + locate(in_zone, uniform(rng) * in_zone[-1])]
            along = uniform(rng)
            across = uniform(rng)
            if along + across > 1:  # fold the other half of the parallelogram back
                along = 1 - along
                across = 1 - across
            for axis in range(2):
                origin = corners[0, axis]
                step = along * (corners[1, axis] - origin) + across * (corners[2, axis] - origin)
                points[household, axis] = origin + step
