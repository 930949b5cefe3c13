"""Zones' polygons as SVG paths, simplified until they fit a page."""

import msgspec
import numpy as np

from fastpop.arrays import Array, offsets
from fastpop.errors import Findings
from fastpop.tables.geography.boundaries import Boundaries, Polygons
from fastpop.tables.geography.zones import Level

GRID = 4000  # steps along a map's longer side: finer than a screen, so that the page can be zoomed
MOST_POINTS = 200_000  # at some 6 bytes each, which leaves most of 5 MB to three maps of 10,000 zones


class Outlines(msgspec.Struct):
    level: str
    zones: list[str]
    paths: list[str]  # by zone
    width: int
    height: int
    lacking: list[str]  # the zones that have no polygon


def draw_outlines(boundaries: Boundaries, zones: Level, findings: Findings) -> Outlines:
    polygons = boundaries.of(zones)
    lacks = np.bincount(polygons.zone, minlength=len(zones)) == 0
    problem = f"{boundaries.name} has no polygon for some zones, which the maps leave out"
    findings.warn_each(problem, "The report lists them all.", lacks, zones.describe)
    shapes, (width, height) = _on_grid(polygons.shapes, boundaries.in_degrees)
    paths = _paths(_simplified(polygons._replace(shapes=shapes)))
    drawn, lacking = (zones.text.filter(marked).to_pylist() for marked in (~lacks, lacks))
    return Outlines(zones.name, drawn, paths, width, height, lacking)


def _on_grid(shapes: Array, in_degrees: bool) -> tuple[Array, list[int]]:
    """Return the shapes with north up, and the map's width and height."""
    import shapely

    points = shapely.get_coordinates(shapes)
    if in_degrees:
        if np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]) - 1:  # the region spans the date line
            points[:, 0] %= 360
        points[:, 0] *= np.cos(np.radians((points[:, 1].min() + points[:, 1].max()) / 2))
    points[:, 1] *= -1
    points -= points.min(axis=0)
    points *= GRID / points.max()
    return shapely.set_coordinates(shapes.copy(), points), np.ceil(points.max(axis=0)).astype(int).tolist()


def _simplified(polygons: Polygons) -> Polygons:
    """Small islands and holes go as the tolerance grows. Each zone keeps its largest polygon."""
    import shapely

    shapes, zone = polygons
    areas = shapely.area(shapes)
    largest = np.zeros(zone[-1] + 1)
    np.maximum.at(largest, zone, areas)
    is_main = areas == largest[zone]
    tolerance = 1.0
    while True:
        kept = is_main | (areas > tolerance**2)
        shapes, zone, areas, is_main = shapes[kept], zone[kept], areas[kept], is_main[kept]
        simpler = shapely.simplify(shapes, tolerance, preserve_topology=False)
        is_lost = shapely.is_empty(simpler)
        simpler[is_lost] = shapely.envelope(shapes[is_lost])
        shapes = simpler
        if shapely.get_num_coordinates(shapes).sum() <= MOST_POINTS or tolerance > GRID:
            return Polygons(shapes, zone)
        tolerance *= 1.5


def _paths(polygons: Polygons) -> list[str]:
    """Each ring is a point, and whole steps from there."""
    import shapely

    shapes, shape_of = shapely.get_parts(polygons.shapes, return_index=True)
    rings, polygon_of = shapely.get_rings(shapes, return_index=True)
    points = np.rint(shapely.get_coordinates(rings)).astype(np.int64)
    starts = offsets(shapely.get_num_coordinates(rings))
    steps = np.diff(points, axis=0, prepend=0)
    steps[starts[:-1]] = points[starts[:-1]]
    texts = list(map(str, steps.ravel().tolist()))
    paths = dict.fromkeys(polygons.zone.tolist(), "")
    ends = (2 * starts).tolist()
    for zone, first, end in zip(polygons.zone[shape_of[polygon_of]].tolist(), ends, ends[1:], strict=False):
        paths[zone] += f"M{texts[first]} {texts[first + 1]}l{' '.join(texts[first + 2 : end - 2])}z".replace(" -", "-")
    return list(paths.values())
