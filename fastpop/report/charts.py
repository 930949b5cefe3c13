"""Charts as plain HTML and SVG. Importing a plotting library would take longer than the report may."""

import math
import re
from html import escape

from fastpop.errors import number
from fastpop.report.tally import GRID_STEPS, GRID_WIDTH

Picture = dict[str, dict[str, float]]  # series, label
MOST_BARS = 24


def _in_order(labels: list[str]) -> list[str]:
    """Sort by the first number in each label."""
    return sorted(labels, key=lambda label: int(n[0]) if (n := re.search(r"\d{1,9}", label)) else math.inf)


def _bar(value: float, largest: float, series: int) -> str:
    return f'<i class="s{series % 3}" style="width:{100 * max(value, 0) / largest:.1f}%"></i>'


def _legend(names: list[str]) -> str:
    return "<p class=key>" + "".join(f'<b class="s{i % 3}"></b>{escape(n)} ' for i, n in enumerate(names)) + "</p>"


def bars(picture: Picture) -> str:
    """A row for each label, with a bar for each series. Of many labels, the largest are shown."""
    labels = list(dict.fromkeys(label for series in picture.values() for label in series))
    heights = {label: max(series.get(label, 0) for series in picture.values()) for label in labels}
    shown = set(sorted(labels, key=lambda label: -heights[label])[:MOST_BARS])
    largest = max([1, *heights.values()])
    rows = []
    for label in (label for label in labels if label in shown):
        values = [series.get(label, 0) for series in picture.values()]
        drawn = "".join(_bar(value, largest, i) for i, value in enumerate(values))
        figures = "".join(f"<td>{number(round(value, 1))}</td>" for value in values)
        rows.append(f"<tr><th>{escape(label)}</th><td class=bar>{drawn}</td>{figures}</tr>")
    more = f"<p class=key>The largest {len(shown)} of {len(labels):,}.</p>" if len(shown) < len(labels) else ""
    return f"{_legend(list(picture)) if len(picture) > 1 else ''}<table class=bars>{''.join(rows)}</table>{more}"


def pyramid(picture: Picture) -> str:
    labels = _in_order(list(dict.fromkeys(label for series in picture.values() for label in series)))[::-1]
    picture = {name: {label: picture[name].get(label, 0) for label in labels} for name in sorted(picture)}
    if len(picture) != 2:
        return bars(picture)
    (left, right) = picture.values()
    largest = max(value for side in picture.values() for value in side.values())
    rows = "".join(
        f'<tr title="{number(left[label])} and {number(right[label])}">'
        f'<td class="bar left">{_bar(left[label], largest, 0)}</td><th>{escape(label)}</th>'
        f"<td class=bar>{_bar(right[label], largest, 1)}</td></tr>"
        for label in labels
    )
    names = [f"{name}: {number(sum(side.values()))}" for name, side in picture.items()]
    return f'{_legend(names)}<table class="bars pyramid">{rows}</table>'


def heat_map(picture: Picture) -> str:
    """The series are the rows, from the bottom up."""
    largest = max([1, *(value for row in picture.values() for value in row.values())])
    rows = [
        f"<tr><th>{escape(name)}</th>"
        + "".join(f'<td title="{number(n)}" style="opacity:{math.sqrt(n / largest):.2f}"></td>' for n in row.values())
        + "</tr>"
        for name, row in reversed(picture.items())
    ]
    across = "".join(f"<th>{escape(label.partition('-')[0])}</th>" for label in next(iter(picture.values())))
    return f"<table class=heat>{''.join(rows)}<tr><th></th>{across}</tr></table>"


def scatter(points: list[int]) -> str:
    """Results against targets, both on a log scale. A dot stands for every target in its cell of the grid."""
    cells = [divmod(point, GRID_WIDTH) for point in points]
    scale = 200 / max([GRID_STEPS * 4, *map(max, cells)])
    dots = "".join(f"M{x * scale:.0f} {200 - y * scale:.0f}h0" for x, y in cells)
    ticks = ""
    for value, label in {0: "0", 10: "10", 100: "100", 10**3: "1k", 10**4: "10k", 10**5: "100k", 10**6: "1M"}.items():
        if (at := GRID_STEPS * math.log2(1 + value) * scale) <= 200:
            ticks += f'<text x="{at:.0f}" y="216">{label}</text><text x="-17" y="{204 - at:.0f}">{label}</text>'
    return (
        '<svg viewBox="-48 -8 264 244" role="img" aria-label="result against target">'
        f'<path class="axis" d="M0 0V200H200M0 200L200 0"/><path class="dots" d="{dots}"/>{ticks}'
        '<text x="100" y="232">target</text><text transform="translate(-38 100) rotate(-90)">result</text></svg>'
    )
