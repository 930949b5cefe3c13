"""Makes a crosswalk by laying one set of boundaries over another."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Codes, Floats
from fastpop.errors import Findings, InputError, refuse_each, require_between
from fastpop.interop.exports.destination import exporting
from fastpop.output.formats import as_arrow
from fastpop.output.lines import Lines
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.boundaries import Boundaries, read_boundaries
from fastpop.tables.geography.coordinates import XY, find_axes, read_points
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.table import fold, row_name

SLIVER = 0.01  # two agencies' lines for one street seldom cut off more of a zone
ARITHMETIC = 1e-9  # of an area


class Zones(NamedTuple):
    name: str
    labels: Labels
    shapes: Array  # (zones)


class Intersections(NamedTuple):
    """The other zone is one past the last for what lies in none."""

    zone: Codes
    other: Codes
    amounts: Floats  # of area, or of points


@dataclass(frozen=True, kw_only=True)
class Overlay:
    zone: str
    level: str
    points: TableSource | None = None
    weight: str | None = None
    sliver: float = SLIVER
    outside: str = "outside"

    def crosswalk(
        self, zones: TableSource, others: TableSource, findings: Findings
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the crosswalk, and the slivers that it leaves out."""
        require_between(0.0, 0.5, sliver=self.sliver)
        if len({fold(self.zone), fold(self.level), "share"}) < 3:
            raise InputError("zone, level and share are the crosswalk's columns, so must differ. Rename one of them.")
        if self.weight is not None and self.points is None:
            raise InputError("weight is a column of the points. Give them, or remove it.")
        first = read_boundaries(zones)
        second = read_boundaries(others).to(first.crs)
        fine, coarse = _dissolved(first, self.zone), _dissolved(second, self.level)
        if self.outside in coarse.labels.text.to_pylist():
            raise InputError(f"{second.name} has a {self.level} called {self.outside!r}. Give outside another name.")
        _require_apart(coarse, second.name, self.sliver)
        pairs = _by_area(fine, coarse)
        if (pairs.other == len(coarse.labels)).all():
            raise InputError(f"{first.name} and {second.name} do not overlap. Give both in one reference system.")
        is_sliver = _are_slivers(pairs, len(coarse.labels), self.sliver)
        if self.points is not None:
            pairs, is_sliver = self._by_points(fine, coarse, pairs, is_sliver, first, findings)

        def table(rows: Array, among: Array) -> pd.DataFrame:
            totals = np.bincount(pairs.zone[among], pairs.amounts[among], len(fine.labels))
            names = pa.concat_arrays([coarse.labels.text, pa.array([self.outside], pa.string())])
            columns = {self.zone: fine.labels.text.take(pairs.zone[rows]), self.level: names.take(pairs.other[rows])}
            return pa.table(columns | {"share": pairs.amounts[rows] / totals[pairs.zone[rows]]}).to_pandas()

        slivers = table(is_sliver, np.ones(len(is_sliver), bool))
        findings.warn_each(
            "Slivers are left out of the crosswalk",
            "Lower sliver to keep more.",
            slivers["share"].to_numpy() + ARITHMETIC,
            lambda row: "{} in {} ({:.2%})".format(*slivers.iloc[row]),
        )
        is_untouched = np.bincount(pairs.other[~is_sliver], minlength=len(coarse.labels))[: len(coarse.labels)] == 0
        problem = f"{second.name} has a {self.level} that no {self.zone} touches, which the crosswalk lacks"
        findings.warn_each(problem, "Leave it out of the controls too.", is_untouched, coarse.labels.__getitem__)
        return table(~is_sliver, ~is_sliver), slivers

    def _by_points(
        self,
        fine: Zones,
        coarse: Zones,
        by_area: Intersections,
        is_sliver: Array,
        boundaries: Boundaries,
        findings: Findings,
    ) -> tuple[Intersections, Array]:
        """A part without points is a sliver, however large. A zone without any goes by area."""
        import shapely

        assert self.points is not None
        inputs = Inputs()
        table = inputs.load_records(self.points, "points", Wanted())
        findings.extend(inputs.findings)
        x, y = read_points(table, find_axes(table.find) or XY).to(boundaries.crs).T
        refuse_each(
            f"{table.name} has points without x or y", "Fill them in, or remove them.", ~np.isfinite(x + y), row_name
        )
        weights = table.weights(self.weight)
        inputs.settle()
        points = shapely.points(x, y)
        zone, other = (_zone_of(points, zones) for zones in (fine, coarse))
        is_inside = zone < len(fine.labels)
        if not is_inside.any():
            raise InputError(f"No point of {table.name} lies in {boundaries.name}. Give both in one reference system.")
        findings.warn_each(f"{table.name} has points in no {self.zone}, which do not count", "", ~is_inside, row_name)

        width = len(coarse.labels) + 1
        of_areas = by_area.zone.astype(np.int64) * width + by_area.other
        keys, position = np.unique(np.append(of_areas, (zone * width + other)[is_inside]), return_inverse=True)
        amounts = np.bincount(position[len(of_areas) :], weights[is_inside], len(keys)).astype(np.float64)
        zone_of, other_of = (codes.astype(np.int32) for codes in np.divmod(keys, width))
        has_none = np.bincount(zone_of, amounts) == 0
        problem = f"{table.name} has no points in some zones, whose shares go by area"
        findings.warn_each(problem, "", has_none, fine.labels.__getitem__)
        is_dropped = amounts == 0
        by_default = has_none[by_area.zone]
        amounts[position[: len(of_areas)][by_default]] = by_area.amounts[by_default]
        is_dropped[position[: len(of_areas)][by_default]] = is_sliver[by_default]
        return Intersections(zone_of, other_of, amounts), is_dropped


