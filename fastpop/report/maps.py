"""Maps of the zones: what each part adds to them, and their classes and colours on the page."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Floats, sum_by_code
from fastpop.errors import number
from fastpop.methods.fit import MISSES, FitBlock
from fastpop.methods.job import Part
from fastpop.population.pieces import Piece
from fastpop.report.charts import Chart
from fastpop.report.outlines import Outlines
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.output import Copies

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
