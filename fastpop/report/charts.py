"""HTML from templates, which escape every value, and the figures that they draw.

A plotting library would take longer to import than most runs take.
"""

import math
import re
from functools import cache
from pathlib import Path

import minijinja
import msgspec

from fastpop.errors import number
from fastpop.methods.job import FlowMap
from fastpop.report.tally import GRID_STEPS, GRID_WIDTH

TEMPLATES = Path(__file__).with_name("templates")

Picture = dict[str, dict[str, float]]  # series, label
Chart = dict[str, object]  # a template's name, and its values

MOST_BARS = 24  # fit a screen
SIDE = 200  # of a scatter plot, in the units of its template
LEAST_DOUBLINGS = 4  # on its axes, so that a few small targets do not fill it
WIDEST_LINE = 14  # on a map of flows, whose longer side is 1,000
TICKS = {"0": 0, "10": 10, "100": 100, "1k": 10**3, "10k": 10**4, "100k": 10**5, "1M": 10**6}


@cache
def _environment() -> minijinja.Environment:
    return minijinja.Environment(
        loader=lambda name: (TEMPLATES / name).read_text(encoding="utf-8"),
        auto_escape_callback=lambda name: "html",
        undefined_behavior="strict",
        filters={"number": number},
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, **values: object) -> str:
    return _environment().render_template(template, **values)


def _labels(picture: Picture) -> list[str]:
    return list(dict.fromkeys(label for series in picture.values() for label in series))


def _first_number(label: str) -> float:
    found = re.search(r"\d{1,9}", label)
    return int(found[0]) if found else math.inf


def _rows(picture: Picture, labels: list[str]) -> list[dict[str, object]]:
    largest = max([1, *(value for series in picture.values() for value in series.values())])
    rows: list[dict[str, object]] = []
    for label in labels:
        values = [series.get(label, 0) for series in picture.values()]
        widths = [round(float(100 * max(value, 0) / largest), 1) for value in values]
        rows.append({"label": label, "widths": widths, "figures": [number(round(value, 1)) for value in values]})
    return rows


def bars(picture: Picture) -> Chart:
    """A row for each label, with a bar for each series. Of many labels, the largest are shown."""
    labels = _labels(picture)
    heights = {label: max(series.get(label, 0) for series in picture.values()) for label in labels}
    largest = set(sorted(labels, key=lambda label: -heights[label])[:MOST_BARS])
    rows = _rows(picture, [label for label in labels if label in largest])
    return {"template": "bars.html", "key": list(picture), "rows": rows, "labels": len(labels)}


def pyramid(picture: Picture) -> Chart:
    labels = sorted(_labels(picture), key=_first_number)[::-1]
    picture = {name: {label: picture[name].get(label, 0) for label in labels} for name in sorted(picture)}
    if len(picture) != 2:
        return bars(picture)
    key = [f"{name}: {number(sum(side.values()))}" for name, side in picture.items()]
    return {"template": "pyramid.html", "key": key, "rows": _rows(picture, labels)}


def heat_map(picture: Picture) -> Chart:
    """The series are the rows, from the bottom up."""
    largest = max([1, *(value for row in picture.values() for value in row.values())])
    rows = [
        (name, [(count, round(math.sqrt(count / largest), 2)) for count in row.values()])
        for name, row in reversed(picture.items())
    ]
    across = [label.partition("-")[0] for label in _labels(picture)]
    return {"template": "heat_map.html", "rows": rows, "across": across}


def scatter(points: list[int]) -> Chart:
    """Results against targets, both on a log scale. A dot stands for every target in its square of the grid."""
    squares = [divmod(point, GRID_WIDTH) for point in points]
    scale = SIDE / max([GRID_STEPS * LEAST_DOUBLINGS, *map(max, squares)])
    ticks = [(label, round(GRID_STEPS * math.log2(1 + value) * scale)) for label, value in TICKS.items()]
    return {
        "template": "scatter.html",
        "dots": [(round(x * scale), round(y * scale)) for x, y in squares],
        "ticks": [(label, at) for label, at in ticks if at <= SIDE],
    }


def flow_map(flows: FlowMap) -> Chart:
    """A line is as wide as its flow is large. It ends in a dot, and one that stays where it starts is only that."""
    largest = max([1, *(line[-1] for line in flows.lines)])
    lines = [[*line, round(max(WIDEST_LINE * line[-1] / largest, 1), 1)] for line in flows.lines]
    return {"template": "flows.html", **msgspec.structs.asdict(flows), "lines": lines}
