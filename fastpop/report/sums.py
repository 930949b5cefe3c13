"""Each category's estimates, summed over all zones. Misses that lie within their margins may still add up."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from fastpop.report.tally import Tally

NAMED_SUMS = 60  # in the verdict, which is more than a large table has. The report has them all
HEADERS = "category", "control", "sum of the table", "sum of the population", "off by", "combined margin"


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
