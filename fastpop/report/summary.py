"""A run in a few lines, for a terminal or a notebook."""

from collections import Counter

import numpy as np

from fastpop.errors import Finding, number
from fastpop.kernels.core.counting import ABSOLUTE
from fastpop.report import readings
from fastpop.report.charts import render
from fastpop.report.record import Record, missed_sums, sums_in_words

HEADERS = ("control", "level", "targets", "targets missed", "sum of misses", "r", "RMSE")


def headline(record: Record) -> str:
    shown = [name for name in ("households", "persons", "weights") if name in record.counts]
    counts = [f"{record.counts[name]:,} {name}" for name in shown]
    if quarters := list(record.runs.values())[-1].group_quarters:
        counts[0] = f"{record.counts['households'] - quarters:,} households, {quarters:,} places in group quarters"
    made = " and ".join(counts)
    runs = list(record.runs)
    last = f" in {runs[-1]}, the last of {len(runs)}" if runs != [""] else ""
    return f"{record.method}: {made}{last} (seed {record.seed})"


def verdict(record: Record) -> str:
    binding = [control for control in record.fit if control.binding]
    cells = sum(control.cells for control in binding)
    sums = missed_sums(record.runs.values())
    sentences = [f"All {cells:,} targets are met."]
    if record.missed:
        cells += len(sums)
        sentences = [f"{cells - record.missed:,} of {cells:,} targets are met; {record.missed:,} are missed"]
        amounts = [(name, *miss) for control in binding for name, miss in control.amounts_missed.items()]
        counts = record.missed - len(sums) - sum(count for _, count, _ in amounts)
        missed_by = rounded(sum(control.missed_by for control in binding) - sum(by for *_, by in amounts))
        if counts == record.missed:
            sentences[0] += f", by {missed_by} in all"
        elif counts:
            sentences[0] += f", {counts:,} of them counts in a zone, by {missed_by} in all"
        sentences[0] += "."
        if record.floor is not None and counts and not amounts:
            sentences.append(_floor_in_words(record.floor, missed_by))
        sentences += [
            f"The amount {name} is missed in {count:,} {'zone' if count == 1 else 'zones'}, by {rounded(by)} in all."
            for name, count, by in amounts
        ]
        sentences.append(sums_in_words(sums))
    if estimates := sum(control.estimates for control in binding):
        within = _percent(sum(control.within_margin for control in binding), estimates)
        sentences.append(f"Of the {estimates:,} with a margin of error, {within} lie within it.")
    return " ".join(filter(None, [*sentences, readings.doubts_in_words(record.findings)]))


def earlier_misses(record: Record) -> list[Finding]:
    """Warn whoever reads the end of a chain of the steps before it that missed their targets."""
    missed: Counter[str] = Counter()
    for control in (control for run in record.runs.values() for control in run.controls.values()):
        missed[control.step] += control.missed * control.binding
    advice = "The population's report says which, and why."
    return [
        Finding("warning", f"The step {step} misses {count:,} targets", advice)
        for step, count in missed.items()
        if step and count
    ]


def _floor_in_words(floor: float, missed_by: str) -> str:
    if rounded(floor) == missed_by:
        meaning = "no population made of this sample can miss by less"
    elif floor > 0:
        meaning = "that much cannot be avoided with this sample, and the rest may or may not be"
    else:
        meaning = "nothing shows that it cannot be avoided, but fastpop found no population without it"
    return f"The proven floor of that miss is {rounded(floor)}: {meaning}."


def validation(record: Record) -> str:
    """Return a line on the tables that were only held against the result, if there are any."""
    clauses = []
    for control in record.fit:
        if control.validates:
            clause = f"{control.control} is off by {rounded(control.absolute_error)}"
            if control.total:
                clause += f", so {control.absolute_error / 2 / abs(control.total):.1%} is misplaced"
            if control.total and control.guess_error is not None:
                guess = control.guess_error / 2 / abs(control.total)
                clause += f", against {guess:.1%} if each zone were like its area's sample"
            if control.estimates:
                clause += f", with {_percent(control.within_margin, control.estimates)} of cells within their margins"
            clauses.append(clause)
    return f"Validation, not fitted: {'; '.join(clauses)}." if clauses else ""


def rounded(miss: float) -> str:
    return number(round(miss, 1) if miss >= 1 else miss)


def _percent(part: int, whole: int) -> str:
    """Rounded down, so that 100% means all."""
    return f"{10_000 * part // whole / 100:g}%" if whole else ""


def _fit_rows(record: Record) -> list[tuple[str, ...]]:
    return [
        (
            c.control,
            c.level,
            f"{c.cells:,}",
            f"{c.missed:,}" if c.binding else "validation" if c.validates else "guide",
            rounded(c.missed_by) if c.binding else rounded(c.absolute_error) if c.validates else "",
            "" if c.r is None else f"{c.r:.4f}",
            "" if c.rmse is None else f"{c.rmse:.3f}",
        )
        for c in record.fit
    ]


def _spread_column(record: Record) -> list[str]:
    """Return the mean and standard deviation over replicates of each control's absolute error."""
    replicates: dict[str, Counter[str]] = {}
    for label, tally in record.runs.items():
        errors = {name: control.moments[ABSOLUTE] or 0 for name, control in tally.controls.items()}
        replicates.setdefault(label.partition("/")[0], Counter()).update(errors)
    by_control = ([errors[c.control] for errors in replicates.values()] for c in record.fit)
    return [f"{np.mean(errors):,.1f} (sd {np.std(errors, ddof=1):,.1f})" for errors in by_control]


def fit_summary(record: Record) -> list[tuple[str, ...]]:
    """Return the headers, and a row for each control."""
    rows = [HEADERS, *_fit_rows(record)]
    if any(control.estimates for control in record.fit):
        shares = ["within margin", *(_percent(c.within_margin, c.estimates) for c in record.fit)]
        rows = [(*row, share) for row, share in zip(rows, shares, strict=True)]
    if (record.replicates or 0) < 2:
        return rows
    return [(*row, last) for row, last in zip(rows, ["error of a replicate", *_spread_column(record)], strict=True)]


def as_text(record: Record) -> str:
    opening = filter(None, [headline(record), verdict(record), validation(record)])
    return "\n".join([*opening, "", *readings.aligned(fit_summary(record))])


def steps_in_words(record: Record) -> str:
    steps = [f"{step.name} {'was reused' if step.is_reused else f'took {step.seconds:.1f} s'}" for step in record.steps]
    return f"Earlier steps: {', '.join(steps)}.\n" * bool(steps)


def overview(record: Record) -> dict[str, object]:
    """Return what both the notebook's summary and the page start with."""
    return {
        "headline": headline(record),
        "verdict": verdict(record),
        "validation": validation(record),
        "fit": fit_summary(record),
        "warnings": [str(finding) for finding in record.findings if finding.kind == "fault"],
        "readings": readings.overview(record.readings),
        "notes": [notes._asdict() for notes in readings.notes(record.readings)],
    }


def as_html(record: Record) -> str:
    return render("summary.html", **overview(record))
