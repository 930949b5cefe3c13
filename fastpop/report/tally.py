"""What is kept of each part for the report, such as the age pyramid and household sizes of any method's rows."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, first_of
from fastpop.blocks.compare import merge_moments, moments_by
from fastpop.errors import Finding, Findings, number
from fastpop.methods.fit import CAUSES, Cause, FitBlock
from fastpop.methods.job import (
    THINNEST_ZONES,
    Comparison,
    ExampleHousehold,
    Part,
    Pictures,
    Reliance,
    Section,
    ZoneUsage,
)
from fastpop.methods.plausibility import EXAMPLES
from fastpop.methods.ranges import Apartness
from fastpop.population.pieces import Piece
from fastpop.tables.columns import for_output, is_compound, joined, spelt_out

PYRAMID = "Age pyramid"
SIZES = "Household sizes"
AGE_NAMES = ["age", "agep", "p?age_?(band|group|class|years?)?\\d*"]
SEX_NAMES = ["sex", "gender", "p(sex|gender)"]
SIZE_NAMES = ["size", "persons", "np", "hh_?size"]
AGE_BANDS = [f"{low}-{low + 4}" for low in range(0, 90, 5)] + ["90+"]
MOST_LABELS = 30  # of a column of text; the rest count as unknown
UNKNOWN = "other or unknown"
OPEN_AGE = 90  # where the last of the bands starts
OPEN_SIZE = 8
HIGHEST = 200  # above any age or size, and keeps a vast float within the integers


def demography(part: Part) -> Pictures:
    (households, of_households), (persons, of_persons) = (
        part.distinct.get(name, (part.tables.get(name), None)) for name in ("households", "persons")
    )
    pictures = {}
    sizes = _column(households, SIZE_NAMES)
    if (age := _column(persons, AGE_NAMES)) is not None:
        pictures[PYRAMID] = _pyramid(age, _column(persons, SEX_NAMES), of_persons)
    if sizes is not None and _is_number(sizes):
        pictures[SIZES] = _sizes(_whole(sizes), of_households)
    elif households is not None and (ids := _column(persons, ["household_id"])) is not None:
        pictures[SIZES] = _sizes(pc.value_counts(ids.drop_null()).field("counts").to_numpy(), None)
    return pictures


def is_pictured(header: str) -> bool:
    """Tell whether a column of this name may serve for a picture."""
    return any(re.fullmatch(pattern, header, re.IGNORECASE) for pattern in [*AGE_NAMES, *SEX_NAMES, *SIZE_NAMES])


def _column(table: pa.Table | pd.DataFrame | Piece | None, patterns: list[str]) -> pa.Array | None:
    if table is None:
        return None
    names = table.columns if isinstance(table, pd.DataFrame) else table.column_names
    name = first_of([name for pattern in patterns for name in names if re.fullmatch(pattern, str(name), re.IGNORECASE)])
    if name is None:
        return None
    column = for_output(table[name]) if isinstance(table, pd.DataFrame) else joined(table[name])
    return spelt_out(column.to_pandas()) if is_compound(column.type) else column


def _is_number(column: pa.Array) -> bool:
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def _whole(column: pa.Array) -> Array:
    values = column.to_numpy(zero_copy_only=False)
    return np.asarray(np.nan_to_num(values, nan=-1).clip(-1, HIGHEST) if values.dtype.kind == "f" else values, np.int64)


def _coded(column: pa.Array) -> tuple[Array, list[str]]:
    """Return codes and labels, the last of which is for missing values."""
    coded = column if pa.types.is_dictionary(column.type) else pc.dictionary_encode(column)
    labels = [str(label) for label in coded.dictionary[:MOST_LABELS].to_pylist()]
    codes = coded.indices.cast(pa.int32()).fill_null(len(labels)).to_numpy()
    return np.minimum(codes, len(labels)), [*labels, UNKNOWN]


def _pyramid(age: pa.Array, sex: pa.Array | None, copies: Array | None) -> dict[str, dict[str, float]]:
    if _is_number(age):
        bands = np.append(np.arange(OPEN_AGE + 1) // 5, len(AGE_BANDS)).take(_whole(age).clip(-1, OPEN_AGE))
        labels = [*AGE_BANDS, UNKNOWN]
    else:
        bands, labels = _coded(age)
    sexes, names = (np.int32(0), ["all"]) if sex is None else _coded(sex)
    counts = np.bincount(bands + sexes * len(labels), copies, len(names) * len(labels)).reshape(len(names), -1)
    return {
        name: {label: count for label, count in zip(labels, row.tolist(), strict=True) if count}
        for name, row in zip(names, counts, strict=True)
        if row.any()
    }


def _sizes(sizes: Array, copies: Array | None) -> dict[str, dict[str, float]]:
    counts = np.bincount(sizes.clip(0, OPEN_SIZE), copies, OPEN_SIZE + 1)[1:].tolist()
    return {"households": dict(zip([*map(str, range(1, OPEN_SIZE)), f"{OPEN_SIZE}+"], counts, strict=True))}


# What is remembered of a part once its rows are written: small, and summed over areas.


MISSED = "Targets are missed"
WORST_ZONES = 10  # of a control, which the report lists
# Results are set against targets on a log grid.
GRID_STEPS = 10  # to a doubling
GRID_WIDTH = 512  # steps in all
GRID_END = 1e15  # the largest value that they reach


class ZoneMiss(msgspec.Struct):
    error: float
    zone: str
    category: str  # the one that is furthest off
    target: float
    result: float
    cause: str
    zone_error: float | None = None  # of all controls in and within the zone
    zone_floor: float | None = None


class ControlTally(msgspec.Struct):
    level: str
    binding: bool
    moments: list[float | None]  # JSON has no infinity, which the squares of a vast sum may reach
    missed: int
    missed_by: float
    worst: list[ZoneMiss]
    points: list[int]  # the cells of the grid that hold any
    totals: dict[str, dict[str, float]]  # "target" and "result", by category
    estimates: int = 0  # targets that have a margin of error
    within_margin: int = 0
    validates: bool = False
    guess_error: float | None = None  # for validation: the absolute error if each zone were like its sample
    estimated: dict[str, dict[str, float]] = {}  # "target", "result" and "squared_margin" of those, by category
    amounts_missed: dict[str, dict[str, float]] = {}  # "targets" and "by", for the categories that are no counts
    labels: dict[str, str] = {}
    step: str = ""  # the earlier step of a chain that it belongs to


class Tally(msgspec.Struct):
    counts: dict[str, int] = {}
    controls: dict[str, ControlTally] = {}
    findings: list[Finding] = []
    pictures: Pictures = {}
    carry: Any = None
    floor: float | None = None  # of the miss, in the methods that prove one
    sample_rows: int = 0  # of fit_weights, which lists only those that have a weight
    group_quarters: int = 0  # among the rows of the households
    oddities: dict[str, tuple[int, int]] = {}
    examples: list[ExampleHousehold] = []
    comparisons: dict[str, Comparison] = {}
    usage: list[ZoneUsage] = []
    by_zone: dict[str, dict[str, float]] = {}
    by_further_zone: dict[str, dict[str, dict[str, float]]] = {}
    reliance: Reliance = msgspec.field(default_factory=Reliance)
    sections: list[Section] = []
    apartness: list[Apartness] = []


def tally_part(part: Part) -> Tally:
    findings = Findings(part.findings)
    tallies = [Tally(controls={block.control: _tally_block(block, findings)}) for block in part.fit]
    counts = {name: len(table) for name, table in part.tables.items()}
    tally = merge([*tallies, Tally(counts, {}, list(findings), demography(part) | part.pictures)])
    tally.carry = part.carry
    tally.oddities = part.oddities
    tally.examples = part.examples
    tally.comparisons = part.comparisons
    tally.usage = part.usage
    tally.reliance = part.reliance
    tally.sections = part.sections
    tally.apartness = part.apartness
    tally.by_zone = part.by_zone
    tally.by_further_zone = part.by_further_zone
    tally.floor = part.floor
    tally.sample_rows = part.sample_rows
    tally.group_quarters = part.group_quarters
    return tally


def _tally_block(block: FitBlock, findings: Findings) -> ControlTally:
    targets = block.targets
    results = block.results
    missed = block.missed
    moments = moments_by(np.zeros(targets.size, np.int64), 1, targets.ravel(), results.ravel())[0].tolist()
    tally = ControlTally(block.level, block.binding, moments, 0, 0.0, [], *_overview(block), validates=block.validates)
    if block.margins is not None:
        estimates = ~np.isnan(block.margins) & ~np.isnan(targets)
        tally.estimates = int(estimates.sum())
        tally.within_margin = int((estimates & ~missed).sum())
        if tally.estimates:
            sides = {"target": targets, "result": results, "squared_margin": block.margins**2}
            tally.estimated = {name: _by_category(block, np.where(estimates, side, 0)) for name, side in sides.items()}
    tally.labels = dict(block.labels)
    if block.guess is not None:
        tally.guess_error = float(np.nansum(np.abs(block.guess - targets)))
    if not block.binding or not missed.any():
        return tally
    errors = np.where(missed, np.abs(results - targets), 0)
    causes = block.cause_codes
    labels = [block.labels.get(category, category) for category in block.categories]
    tally.missed = int(missed.sum())
    tally.missed_by = float(errors.sum())
    tally.amounts_missed = {
        name: {category: figure for category, figure in _by_category(block, side).items() if category in block.amounts}
        for name, side in (("targets", missed), ("by", errors))
    }
    errors = block.errors
    by_zone = errors.sum(axis=1)
    for z in np.argsort(-by_zone, kind="stable")[: min(WORST_ZONES, np.count_nonzero(by_zone))].tolist():
        k = errors[z].argmax()
        figures = float(targets[z, k]), float(results[z, k]), CAUSES[causes[z, k]][0]
        tally.worst.append(ZoneMiss(float(by_zone[z]), block.zones[z].as_py(), labels[k], *figures))
        if block.zone_misses is not None:
            tally.worst[-1].zone_error, tally.worst[-1].zone_floor = block.zone_misses[z].tolist()

    def describe(cell: int) -> str:
        z, k = divmod(cell, len(block.categories))
        figures = f"{number(results[z, k])} for a target of {number(targets[z, k])}"
        return f"{block.level} {block.zones[z].as_py()}, {labels[k]}, has {figures}"

    for code in np.unique(causes[missed]):
        cause, advice = CAUSES[Cause(code)]
        findings.warn_each(f"{MISSED} ({cause})", advice, (errors * (causes == code)).ravel(), describe, cause)
    return tally


def _by_category(block: FitBlock, cells: Array) -> dict[str, float]:
    return dict(zip(block.categories, cells.sum(axis=0).tolist(), strict=True))


def _overview(block: FitBlock) -> tuple[list[int], dict[str, dict[str, float]]]:
    known = ~np.isnan(block.targets)
    sides = {"target": np.where(known, block.targets, 0), "result": np.where(known, block.results, 0)}
    x, y = ((GRID_STEPS * np.log2(1 + side[known].clip(0, GRID_END)) + 0.5).astype(np.int32) for side in sides.values())
    totals = {name: _by_category(block, side) for name, side in sides.items()}
    return pd.unique(x * GRID_WIDTH + y).tolist(), totals


def _add(sums: dict[str, dict[str, float]], picture: dict[str, dict[str, float]]) -> None:
    for series, values in picture.items():
        by_label = sums.setdefault(series, {})
        for label, value in values.items():
            by_label[label] = by_label.get(label, 0) + value


def _added(first: dict[str, dict[str, float]], second: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    sums = {series: dict(values) for series, values in first.items()}
    _add(sums, second)
    return sums


def merge(tallies: Iterable[Tally]) -> Tally:
    counts: Counter[str] = Counter()
    findings = Findings()
    merged = Tally()
    points: dict[str, set[int]] = {}
    for tally in tallies:
        counts.update(tally.counts)
        findings.extend(tally.findings)
        for name, new in tally.controls.items():
            points.setdefault(name, set()).update(new.points)
            old = merged.controls.get(name)
            merged.controls[name] = new if old is None else _merge_controls(old, new)
        for title, picture in tally.pictures.items():
            merged.pictures[title] = _added(merged.pictures.get(title, {}), picture)
        for name, (count, among) in tally.oddities.items():
            earlier_count, earlier_among = merged.oddities.get(name, (0, 0))
            merged.oddities[name] = earlier_count + count, earlier_among + among
        merged.examples = sorted([*merged.examples, *tally.examples])[:EXAMPLES]
        merged.comparisons |= tally.comparisons
        merged.usage = sorted([*merged.usage, *tally.usage])[:THINNEST_ZONES]
        merged.reliance += tally.reliance
        merged.sections += tally.sections
        merged.apartness = tally.apartness or merged.apartness
        _add(merged.by_zone, tally.by_zone)
        for level, by_zone in tally.by_further_zone.items():
            _add(merged.by_further_zone.setdefault(level, {}), by_zone)
        merged.group_quarters += tally.group_quarters
        merged.sample_rows = max(merged.sample_rows, tally.sample_rows)
        if tally.floor is not None:
            merged.floor = (merged.floor or 0) + tally.floor
    merged.controls = {
        name: msgspec.structs.replace(control, points=sorted(points[name]))
        for name, control in sorted(merged.controls.items(), key=lambda named: not named[1].step)
    }
    merged.counts = dict(counts)
    merged.findings = list(findings)
    return merged


def _merge_controls(a: ControlTally, b: ControlTally) -> ControlTally:
    """The points are left to the caller."""
    return msgspec.structs.replace(
        a,
        moments=merge_moments(a.moments, b.moments),
        missed=a.missed + b.missed,
        missed_by=a.missed_by + b.missed_by,
        worst=sorted(a.worst + b.worst, key=lambda miss: -miss.error)[:WORST_ZONES],
        totals=_added(a.totals, b.totals),
        estimates=a.estimates + b.estimates,
        within_margin=a.within_margin + b.within_margin,
        guess_error=None if a.guess_error is None else a.guess_error + (b.guess_error or 0),
        estimated=_added(a.estimated, b.estimated),
        amounts_missed=_added(a.amounts_missed, b.amounts_missed),
    )
