"""What each sample row adds to each category of one control."""

import difflib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Flags, Floats, first_of, sum_by_code
from fastpop.errors import Findings, nearest, refuse_each
from fastpop.methods.synthesize.inputs.control import QUARTERS, Control, by_columns, columns_counted
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.tables.columns import is_text, parse_numbers
from fastpop.tables.counting.counts import Counts, category_names, doubt_lower_ends
from fastpop.tables.expressions.parsing import as_name, ordered_names, total_kind
from fastpop.tables.labels.band_labels import MOST_LISTED
from fastpop.tables.labels.bands import has_ranges, match_labels, straddling
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, recode
from fastpop.tables.readings import as_toml, named
from fastpop.tables.table import Table, fold, row_name


class Bases(NamedTuple):
    """What a control's shares or means are taken of: the rows of its universe that have a value."""

    by_row: list[Array]  # for each base, how many each row has in it
    base_of: Codes  # (categories) -1 for a plain count or sum


class Counted(NamedTuple):
    """A control, and how the sample counts towards it. Rows that count alike have one *pattern*."""

    targets: Targets
    pattern_of: Codes  # (rows)
    patterns: Floats  # (patterns, categories)
    uncounted: Array | None = None  # (rows) those of its universe that are in no category, if there are any
    bases: Bases | None = None
    doubt_if_full: Callable[[], None] | None = None  # for rows that a table which fills its zones has no room for


def count_rows(control: Control, targets: Targets, long: Counts | None, sample: Sample, findings: Findings) -> Counted:
    """The targets that are returned also say whether their categories partition the sample."""
    unit = targets.unit
    evaluator = sample.evaluator(unit)
    table = evaluator.table
    counts = sample.of_unit(unit)
    if control.universe is not None:
        universe = evaluator.matches(control.universe, f"The {targets}, universe")[0]
        evaluator.guard(control.universe, universe)
        targets = replace(targets, has_universe=bool((counts & ~universe).any()))
        counts = counts & universe
    if control.total:
        return by_pattern(replace(targets, complete=not targets.has_universe), [sample.per_row(unit, counts)])
    bases = {k: counts for k in range(len(targets.categories)) if control.rescale}
    if long:
        targets, category, missing = _categorise(control, targets, long, table, counts)
        category = np.where(counts, category, np.int32(-1))
        hits = category >= 0
        width = len(targets.categories)
        bases = dict.fromkeys(range(width), counts) if control.rescale else {}
        if unit in (sample.unit, QUARTERS):
            counted = Counted(targets, category + 1, np.eye(width + 1, width, -1))
        else:
            counted = by_pattern(targets, [_compact(sample.per_row(unit, category == k)) for k in range(width)])
    else:
        hits = np.zeros(len(table), np.int32)
        missing = np.zeros(len(table), bool)
        columns = []
        for k, (name, condition) in enumerate((control.columns or {}).items()):
            matches, unknown = evaluator.counts(condition, f"The {targets}, column {name!r}")
            matches = matches * counts
            evaluator.guard(condition, matches.astype(bool, copy=False))
            if matches.dtype != bool:
                targets = replace(targets, sums=True, signed=targets.signed or bool((matches < 0).any()))
            if total_kind(condition) == "mean":
                bases[k] = counts & ~unknown
            hits += matches if matches.dtype == bool else ~unknown
            missing |= unknown
            columns.append(_compact(sample.per_row(unit, matches)))
        counted = by_pattern(targets, columns)
    if bases:
        counted = counted._replace(bases=_distinct_bases(bases, len(targets.categories), unit, sample))
    in_use = sample.in_use(unit) & counts
    targets = _with_coverage(targets, table, in_use, hits, missing, Findings() if control.validate else findings)
    counted = counted._replace(targets=targets)
    if not (targets.sums or control.validate):
        _doubt_ends(control, targets, table, in_use, hits)
    if not (targets.sums or control.validate or control.rescale):
        counted = counted._replace(
            doubt_if_full=_doubt_if_full(control, targets, table, in_use & (hits == 0) & missing, in_use & (hits > 1))
        )
    if targets.sums or (targets.covers_universe and targets.answered):
        return counted
    return counted._replace(uncounted=sample.per_row(unit, (hits == 0) & counts))


