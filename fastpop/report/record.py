"""The record of a run, as ``run.json`` holds it."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec

from fastpop.blocks.compare import plain_statistics
from fastpop.errors import Finding
from fastpop.methods.plausibility import KINDS, ODDITIES
from fastpop.report.maps import Outlines
from fastpop.report.tally import MISSED, Tally, merge
from fastpop.tables.readings import Reading
from fastpop.version import VERSION

FAR_ABOVE = 4  # times the real share
LEAST_COUNT = 10  # fewer may be chance

NAMED_SUMS = 60  # in the verdict, which is more than a large table has. The report has them all
HEADERS = "category", "control", "sum of the table", "sum of the population", "off by", "combined margin"

FORMAT_VERSION = 2


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def oddity_warnings(oddities: dict[str, tuple[int, int]]) -> list[Finding]:
    return [
        Finding(
            "warning",
            f"There are {count:,} {KINDS[name].description}: {_percent(count / among)}, "
            f"where real populations have up to {_percent(KINDS[name].real)}",
            f"The table {ODDITIES!r} has them by zone. Check those zones' tables against each other.",
            size=count,
        )
        for name, (count, among) in oddities.items()
        if count >= LEAST_COUNT and count > FAR_ABOVE * KINDS[name].real * among > 0
    ]


def oddity_table(oddities: dict[str, tuple[int, int]]) -> list[tuple[str, ...]]:
    """Return the headers and the rows, or nothing."""
    rows = [
        (name, KINDS[name].description, f"{count:,}", _percent(count / among), _percent(KINDS[name].real))
        for name, (count, among) in oddities.items()
        if among
    ]
    return [("oddity", "who", "count", "share", "real share, up to"), *rows] if rows else []


class MissedSum(NamedTuple):
    control: str
    label: str
    target: float
    result: float
    margin: float  # the root of the summed squares of the zones' margins

    @property
    def gap(self) -> str:
        return f"{self.result / self.target - 1:+.1%}" if self.target > 0 else f"{self.result - self.target:+,.0f}"


def missed_sums(runs: Iterable[Tally]) -> list[MissedSum]:
    """Return the sums that are off by more than their combined margins in any run, the furthest off first."""
    missed = []
    for run in runs:
        for name, control in run.controls.items():
            for category, squared_margin in control.estimated.get("squared_margin", {}).items():
                target, result = (control.estimated[side][category] for side in ("target", "result"))
                label = control.labels.get(category, category)
                if control.binding and abs(result - target) > max(math.sqrt(squared_margin), 1):
                    missed.append(MissedSum(name, label, target, result, math.sqrt(squared_margin)))
    missed.sort(key=lambda each: -abs(each.result - each.target) / max(abs(each.target), 1))
    worst: dict[tuple[str, str], MissedSum] = {}
    for each in missed:
        worst.setdefault((each.control, each.label), each)
    return list(worst.values())


def sums_in_words(missed: list[MissedSum]) -> str:
    if not missed:
        return ""
    named = [f"{each.label} ({each.control}) by {each.gap}" for each in missed[:NAMED_SUMS]]
    if len(missed) > NAMED_SUMS:
        named.append(f"and {len(missed) - NAMED_SUMS:,} more, which the report lists")
    subject = "1 category is" if len(missed) == 1 else f"{len(missed):,} categories are"
    return f"Summed over the zones, {subject} off by more than the combined margin: {'; '.join(named)}."


def sums_table(missed: list[MissedSum]) -> list[tuple[str, ...]]:
    rows = [
        (each.label, each.control, f"{each.target:,.0f}", f"{each.result:,.0f}", each.gap, f"{each.margin:,.0f}")
        for each in missed
    ]
    return [HEADERS, *rows] if rows else []


class ControlSummary(msgspec.Struct):
    control: str
    level: str
    binding: bool
    missed: int
    missed_by: float
    cells: int
    r: float | None
    rmse: float | None
    srmse: float | None
    absolute_error: float
    chi_square: float | None
    estimates: int = 0  # cells that have a margin of error
    within_margin: int = 0
    validates: bool = False  # it is only held against the result
    total: float = 0.0  # of its targets
    guess_error: float | None = None  # for validation: the absolute error if each zone were like its sample
    amounts_missed: dict[str, tuple[int, float]] = {}  # for each sum or mean: the targets missed, and by how much


class Stamp(msgspec.Struct, array_like=True):
    """Shows that a file is still as a run wrote it."""

    size: int
    modified: int  # in nanoseconds. A copy has another time, and is then told by its checksum
    crc32: int

    def has_content_of(self, other: "Stamp") -> bool:
        return (self.size, self.crc32) == (other.size, other.crc32)


class StoredPart(msgspec.Struct, array_like=True, omit_defaults=True):
    """One part of one table."""

    number: int
    rows: int = 0  # in CSV
    lines: tuple[int, int] = (0, 0)  # the first byte of those rows, and the end
    beneath: list[tuple[str, Stamp]] = []  # the files of earlier steps that have its other columns, from their folder


class StepRun(msgspec.Struct):
    """An earlier step that this run made or reused."""

    name: str
    seconds: float
    is_reused: bool


class Record(msgspec.Struct, kw_only=True):
    format_version: int = FORMAT_VERSION
    fastpop_version: str = VERSION
    method: str
    step: str = ""  # its name in a chain: that of its project file, or its method
    fingerprint: str = ""  # of all that a stored step depends on
    seed: int
    format: str = "parquet"
    replicates: int | None = None
    bootstrap: bool = False
    inputs: dict[str, str] = {}
    counts: dict[str, int]  # of the last population, if there are several
    fit: list[ControlSummary]  # over them all
    floor: float | None = None  # no population can miss by less, in all
    warnings: list[str]
    readings: list[Reading] = []  # how each table was read
    timings: dict[str, float]
    steps: list[StepRun] = []
    files: list[str] = []  # the files and folders that the run put in its folder
    names: dict[str, str] = {}  # the files that the project asks for, by table
    notes: dict[str, Any] = {}  # what a later run needs to build on this one
    findings: list[Finding]
    runs: dict[str, Tally]  # by folder; "" when there is one population
    outlines: Outlines | None = None  # of the zones, for maps
    further_outlines: list[Outlines] = []  # of the crosswalks' levels
    written: dict[str, Stamp | None] = {}  # every table's files, by path. One of a migrated folder may lack its stamp
    parts: dict[str, list[StoredPart]] = {}  # by the table's path. A file of CSV that has none is read whole
    kinds: dict[str, dict[str, str]] = {}  # the types of the columns of CSV, likewise
    report_is_sealed: bool = True  # its last line is its checksum

    @property
    def missed(self) -> int:
        """The targets that are missed. The sum of a category's estimates is one too."""
        return sum(control.missed for control in self.fit) + len(missed_sums(self.runs.values()))

    @property
    def doubts(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.kind == "doubt"]


