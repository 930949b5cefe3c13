"""Puts a question to every run of a population, and writes the answer as a table and a page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.errors import Findings, InputError, number
from fastpop.estimates.figures import Ranging, estimates, every_group, figures
from fastpop.estimates.question import Query, Question
from fastpop.estimates.summing import add_up, summed_by
from fastpop.interop.exports.destination import exporting
from fastpop.methods.ranges import CONTROL_COUNTS
from fastpop.output.formats import as_arrow, write_parquet
from fastpop.output.lines import Lines
from fastpop.output.population import Population, is_output, open_runs
from fastpop.output.stored import Tables
from fastpop.report.charts import render
from fastpop.report.maps import BLUES, ORANGES, Outlines, choropleth, draw_outlines
from fastpop.report.record import Record, make_record
from fastpop.report.summary import earlier_misses
from fastpop.report.tally import Tally
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.boundaries import read_boundaries
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels.encoding import Labels

SHOWN_ROWS = 500  # the file beside the page has them all

SUFFIXES = ".csv", ".parquet"


def estimate_page(
    title: str,
    table: pd.DataFrame,
    notes: Sequence[str],
    is_share: bool,
    outlines: Outlines | None,
    row_of: Mapping[str, int],
) -> str:
    """``row_of`` has the table's row for each zone of the outlines that has one."""
    maps = []
    if outlines is not None:
        rows = [row_of.get(zone, -1) for zone in outlines.zones]
        drawn = {"Estimate": (table["estimate"], BLUES)}
        if "low" in table:
            drawn["Width of its range"] = table["high"] - table["low"], ORANGES
        for name, (column, colours) in drawn.items():
            values = np.append(column.to_numpy(np.float64), np.nan)[rows] * (100 if is_share else 1)
            maps.append((f"{name}, in percent" if is_share else name, choropleth(outlines, values, colours)))
    shown = table.head(SHOWN_ROWS)
    return render(
        "estimate.html",
        title=title,
        notes=list(notes),
        outlines=outlines and msgspec.structs.asdict(outlines),
        maps=maps,
        table=[
            list(map(str, table.columns)),
            *([_cell(value) for value in row] for row in shown.itertuples(index=False)),
        ],
        more=len(table) - len(shown),
    )


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else number(value)
    return "" if value is None or value is pd.NA else str(value)


class Estimate(NamedTuple):
    title: str
    table: pd.DataFrame
    paths: list[Path]  # that were written


def make_estimate(
    given: Population | TableSource,
    question: Question,
    output: Path | None,
    boundaries: TableSource | None,
    findings: Findings,
) -> Estimate:
    if output is not None and output.suffix.lower() not in SUFFIXES:
        raise InputError(f"The output must be a file whose name ends in {' or '.join(SUFFIXES)}, not {output.name!r}.")
    if output is None and boundaries is not None:
        findings.warn("boundaries is not used, since there is no output to draw a map in", "Give one.")
    population, labels = _opened(given, question, findings)
    record = population._record
    first = population._roster(labels[0])
    findings.extend(earlier_misses(record))
    query = question.query(first)
    outlines = None
    if output is not None and boundaries is None and len(query.keys) == 1:
        outlines = next((each for each in record.further_outlines if [each.level] == query.keys), record.outlines)
    # The run's outlines may be of finer zones, each of which is then drawn in the colour of the one that it lies in.
    drawn = None if outlines is None else first.find(query.unit, outlines.level)
    zone = first.zone and first.find(query.unit, first.zone)
    finer = _also_by(query, [drawn, zone])

    by_year: dict[str, list[str]] = {}
    for label in labels:
        by_year.setdefault(label.partition("year=")[2], []).append(label)
    tables = {}
    for year, replicates in by_year.items():
        found = []
        for label in replicates:
            source = first if label == labels[0] else population._roster(label)
            findings.extend(source.changes)
            ranging = _ranging(population, label, zone) if label == replicates[-1] != replicates[0] else None
            summed = add_up(source, question, finer, ranging.counts.index if ranging else pd.Index([]), findings)
            found.append(figures(summed, question, query.keys, ranging))
        fit = population._runs[label].pieces("fit").values() if "fit" in population._runs[label] else []
        tables[year] = estimates(found, every_group(fit, summed.sums, query.keys, zone), question, query)
    last = list(tables.values())[-1]
    table = last
    if "" not in tables:
        table = pd.concat(tables.values(), keys=list(map(int, tables)), names=["year"])
        table = table.reset_index("year", allow_duplicates=True).reset_index(drop=True)
    notes = _notes(record, len(replicates), last, query, findings)
    title = question.title(query)
    if output is None:
        return Estimate(title, table, [])

    row_of: dict[str, int] = {}
    if boundaries is not None:
        outlines, row_of = _from_boundaries(boundaries, last, query, findings)
    elif drawn is not None:
        row_of = _rows_of_finer_zones(summed_by(summed.sums, list({drawn, *query.keys})), drawn, query.keys[0], last)
    if not row_of:
        outlines = None
        notes.append("For a map, estimate by one level of zones, and give their boundaries, here or in the project.")
    if "" not in tables:
        notes.append(f"This page shows the year {list(tables)[-1]}.")
    page = estimate_page(title, last, notes, question.measure == "share", outlines, row_of)
    return Estimate(title, table, _write(table, page, output, findings))


