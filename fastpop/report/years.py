"""What the page shows of a transition: its years, and its new households beside the base."""

import numpy as np

from fastpop.errors import number
from fastpop.report import charts
from fastpop.report.record import Record
from fastpop.report.tally import Tally

YEAR = "year="  # in the name of a folder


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
