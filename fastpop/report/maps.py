"""Maps of the zones: their polygons as SVG paths that fit a page, and what each part adds to their colours."""

from collections.abc import Sequence

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Floats, offsets, sum_by_code
from fastpop.errors import Findings, number
from fastpop.methods.fit import MISSES, FitBlock
from fastpop.methods.job import Part
from fastpop.population.pieces import Piece
from fastpop.report.charts import Chart
from fastpop.tables.geography.boundaries import Boundaries, Polygons
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.output import Copies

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


# Maps of the zones: what each part adds to them, and their classes and colours on the page.


MISS = "Miss"
VALIDATION = "Difference from the validation tables"
NONE = "#f1f3f5"
BLANK = "#ffffff"
BLUES = "#d3e3f3", "#9dc1e4", "#5f9bd0", "#2f6fad", "#17416b"
ORANGES = "#fde3c3", "#f6bd7c", "#e8923a", "#c4621a", "#833708"
LONGEST_NAME = 24  # characters of a zone's name in its tooltip, which three maps repeat
LINE_SHARE = 0.012  # of the side of a typical zone


def count_by_zone(part: Part, level: str) -> dict[str, dict[str, float]]:
    """Return what a part adds to each map, by zone. Zones that it adds nothing to are left out."""
    maps: dict[str, dict[str, float]] = {}
    unit = next((name for name in ("households", "persons", "weights") if name in part.tables), None)
    if unit is not None:
        maps[unit.capitalize()] = _rows_by_zone(part.tables[unit], level, weighted=unit == "weights")
    at_level = [block for block in part.fit if block.level == level]
    if MISSES in part.tables:  # which also has the misses of the zones within
        misses = pa.table(part.tables[MISSES]).to_pandas()
        misses = misses[misses["level"] == level]
        maps[MISS] = dict(zip(misses["zone"], misses["missed_by"].tolist(), strict=True))
    elif binding := [block for block in at_level if block.binding]:
        maps[MISS] = _errors(binding)
    if validating := [block for block in at_level if block.validates]:
        maps[VALIDATION] = _errors(validating)
    return maps


def _rows_by_zone(table: pa.Table | pd.DataFrame | Copies | Piece, level: str, weighted: bool) -> dict[str, float]:
    if isinstance(table, Copies):
        table = table.new
    if not isinstance(table, pd.DataFrame):
        names = [name for name in (level, *["weight"] * weighted) if name in table.column_names]
        table = table.select(names or table.column_names[:1]).to_pandas()
    column = table[level] if level in table else pd.Series(np.full(len(table), "all"))
    codes, zones = Labels.encode(column)
    counts = sum_by_code(codes, len(zones), table["weight"] if weighted else None)
    return dict(zip(zones.text.to_pylist(), counts.tolist(), strict=True))


def _errors(blocks: list[FitBlock]) -> dict[str, float]:
    """The blocks have the same zones."""
    errors = np.sum(
        [np.where(block.missed, np.abs(block.results - block.targets), 0).sum(axis=1) for block in blocks], axis=0
    )
    missed = np.flatnonzero(errors)
    return dict(zip(blocks[0].zones.take(missed).to_pylist(), errors[missed].tolist(), strict=True))


def maps(outlines: Outlines, by_zone: dict[str, dict[str, float]]) -> list[tuple[str, Chart]]:
    drawn = []
    for measure in sorted(by_zone, key=lambda measure: (measure == VALIDATION, measure != MISS)):
        values = np.array([by_zone[measure].get(zone, 0) for zone in outlines.zones], np.float64)
        colours = ORANGES if measure in (MISS, VALIDATION) else BLUES
        drawn.append((f"{measure} by {outlines.level}", choropleth(outlines, values, colours)))
    return drawn


def choropleth(outlines: Outlines, values: Floats, colours: tuple[str, ...]) -> Chart:
    """Zones with 0, and those with no figure, are classes of their own. The others have about as many zones each."""
    names = _short_names(outlines.zones)
    is_shaded = np.isfinite(values) & ((values != 0) | (values < 0).any())
    shaded = values[is_shaded]
    shares = np.arange(len(colours)) / len(colours)
    lows = np.unique(np.quantile(shaded, shares, method="higher")) if len(shaded) else shaded
    class_of = np.where(np.isfinite(values), np.searchsorted(lows, values, "right"), len(lows) + 1)
    shades = np.linspace(len(colours) - 1, 0, len(lows)).round().astype(int)[::-1]
    classes = [
        _class(names, values, np.flatnonzero(class_of == i), colour)
        for i, colour in enumerate([NONE, *(colours[shade] for shade in shades), BLANK])
        if (class_of == i).any()
    ]
    side = np.sqrt(outlines.width * outlines.height / max(len(values), 100))
    stroke = round(float(LINE_SHARE * side), 2)
    return {
        "template": "map.html",
        "classes": classes,
        "width": outlines.width,
        "height": outlines.height,
        "stroke": stroke,
    }


def _figure(value: float) -> str:
    return number(round(value, 1 if abs(value) >= 10 else 2)) if np.isfinite(value) else "no figure"


def _short_names(names: Sequence[str]) -> list[str]:
    """Cut long names at the end, or else at the start, if that still tells them apart."""
    kept = LONGEST_NAME - 1
    for cut in (lambda name: f"{name[:kept]}…", lambda name: f"…{name[-kept:]}"):
        short = [name if len(name) <= LONGEST_NAME else cut(name) for name in names]
        if len(set(short)) == len(set(names)):
            return short
    return list(names)


def _class(names: list[str], values: Floats, zones: Array, colour: str) -> dict[str, object]:
    ends = dict.fromkeys(_figure(end) for end in (values[zones].min(), values[zones].max()))
    titles = [(zone, f"{names[zone]}: {_figure(values[zone])}") for zone in zones.tolist()]
    return {"label": " to ".join(ends), "colour": colour, "zones": titles}