def make_record(
    method: str, seed: int, findings: Iterable[Finding], runs: dict[str, Tally], timings: dict[str, float]
) -> Record:
    """``findings`` are those of the preparation."""
    findings = list(findings)
    foreseen = {finding.cause for finding in findings if finding.cause}  # one cause gives one warning
    whole = merge([Tally(findings=findings), *runs.values()])
    whole.findings = [
        each for each in whole.findings if not (each.cause in foreseen and each.problem.startswith(MISSED))
    ]
    whole.findings += oddity_warnings(whole.oddities)
    fit = [
        ControlSummary(
            name,
            c.level,
            c.binding,
            c.missed,
            c.missed_by,
            **plain_statistics(c.moments),  # type: ignore[arg-type]
            estimates=c.estimates,
            within_margin=c.within_margin,
            validates=c.validates,
            total=sum(c.totals["target"].values()),
            guess_error=c.guess_error,
            amounts_missed={
                c.labels.get(category, category): (int(count), c.amounts_missed["by"][category])
                for category, count in c.amounts_missed.get("targets", {}).items()
                if count
            },
        )
        for name, c in whole.controls.items()
    ]
    return Record(
        method=method,
        seed=seed,
        counts=list(runs.values())[-1].counts,
        fit=fit,
        floor=whole.floor,
        warnings=[str(finding) for finding in whole.findings],
        timings={name: round(seconds, 3) for name, seconds in timings.items()},
        findings=whole.findings,
        runs=runs,
    )