def _opened(given: Population | TableSource, question: Question, findings: Findings) -> tuple[Population, list[str]]:
    """A plain table is a population of persons, unless the question's unit is households."""
    if isinstance(given, Population):
        return open_runs(given)
    if isinstance(given, Path) and (is_output(given) or not (given.is_file() or given.suffix == ".parquet")):
        return open_runs(given)
    unit = question.unit or "persons"
    inputs = Inputs()
    try:
        table = inputs.load_records(given, unit, Wanted())
    except InputError as error:
        inputs.settle(error)
    inputs.settle()
    findings.extend(inputs.findings)
    record = make_record("a table", 0, [], {"": Tally({unit: len(table)})}, {})
    record.readings = inputs.readings
    return Population(record, {"": Tables({unit: table.frame.copy})}, inputs.origin), [""]


def _also_by(query: Query, columns: list[str | None]) -> Query:
    further = list(filter(None, columns))
    wanted = query.wanted | {query.unit: [*query.wanted[query.unit], *further]}
    return query._replace(keys=list(dict.fromkeys([*query.keys, *further])), wanted=wanted)


def _ranging(population: Population, label: str, zone: str | None) -> Ranging | None:
    """Only a bootstrap has measured what sets its zones apart."""
    levels = population._record.runs[label].apartness
    if not levels or CONTROL_COUNTS not in population._runs[label]:
        return None
    counts = population._runs[label][CONTROL_COUNTS]
    return Ranging(levels, counts.set_index(counts.columns[0]), zone)


def _notes(record: Record, replicates: int, table: pd.DataFrame, query: Query, findings: Findings) -> list[str]:
    """Return what the page says of the figures. What may mislead is also a warning."""
    notes = [f"The estimate is the mean of {replicates:,} replicates."] * (replicates > 1)
    cautions = []
    advice = "For low and high, run synthesize with --replicates 20 --bootstrap."
    if "low" in table:
        notes.append("The true figure lies between low and high about nine times in ten.")
    elif replicates == 1:
        notes.append(f"There is no range, and figures that no control holds can be well off. {advice}")
    elif record.bootstrap:
        problem = "There is no range, since the run has not measured how far its zones differ from their sample"
        cautions.append((problem, "Give it a control with categories, in zones of some size, and run it again."))
    else:
        cautions.append(("There is no range, since these replicates differ only in their random draws", advice))
    if unknown := round(table["unknown"].sum()):
        problem = f"{unknown:,} {query.unit} are left out, since a value that the estimate reads is missing"
        cautions.append((problem, "The column unknown counts them. To take them in, use .fillna()."))
    for problem, advice in cautions:
        findings.warn(problem, advice)
    return notes + [f"{problem}. {advice}" for problem, advice in cautions]


def _from_boundaries(
    source: TableSource, table: pd.DataFrame, query: Query, findings: Findings
) -> tuple[Outlines, dict[str, int]]:
    if len(query.keys) != 1:
        raise InputError("A map needs an estimate by one column of zones. Give one by, or leave out boundaries.")
    codes, labels = Labels.encode(table.iloc[:, 0])
    zones = Level(labels, query.keys[0], "the population")
    boundaries = read_boundaries(source)
    outlines = draw_outlines(boundaries, boundaries.choose([zones]), findings)
    return outlines, {zones[code]: row for row, code in enumerate(codes.tolist()) if code >= 0}


def _rows_of_finer_zones(sums: pa.Table, finer: str, key: str, table: pd.DataFrame) -> dict[str, int]:
    """Return nothing unless each of the finer zones lies in one of the table's."""
    zones, keys = (Labels(sums[name].combine_chunks()).text.to_pylist() for name in (finer, key))
    if len(set(zones)) < len(zones):
        return {}
    codes, labels = Labels.encode(table.iloc[:, 0])
    rows = {labels[code]: row for row, code in enumerate(codes.tolist()) if code >= 0}
    return {zone: rows[key] for zone, key in zip(zones, keys, strict=True) if key in rows}


def _write(table: pd.DataFrame, page: str, output: Path, findings: Findings) -> list[Path]:
    paths = [output, output.with_suffix(".html")]
    with exporting(output.parent, [path.name for path in paths]) as drafts:
        if output.suffix.lower() == ".csv":
            Lines(as_arrow(table), findings).write(drafts / output.name)
        else:
            write_parquet(as_arrow(table), drafts / output.name)
        (drafts / paths[1].name).write_text(page, encoding="utf-8")
    return paths
