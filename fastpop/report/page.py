"""``report.html``: one page with no scripts and no links, made from the record alone."""

import msgspec
import numpy as np

from fastpop.errors import number
from fastpop.methods.fit import CAUSES
from fastpop.methods.job import COUPLES, Reliance, Section, ZoneUsage
from fastpop.report import charts, summary
from fastpop.report.charts import render
from fastpop.report.maps import maps
from fastpop.report.record import Record, missed_sums, oddity_table, sums_table
from fastpop.report.tally import PYRAMID, WORST_ZONES, ControlTally, Tally, ZoneMiss, merge

Rows = list[tuple[str, ...]]  # the first has the headers

YEAR = "year="  # in the name of a folder

REPORT = "report.html"
CHARTS = {PYRAMID: charts.pyramid, COUPLES: charts.heat_map}  # by a picture's title; the others are bars
CHECKSUM_DIGITS = 12  # enough to tell two files apart by eye


def usage_table(zones: list[ZoneUsage]) -> Rows:
    rows = [
        (zone.area, f"{zone.offered:,}", f"{zone.used:,}", f"{zone.effective:,.1f}", zone.most_used) for zone in zones
    ]
    headers = "zone", "sample rows on offer", "rows used", "effective sample size", "rows used most"
    return [headers, *rows] if rows else []


def borrowing_in_words(reliance: Reliance) -> str:
    if not reliance.borrowed:
        return ""
    return f"{reliance.borrowed / reliance.total:.1%} of the population comes from the sample rows of other zones."


def borrowing_table(reliance: Reliance) -> Rows:
    rows = [
        (zone.zone, f"{zone.native_rows:,}", f"{zone.borrowed_rows:,}", f"{zone.share:.1%}")
        for zone in reliance.borrowers
    ]
    return [("zone", "its own sample rows", "rows of other zones on offer", "share borrowed"), *rows]


def thinness_in_words(reliance: Reliance) -> str:
    if not reliance.thin_zones:
        return ""
    counted = f"{reliance.thin_zones:,} of {reliance.zones:,}"
    return f"Zones that rest on few sample rows, or on one row copied many times: {counted}."


def thinness_table(reliance: Reliance) -> Rows:
    rows = [
        (
            zone.zone,
            number(round(zone.size, 1)),
            f"{zone.used:,}",
            f"{zone.effective:,.1f}",
            f"{zone.top_share:.0%}",
            zone.most_used,
        )
        for zone in reliance.thinnest
    ]
    return [("zone", "its size", "rows used", "effective sample size", "share of one row", "rows used most"), *rows]


def _years(record: Record) -> dict[str, Tally]:
    """Return those of the last replicate."""
    replicate = list(record.runs)[-1].partition(YEAR)[0]
    return {label: tally for label, tally in record.runs.items() if label.partition(YEAR)[0] == replicate}


def year_table(record: Record) -> list[tuple[str, ...]]:
    """Return the headers and the rows, or nothing."""
    years = {label.partition(YEAR)[2]: tally for label, tally in _years(record).items() if YEAR in label}
    if not years:
        return []
    names = [name for name in ("households", "persons", "added", "removed") if name in record.counts]
    rows = [
        (
            year,
            *(f"{tally.counts[name]:,}" for name in names),
            f"{sum(control.missed for control in tally.controls.values() if not control.step):,}",
        )
        for year, tally in years.items()
    ]
    return [("year", *names, "targets missed"), *rows]


def _rough(mean: float) -> str:
    """A large table's mean is that of some of its rows, so three digits are shown."""
    return number(float(f"{mean:.3g}"))


def newcomer_charts(record: Record) -> list[tuple[str, charts.Chart]]:
    """The base is the table before the first year. The new households are those of all years."""
    years = [tally.comparisons for tally in _years(record).values()]
    figures = []
    for name, first in years[0].items():
        base = np.array(first.base)
        new = np.sum([year[name].new for year in years], axis=0)
        if not (base.any() and new.any()):
            continue
        means = first.base_sum / base.sum(), sum(year[name].new_sum for year in years) / new.sum()
        picture = {
            f"{side}, mean {_rough(mean)}": dict(zip(first.bands, 100 * counts / counts.sum(), strict=True))
            for side, counts, mean in zip(("base", "new"), (base, new), means, strict=True)
        }
        figures.append((f"{name}, in per cent", charts.bars(picture)))
    return figures


