"""``report.html``: one page with no scripts and no links, made from the record alone."""

import msgspec

from fastpop.methods.fit import CAUSES
from fastpop.methods.job import COUPLES
from fastpop.methods.sections import Section
from fastpop.report import charts, sample_use, summary
from fastpop.report.demography import PYRAMID
from fastpop.report.maps import maps
from fastpop.report.oddities import oddity_table
from fastpop.report.record import Record
from fastpop.report.rendering import render
from fastpop.report.sums import missed_sums, sums_table
from fastpop.report.tally import WORST_ZONES, ControlTally, ZoneMiss, merge
from fastpop.report.years import newcomer_charts, year_table

REPORT = "report.html"
CHARTS = {PYRAMID: charts.pyramid, COUPLES: charts.heat_map}  # by a picture's title; the others are bars
CHECKSUM_DIGITS = 12  # enough to tell two files apart by eye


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
        usage=sample_use.usage_table(last.usage),
        borrowing=sample_use.borrowing_in_words(last.reliance),
        borrowers=sample_use.borrowing_table(last.reliance),
        thinness=sample_use.thinness_in_words(last.reliance),
        thin_zones=sample_use.thinness_table(last.reliance),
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