def _doubt_ends(control: Control, targets: Targets, table: Table, in_use: Flags, hits: Array) -> None:
    """Doubt ranges of one number that both have the value at which they meet, or both lack it."""
    names = set(map(table.find, columns_counted(replace(control, universe=None))))
    if len(names) > 1 or (name := first_of(list(names))) is None or (hits[in_use] == 1).all():
        return
    values = parse_numbers(table.narrow(name).values)
    once, amiss = (np.unique(values[rows & in_use & ~np.isnan(values)]) for rows in (hits == 1, hits != 1))
    ends = amiss[(amiss > once.min(initial=np.inf)) & (amiss < once.max(initial=-np.inf))]
    if control.by:  # a long table of single values may well omit one that nobody has
        is_ordered = bool(np.isnan(Labels.of(targets.categories).numbers).mean() > 1 / 2)
    else:
        is_ordered = all(map(ordered_names, (control.columns or {}).values()))
    if is_ordered and 0 < len(ends) < min(len(targets.categories), len(once) / 2):
        listed = ", ".join(f"{end:.15g}" for end in ends)
        how = "two categories" if (hits[values == ends[0]] > 1).any() else "no category"
        answers = {
            "each value is meant to be in one": "correct the ends of the ranges",
            "not": "give each category its own control",
        }
        table.reading.doubt(f"{name} {listed} is in {how} of the {targets}", answers)


def _doubt_if_full(
    control: Control, targets: Targets, table: Table, lacks_value: Flags, is_twice: Flags
) -> Callable[[], None] | None:
    if is_twice.any() and targets.covers_universe:
        what = f"{is_twice.sum():,} rows are in two categories of the {targets}, first {row_name(is_twice.argmax())}"
        answers = {
            "each is meant to be in one": "correct the ends of the ranges, as from <= to <",
            "the categories do overlap": "give each its own control",
        }
        return partial(table.reading.doubt, f"{what}, so they would get no weight", answers)
    if not lacks_value.any():
        return None
    names = dict.fromkeys(
        name for name in columns_counted(control) if table.find(name) and table.column(name)[lacks_value].hasnans
    )
    known = " and ".join(f"{as_name(name)}.notna()" for name in names)
    what = f"{lacks_value.sum():,} rows lack a value that the {targets} reads, first {row_name(lacks_value.argmax())}"
    answers = {"they are to keep their share": "give that control rescale = true"}
    if known:
        answers["they are to be left out"] = f"give the table where = {as_toml(known)}"
    return partial(table.reading.doubt, f"{what}, so they would get no weight", answers)


def _compact(amounts: Array) -> Array:
    """A control holds a column for each category, and a count of members seldom needs more than a byte."""
    return amounts.astype(np.min_scalar_type(amounts.max(initial=0))) if amounts.dtype == np.int32 else amounts


def _distinct_bases(bases: dict[int, Flags], categories: int, unit: str, sample: Sample) -> Bases:
    distinct: list[Flags] = []
    base_of = np.full(categories, -1, np.int32)
    for category, rows in bases.items():
        alike = (i for i, other in enumerate(distinct) if other is rows or np.array_equal(other, rows))
        base_of[category] = next(alike, len(distinct))
        distinct += [rows] if base_of[category] == len(distinct) else []
    return Bases([sample.per_row(unit, rows) for rows in distinct], base_of)


def by_pattern(targets: Targets, columns: list[Array]) -> Counted:
    if targets.sums:
        rows = np.column_stack(columns).astype(np.float64, copy=False)
        as_bytes = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
        _, examples, pattern_of = np.unique(as_bytes, return_index=True, return_inverse=True)
        return Counted(targets, pattern_of.astype(np.int32), rows[examples])
    numbers, examples = number_alike(columns, len(columns[0]))
    return Counted(targets, numbers, np.column_stack([column[examples] for column in columns]).astype(np.float64))


def _with_coverage(
    targets: Targets, table: Table, in_use: Flags, hits: Array, missing: Flags, findings: Findings
) -> Targets:
    """``hits`` is the number of categories that each household or person is in."""
    nowhere = (hits == 0) & in_use
    skipped = nowhere & missing
    left_out = nowhere & ~missing
    twice = (hits > 1) & in_use
    advice = "Fill them in, or give them a category with .isna()."
    if targets.rescale:
        advice = f"They keep their share of the sample, and the table's shares hold among the rest. {advice}"
    findings.warn_each(
        f"{table.name} has missing values in a column that the {targets} reads, and those rows count in no category",
        advice,
        in_use & missing if targets.sums else skipped,
        row_name,
    )
    if targets.sums:
        return replace(targets, answered=not skipped.any(), covers_universe=False, complete=False)
    findings.warn_each(
        f"The categories of the {targets} overlap, so rows of {table.name} count more than once",
        "Check the ends of the ranges; if it is meant, give each its own control.",
        twice,
        row_name,
    )
    if len(targets.categories) > 1:
        findings.warn_each(
            f"The categories of the {targets} leave out rows of {table.name}",
            "Those rows can only fill what the table leaves of a zone. If that is not meant, add or widen a category.",
            left_out,
            row_name,
        )
    return replace(
        targets,
        answered=not skipped.any(),
        disjoint=not twice.any(),
        covers_universe=not left_out.any(),
        complete=not (left_out.any() or targets.has_universe),
    )


