"""One pass over the recipients, which finds each one's cell and keeps little else."""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from fastpop.arrays import GOLDEN_RATIO, Codes, Floats, Ints, in_runs, sum_by_code
from fastpop.errors import Findings
from fastpop.methods.fuse.coding import Coding, Recipients
from fastpop.methods.fuse.donors import ExactGroups
from fastpop.methods.fuse.matching import Census, Matcher
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.table import Table
from fastpop.threads import MOST_THREADS, in_threads

SHOWN_ROWS = 100_000  # about so many recipients stand for all in the report's tables by shared column


class Surveyed(NamedTuple):
    cell_of: Codes  # by row; -1 for one who gets no donor
    census: Census
    by_group: Ints  # the recipients of each exact group
    without: Counter[str]  # and of each combination that no donor has
    shown: Ints  # some rows
    positions: list[Floats]  # of those, for each shared column


class Chunk(NamedTuple):
    surveyed: Surveyed
    strays: list[Counter[str]]  # by shared column
    missing: list[int]


def survey(
    recipients: Recipients,
    codings: Sequence[Coding],
    groups: ExactGroups,
    matcher: Matcher,
    threads: int,
    findings: Findings,
) -> Surveyed:
    stride = len(recipients.table) // SHOWN_ROWS + 1
    cell_of = np.full(len(recipients.table), -1, np.int32)

    def read(run: slice) -> Chunk:
        table, rows = recipients.chunk(run, [coding.name for coding in codings])
        encoded = [coding.encode(table.column(coding.name)) for coding in codings]
        positions = [column.positions for column in encoded]
        group_of = groups.find(positions, len(rows))
        cell_of[rows], census = matcher.locate(positions, group_of, rows)
        by_group = sum_by_code(group_of, groups.count)
        without = _combinations(table, groups.codings, np.flatnonzero(group_of < 0))
        shown = np.flatnonzero(rows * GOLDEN_RATIO % 1 * stride < 1)
        surveyed = Surveyed(cell_of, census, by_group, without, rows[shown], [column[shown] for column in positions])
        missing = [int(table.column(coding.name).isna().sum()) for coding in codings]
        return Chunk(surveyed, [column.strays for column in encoded], missing)

    whole = reduce(_joined, in_threads(read, in_runs(len(cell_of)), min(threads, MOST_THREADS)))
    count = int(whole.surveyed.by_group.sum()) + whole.surveyed.without.total()
    for coding, strays, missing in zip(codings, whole.strays, whole.missing, strict=True):
        with findings.catching():
            coding.judge(strays, count - missing, recipients, findings)
        if missing and not coding.is_exact:
            findings.warn(f"{missing:,} have no value in {coding.name!r}, and are matched on the rest", size=missing)
    findings.raise_errors()
    return whole.surveyed


def _combinations(table: Table, exact: Sequence[Coding], rows: Ints) -> Counter[str]:
    coded = [Labels.encode(table.column(coding.name).iloc[rows]) for coding in exact]
    kind_of, examples = number_alike((codes + 1 for codes, _ in coded), len(rows))
    counts: Counter[str] = Counter()
    for example, count in zip(examples.tolist(), np.bincount(kind_of).tolist(), strict=True):
        counts[", ".join(labels[codes[example]] if codes[example] >= 0 else "no value" for codes, labels in coded)] = (
            count
        )
    return counts


def _joined(first: Chunk, second: Chunk) -> Chunk:
    a, b = first.surveyed, second.surveyed
    census = Census(a.census.counts + b.census.counts, a.census.sums + b.census.sums)
    positions = list(map(np.append, a.positions, b.positions))
    return Chunk(
        Surveyed(
            a.cell_of, census, a.by_group + b.by_group, a.without + b.without, np.append(a.shown, b.shown), positions
        ),
        [x + y for x, y in zip(first.strays, second.strays, strict=True)],
        [x + y for x, y in zip(first.missing, second.missing, strict=True)],
    )
