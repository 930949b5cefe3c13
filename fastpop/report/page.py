"""``report.html``: one page with no scripts and no links, made from the record alone."""

from collections.abc import Iterable
from html import escape
from pathlib import Path

from fastpop.methods.fit import CAUSES
from fastpop.methods.job import COUPLES, Pictures
from fastpop.report import charts, summary
from fastpop.report.demography import PYRAMID
from fastpop.report.record import Record
from fastpop.report.tally import WORST_ZONES, ControlTally, merge

REPORT = "report.html"
HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">"""


def page(record: Record) -> str:
    controls = merge(record.runs.values()).controls
    title = escape(summary.headline(record))
    sections = {
        "Target against result": _fit(record, controls),
        "The worst zones, and why": _worst(controls),
        "The population": _pictures(list(record.runs.values())[-1].pictures),
        "Warnings": _list(record.warnings),
        "This run": _list(
            [
                f"fastpop {record.fastpop_version}, seed {record.seed}, {sum(record.timings.values()):.1f} s",
                *(f"{name} (SHA-256 {checksum[:12]})" for name, checksum in record.inputs.items()),
            ]
        ),
    }
    style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
    warned = f" Warnings: {len(record.warnings)}, listed below." if record.warnings else ""
    return (
        f"{HEAD}<title>{title}</title><style>{style}</style><body><h1>{title}</h1>"
        f'<p class="verdict{" missed" * bool(record.missed)}">{escape(summary.verdict(record))}{warned}</p>\n'
        + "".join(f"<h2>{heading}</h2>{content}\n" for heading, content in sections.items() if content)
        + "</body></html>\n"
    )


def _list(items: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>" if items else ""


def _grid(figures: Iterable[tuple[str, str]], kind: str = "") -> str:
    shown = "".join(f"<figure><figcaption>{escape(title)}</figcaption>{chart}</figure>" for title, chart in figures)
    return f'<div class="grid {kind}">{shown}</div>' if shown else ""


def _fit(record: Record, controls: dict[str, ControlTally]) -> str:
    return (
        f"<div class=wide>{summary.html_table(summary.fit_summary(record))}</div><br>"
        + _grid(((name, charts.scatter(control.points)) for name, control in controls.items()), "small")
        + "<details><summary>Each category, summed over the zones</summary>"
        + _grid((name, charts.bars(control.totals)) for name, control in controls.items())
        + "</details>"
    )


def _worst(controls: dict[str, ControlTally]) -> str:
    misses = [(miss, name, control.level) for name, control in controls.items() for miss in control.worst]
    worst = sorted(misses, key=lambda row: -row[0].error)[:WORST_ZONES]
    if not worst:
        return ""
    proven = all(miss.zone_floor is not None for miss, *_ in worst)
    headers = ["target", "result", "control's miss", *(["zone's miss", "its floor"] if proven else [])]
    rows: list[tuple[str, ...]] = [("zone", "control", "furthest off", *headers, "cause")]
    for miss, name, level in worst:
        values = [miss.target, miss.result, miss.error, miss.zone_error, miss.zone_floor][: len(headers)]
        figures = (summary.rounded(value or 0) for value in values)
        rows.append((f"{level} {miss.zone}", name, miss.category, *figures, miss.cause))
    causes = {miss.cause for miss, *_ in worst}
    advice = [f"{cause.capitalize()}. {remedy}" for cause, remedy in CAUSES.values() if cause in causes]
    return f'<div class="wide prose">{summary.html_table(rows)}</div>{_list(advice)}'


def _pictures(pictures: Pictures) -> str:
    drawn = {PYRAMID: charts.pyramid, COUPLES: charts.heat_map}
    return _grid((title, drawn.get(title, charts.bars)(picture)) for title, picture in pictures.items() if picture)