def _categorise(
    control: Control, targets: Targets, long: Counts, table: Table, counts: Flags
) -> tuple[Targets, Codes, Array]:
    """Return the targets, each row's category of a long table, and which rows lack a value.

    A combination of the table's labels that the sample has and the table lacks is added, with targets of 0.
    """
    columns = []
    missing = np.zeros(len(table), bool)
    for i, ((in_table, theirs), labels) in enumerate(
        zip(by_columns(control).items(), long.labels.values(), strict=True)
    ):
        codes, values = Labels.encode(table.column(theirs))
        found = match_labels(labels, values, f"{targets.source}, column {in_table!r}")
        is_wanted = np.bincount(long.codes[:, i], (targets.values > 0).any(axis=0), len(labels)) > 0
        _judge_labels(long.table, in_table, table, theirs, labels, values, found, is_wanted)
        if (
            2 * sum_by_code(codes[counts], len(values))[found < 0].sum() > counts.sum()
            and not np.isnan(values.numbers).any()
        ):
            doubt_lower_ends(long.table, in_table, labels)
        columns.append(recode(codes, found))
        table.guard_bands(theirs, labels, np.where(counts, columns[-1], -1))
        missing |= codes < 0
    if len(columns) == 1:  # every label is listed
        return targets, columns[0], missing
    shape = long.shape
    combination_of, examples = number_alike((codes + 1 for codes in columns), len(table))
    combinations = np.array([codes[examples] for codes in columns])
    known = (combinations >= 0).all(axis=0)
    cells = np.ravel_multi_index(tuple(combinations[:, known]), shape)
    listed = np.ravel_multi_index(tuple(long.codes.T), shape)
    every = np.union1d(listed, cells)
    if len(every) > len(listed):
        places = np.searchsorted(every, listed)
        widened = _widened(targets.values, places, len(every), 0.0)
        widened[targets.absent & np.isnan(targets.values).all(axis=1)] = np.nan
        targets = replace(
            targets,
            values=widened,
            margins=None if targets.margins is None else _widened(targets.margins, places, len(every), np.nan),
            disagrees=np.zeros(widened.shape, bool),
            categories=category_names(list(long.labels.values()), np.column_stack(np.unravel_index(every, shape))),
        )
    category = np.full(len(examples), -1, np.int32)
    category[known] = np.searchsorted(every, cells)
    return targets, category[combination_of], missing


def _widened(values: Floats, places: Array, width: int, filler: float) -> Floats:
    wide = np.full((len(values), width), filler)
    wide[:, places] = values
    return wide


def _judge_labels(
    table: Table,
    column: str,
    sample: Table,
    theirs: str,
    labels: Labels,
    values: Labels,
    found: Codes,
    is_wanted: Flags,
) -> None:
    """Stop where a table's ``labels`` and the sample's ``values`` seem meant for each other, but do not match.

    A label that the sample simply lacks is told with its targets.
    """
    reached = straddling(labels, values, found)
    refuse_each(
        f"{sample.name}, column {theirs!r}, has a band that straddles those of {table.name}",
        "Merge the bands of either with relabel, until they nest, or leave its rows out with where.",
        np.isin(np.arange(len(values)), list(reached)),
        lambda code: f"{values[code]!r} reaches into {' and '.join(map(repr, reached[code]))}",
    )
    is_unknown = ~np.isin(np.arange(len(labels)), found)
    spare = values.text.filter(found < 0).to_pylist()
    close = {}
    if is_text(values.values) and not has_ranges(labels):
        unknown = labels.text.filter(is_unknown & is_wanted).to_pylist()[:MOST_LISTED]
        unstated = [text for text in unknown if fold(text) not in table.stated.relabelled]
        close = {text: alike[0] for text in unstated if (alike := difflib.get_close_matches(text, spare, 1))}
    relabel = f"give the table relabel = {as_toml({column: close})}"
    if is_unknown.all():
        refuse_each(
            f"{table.name}, column {column!r}, has labels that {sample.name} lacks, and none matches",
            f"If these are meant, {relabel}." if close else "Spell them alike.",
            is_unknown,
            lambda code: f"{labels[code]!r} ({nearest(labels[code], spare).rstrip('.')})",
        )
    if close:
        as_given = f"give it relabel = {as_toml({column: {text: text for text in close}})}"
        what = f"column {column!r} has {named(list(close))}, and {sample.name} has {named(list(close.values()))}"
        table.reading.doubt(what, {"they are the same": relabel, "not": as_given})
