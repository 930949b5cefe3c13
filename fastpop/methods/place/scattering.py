"""Gives each household a uniform random point in its zone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Codes, Floats, Seeds, first_of, offsets, plain
from fastpop.errors import Findings, InputError, refuse_each
from fastpop.kernels.placing import Triangles, draw_points
from fastpop.methods.extending import NewColumns
from fastpop.methods.fit import Cause
from fastpop.methods.job import Part
from fastpop.methods.place.job import Placed, Placing, zones_of_rows
from fastpop.tables.geography.boundaries import POLYGON, Polygons
from fastpop.tables.geography.coordinates import XY, read_points
from fastpop.tables.table import Table, row_name

MOST_OUTSIDE = 0.05  # of the households that have points. So few may lie beyond a boundary that is roughly drawn
STRAYS = 2  # and so may so many, however few have points
TALLEST = 1.0  # degree of latitude, across which a degree of longitude changes by a few per cent at most
MOST_CUTS = 12  # of a polygon that is taller, or cannot be triangulated


@dataclass
class Scattering(Placing):
    """A household that has both coordinates keeps them."""

    in_degrees: bool
    polygons: Polygons
    points: Floats | None  # that the households have

    @property
    def column(self) -> str:
        return "points"

    def added(self, *by_row: Array) -> NewColumns:
        return {axis: pa.array(values, from_pandas=True) for axis, values in zip(XY, by_row[0].T, strict=True)}

    def place(self, run: slice, seeds: Seeds) -> Placed:
        rows = self.rows(run)
        zones = zones_of_rows(self.starts, run)
        points = np.full((len(rows), 2), np.nan) if self.points is None else self.points[rows]
        moving = np.isnan(points).any(axis=1)
        movers = np.bincount(zones[moving], minlength=len(seeds))
        drawn = np.full((movers.sum(), 2), np.nan)
        # The settled key the draws too, or one seed would put newcomers on the very points that it gave those.
        np.add.at(seeds, zones[~moving], pd.util.hash_array(points[~moving, 0]))
        draw_points(self._triangles(run), offsets(movers), seeds, drawn)
        points[moving] = drawn
        unplaced = np.bincount(zones[np.isnan(points[:, 0])], minlength=len(seeds))
        return Placed(points, {"placed": movers - unplaced, "unplaced": unplaced})

    def summary(self, by_zone: dict[str, Array]) -> Part:
        return self.outcome(by_zone["placed"], by_zone["unplaced"], {}, Cause.NO_BOUNDARY)

    def _triangles(self, run: slice) -> Triangles:
        in_run = slice(*np.searchsorted(self.polygons.zone, [run.start, run.stop]))
        tallest = TALLEST if self.in_degrees else np.inf
        by_polygon = [_triangulate(shape, tallest, MOST_CUTS) for shape in self.polygons.shapes[in_run]]
        corners = np.concatenate([np.empty((0, 3, 2)), *by_polygon])
        first, second = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
        areas = np.abs(first[0] * second[1] - first[1] * second[0])
        if self.in_degrees:
            areas *= np.cos(np.radians(corners[:, :, 1].mean(axis=1)))
        zones = np.repeat(self.polygons.zone[in_run] - run.start, [len(triangles) for triangles in by_polygon])
        starts = offsets(np.bincount(zones, minlength=run.stop - run.start))
        return Triangles(starts, plain(corners, np.float64), plain(areas, np.float64))


def settled_points(households: Table, polygons: Polygons, zone_of: Codes, findings: Findings) -> Floats | None:
    """Points that lie outside their zones in numbers are not the households' own."""
    if not all(map(households.find, XY)):
        if lone := first_of(list(filter(households.find, XY))):
            raise InputError(f"{households.name} has a column {lone!r}, which the points would replace. Rename it.")
        return None
    points = read_points(households, XY).xy
    is_outside = polygons.lie_outside(points[:, 0], points[:, 1], zone_of)
    problem = f"{households.name} has households whose x and y lie outside their zone"
    if is_outside.sum() > max(MOST_OUTSIDE * np.isfinite(points[:, 0]).sum(), STRAYS):
        advice = (
            'If they are copied from others, give the table rename = { x = "source_x", y = "source_y" }. '
            "If they are in another reference system, give it as crs."
        )
        refuse_each(problem, advice, is_outside, row_name)
    findings.warn_each(problem, "They stay there.", is_outside, row_name)
    return points


def _triangulate(polygon: Any, tallest: float, cuts: int) -> Floats:
    """Return (triangles, 3, 2). GEOS gives up on some polygons whose holes touch, and those are cut in halves."""
    import shapely

    west, south, east, north = polygon.bounds
    if north - south <= tallest or cuts == 0:
        try:
            return shapely.get_coordinates(shapely.constrained_delaunay_triangles(polygon)).reshape(-1, 4, 2)[:, :3]
        except shapely.errors.GEOSException as error:
            if cuts == 0:
                raise InputError(
                    f"The boundary near {west:g}, {south:g} is too tangled ({error}). Simplify it."
                ) from None
    middle = (south + north) / 2
    halves = shapely.intersection(polygon, shapely.box(west, [south, middle], east, [middle, north]))
    pieces: Array = shapely.get_parts(halves)
    pieces = pieces[(shapely.get_type_id(pieces) == POLYGON) & (shapely.area(pieces) > 0)]
    return np.concatenate([np.empty((0, 3, 2)), *(_triangulate(piece, tallest, cuts - 1) for piece in pieces)])