def page(record: Record) -> str:
    controls = merge(record.runs.values()).controls
    last = list(record.runs.values())[-1]
    pictures = last.pictures
    worst = _worst(controls)
    causes = {miss.cause for miss, *_ in worst}
    mapped = [(record.outlines, last.by_zone)] if record.outlines else []
    mapped += [(outlines, last.by_further_zone.get(outlines.level, {})) for outlines in record.further_outlines]
    return render(
        "page.html",
        **summary.overview(record),
        missed=record.missed or len(record.doubts),
        sums=sums_table(missed_sums(record.runs.values())),
        scatters=[(name, charts.scatter(control.points)) for name, control in controls.items()],
        categories=[(name, charts.bars(_in_words(control))) for name, control in controls.items()],
        replicates=_replicates_in_words(record),
        worst=_worst_table(worst) if worst else [],
        remedies=[f"{cause.capitalize()}. {remedy}" for cause, remedy in CAUSES.values() if cause in causes],
        pictures=[(title, CHARTS.get(title, charts.bars)(picture)) for title, picture in pictures.items() if picture],
        sections=list(map(_section, last.sections)),
        atlases=[
            (msgspec.structs.asdict(outlines), maps(outlines, by_zone)) for outlines, by_zone in mapped if by_zone
        ],
        usage=usage_table(last.usage),
        borrowing=borrowing_in_words(last.reliance),
        borrowers=borrowing_table(last.reliance),
        thinness=thinness_in_words(last.reliance),
        thin_zones=thinness_table(last.reliance),
        thin_remedy=last.reliance.remedy,
        years=year_table(record),
        newcomers=newcomer_charts(record),
        oddities=oddity_table(last.oddities),
        examples=[f"Household {example.household_id}. {example.members}" for example in last.examples],
        provenance=[
            f"fastpop {record.fastpop_version}, seed {record.seed}, {sum(record.timings.values()):.1f} s",
            *(f"{name} (SHA-256 {checksum[:CHECKSUM_DIGITS]})" for name, checksum in record.inputs.items()),
        ],
    )


def _in_words(control: ControlTally) -> dict[str, dict[str, float]]:
    """Return a control's totals by their labels, unless two categories share one."""
    if len(set(control.labels.values())) < len(control.labels):
        return control.totals
    return {
        side: {control.labels.get(category, category): total for category, total in totals.items()}
        for side, totals in control.totals.items()
    }


def _section(section: Section) -> dict[str, object]:
    figures = [(title, charts.bars(picture)) for title, picture in section.pictures.items()]
    if section.flows is not None:
        figures.append(("The largest flows", charts.flow_map(section.flows)))
    return {
        "title": section.title,
        "note": section.note,
        "figures": figures,
        "table": section.table,
        "folded": list(section.folded.items()),
    }


def _replicates_in_words(record: Record) -> str:
    if record.bootstrap:
        return (
            "Each replicate has its own bootstrap of the sample, and its own targets within their margins of error. "
            "The range that fastpop estimate gives also has what sets a zone apart in ways that no control shows."
        )
    if record.replicates:
        return "The replicates differ only in their random draws. Their spread is no interval for the true figures."
    return ""


def _worst(controls: dict[str, ControlTally]) -> list[tuple[ZoneMiss, str, str]]:
    """Return the largest misses, each with its control and level."""
    misses = [(miss, name, control.level) for name, control in controls.items() for miss in control.worst]
    return sorted(misses, key=lambda row: -row[0].error)[:WORST_ZONES]


def _worst_table(worst: list[tuple[ZoneMiss, str, str]]) -> list[tuple[str, ...]]:
    headers = ["its target", "its result", "sum of the control's misses"]
    if all(miss.zone_floor is not None for miss, *_ in worst):
        headers += ["sum of the zone's misses", "of which unavoidable"]
    rows: list[tuple[str, ...]] = [("zone", "control", "category furthest off", *headers, "cause")]
    for miss, name, level in worst:
        values = [miss.target, miss.result, miss.error, miss.zone_error, miss.zone_floor][: len(headers)]
        figures = (summary.rounded(value or 0) for value in values)
        rows.append((f"{level} {miss.zone}", name, miss.category, *figures, miss.cause))
    return rows