def write_crosswalk(crosswalk: pd.DataFrame, slivers: pd.DataFrame, path: Path) -> list[Path]:
    """The zones' names are written as they are, since a project must match them."""
    tables = {path: crosswalk, path.with_name(f"{path.stem}_slivers{path.suffix}"): slivers}
    if path.suffix.lower() != ".csv":
        raise InputError(f"The output must be a file whose name ends in .csv, not {path.name!r}.")
    with exporting(path.parent, [file.name for file in tables]) as drafts:
        for file, table in tables.items():
            Lines(as_arrow(table), None).write(drafts / file.name)
    return list(tables)


def _require_apart(zones: Zones, name: str, sliver: float) -> None:
    """A household lies in one zone of a level, so two that overlap by more than a sliver are of different levels."""
    import shapely

    tree = shapely.STRtree(zones.shapes)
    first, second = np.hstack([tree.query(zones.shapes, predicate=relation) for relation in ("overlaps", "covers")])
    first, second = np.unique(np.sort([first, second], axis=0)[:, first != second], axis=1)
    shared = shapely.area(shapely.intersection(zones.shapes[first], zones.shapes[second]))
    smaller = np.minimum(shapely.area(zones.shapes[first]), shapely.area(zones.shapes[second]))
    refuse_each(
        f"{name} has zones that overlap",
        "Make a crosswalk for each kind, such as elementary and secondary districts, from a file of its own.",
        shared * (shared > max(sliver, SLIVER) * smaller),
        lambda pair: f"{zones.labels[first[pair]]} and {zones.labels[second[pair]]}",
    )


def _dissolved(boundaries: Boundaries, column: str) -> Zones:
    """Each zone's polygons become one shape."""
    import shapely

    codes, labels = boundaries.properties.labels(column, sort=True)
    zone_of = codes[boundaries.feature_of]
    counts = np.bincount(zone_of, minlength=len(labels))
    refuse_each(
        f"{boundaries.name} has a {column} without a polygon", "Draw it, or remove it.", counts == 0, labels.__getitem__
    )
    groups = np.split(boundaries.shapes[np.argsort(zone_of, kind="stable")], np.cumsum(counts)[:-1])
    shapes = np.empty(len(labels), object)
    shapes[:] = [group[0] if len(group) == 1 else shapely.union_all(group) for group in groups]
    return Zones(column, labels, shapes)


def _by_area(fine: Zones, coarse: Zones) -> Intersections:
    """Areas in square degrees serve too, since they are compared only within a zone."""
    import shapely

    other, zone = shapely.STRtree(fine.shapes).query(coarse.shapes, predicate="intersects")
    whole = shapely.area(fine.shapes)
    areas = whole[zone]
    shapely.prepare(coarse.shapes)
    is_cut = ~shapely.contains_properly(coarse.shapes[other], fine.shapes[zone])
    areas[is_cut] = shapely.area(shapely.intersection(fine.shapes[zone[is_cut]], coarse.shapes[other[is_cut]]))
    areas = np.append(areas, whole - np.bincount(zone, areas, len(whole)))
    zone = np.append(zone, np.arange(len(whole)))
    other = np.append(other, np.full(len(whole), len(coarse.labels)))
    order = np.lexsort((other, zone))
    order = order[areas[order] > ARITHMETIC * whole[zone[order]]]
    return Intersections(zone[order].astype(np.int32), other[order].astype(np.int32), areas[order])


def _are_slivers(pairs: Intersections, outside: int, sliver: float) -> Array:
    """A village is a small share of a large zone, and still no sliver. Nor is any zone's largest part."""
    zone, other, areas = pairs
    largest = np.zeros(zone.max() + 1)
    np.maximum.at(largest, zone, areas)
    is_small = (areas < sliver * np.bincount(zone, areas)[zone]) & (areas < largest[zone])
    return np.asarray(is_small & ((other == outside) | (areas < sliver * np.bincount(other, areas)[other])))


def _zone_of(points: Array, zones: Zones) -> Array:
    """Return one past the last for a point that is in none. One on a boundary goes to the first of its zones."""
    import shapely

    zone, point = shapely.STRtree(points).query(zones.shapes, predicate="intersects")
    found = np.full(len(points), len(zones.labels))
    np.minimum.at(found, point, zone)
    return found
