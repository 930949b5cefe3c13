"""Which donors a recipient may get, and how likely each is.

A k-d tree cuts the donors' predictions into *cells*, and a recipient is known only by its cell. A cell draws on its own
donors and on those nearest to its recipients' mean, with the chance w b exp(-d² / h). Here w is the donor's weight, and
the factors b are scaled (Sinkhorn 1967) so that donors are used in proportion to w.
"""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from fastpop.arrays import GOLDEN_RATIO, TINIEST, Codes, Floats, Ints, Seeds, in_runs, sum_by_code
from fastpop.errors import Findings
from fastpop.kernels.core.elementary import exp
from fastpop.kernels.core.rounding import Options, deal
from fastpop.kernels.core.trees import NO_ROOT, Cuts, descend_to_leaves, grow, nearest
from fastpop.kernels.integerize.balanced import round_two_ways
from fastpop.methods.fuse.donors import OWN_MARK, Coding, Donors, ExactGroups, Recipients
from fastpop.methods.fuse.prediction import OWN_VARIANCE, Predictor
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, recode
from fastpop.tables.table import Table
from fastpop.threads import MOST_THREADS, in_threads

CELLS = 4000  # about, where there are more donors than that
NEIGHBOURS = 48
WIDTH_RANK = 3  # h is how much further off this neighbour is than the nearest, in d²
LEAST_WIDTH = 0.01  # predictions have the unit of a donated column's variance, so nearer than this is as good as equal
LEAF_SIZE = 16  # of the tree that is searched
SCALINGS = 30
# Of b. That evens out the chance of the survey, but does not force its mix on recipients who truly differ from it.
MOST_FACTOR = 100.0
LEAST_CHANCE = 1e-4  # recipients: a pair that expects fewer is not worth rounding

SHOWN_ROWS = 100_000  # about so many recipients stand for all in the report's tables by shared column


class CellCounts(NamedTuple):
    """The recipients of each cell. It adds up over chunks."""

    counts: Ints
    sums: Floats  # (cells, axes) of their predictions


class Chances(NamedTuple):
    """By pair of a cell and a donor, in order of cell."""

    cells: Codes
    donors: Codes
    expected: Floats  # recipients
    all_cells: int

    def draw(self, cell_of: Codes, rng: Seeds) -> Codes:
        """Round the pairs so that both the cells' and the donors' sums hold (Cox 1987), and deal the recipients."""
        if not len(self.cells):
            return np.full(len(cell_of), -1, np.int32)
        fractions, whole = np.modf(self.expected)
        uses = whole + round_two_ways(fractions, self.cells, self.donors, rng)
        return recode(deal(cell_of, Options.of(self.cells, uses, self.all_cells), rng), self.donors)


class Matcher:
    def __init__(
        self, codings: Sequence[Coding], donors: Donors, groups: int, own_variance: float = OWN_VARIANCE
    ) -> None:
        self.usable = np.flatnonzero(donors.groups >= 0).astype(np.int32)
        self.donors = donors = donors.take(self.usable)
        self.groups = groups
        self.predictor = Predictor(codings, donors, own_variance)
        self.points = self.predictor.of_donors(donors)
        self.forest = grow(self.points, len(self.points) // CELLS + 1, donors.groups, groups)
        self.cuts = Cuts.of(self.forest)
        self.leaves = self.forest.leaves
        self.cell_of_node = np.full(len(self.forest.right), -1)
        self.cell_of_node[self.leaves] = np.arange(len(self.leaves))

    def locate(self, positions: Sequence[Floats], groups: Codes, rows: Ints) -> tuple[Codes, CellCounts]:
        """Return each recipient's cell; -1 if its group has no donor."""
        points = self.predictor.of_recipients(positions, rows)
        nodes = np.append(self.forest.roots, NO_ROOT)[groups]
        descend_to_leaves(self.cuts, points, nodes)
        cell_of = recode(nodes, self.cell_of_node)
        counts, *sums = (sum_by_code(cell_of, len(self.leaves), axis) for axis in (None, *points.T))
        return cell_of, CellCounts(counts, np.column_stack(sums))

    def chances(self, census: CellCounts) -> Chances:
        cells, donors, closeness = self._pairs(census)
        weights, groups = self.donors.weights, self.donors.groups
        recipients = np.bincount(self.forest.group_of[self.leaves], census.counts, self.groups)
        wanted = weights * (recipients / np.maximum(np.bincount(groups, weights, self.groups), TINIEST))[groups]

        def scaled(chances: Floats) -> Floats:
            totals = np.maximum(np.bincount(cells, chances, len(self.leaves)), TINIEST)
            return np.asarray(chances * (census.counts / totals)[cells])

        factors = np.ones(len(weights))
        for _ in range(SCALINGS):
            uses = np.bincount(donors, scaled(closeness * (weights * factors)[donors]), len(weights))
            factors = (factors * wanted / np.maximum(uses, LEAST_CHANCE)).clip(1 / MOST_FACTOR, MOST_FACTOR)
        expected = scaled(closeness * (weights * factors)[donors])
        is_slight = expected < LEAST_CHANCE
        expected = scaled(np.where(is_slight, 0, expected))
        return Chances(cells[~is_slight], self.usable[donors[~is_slight]], expected[~is_slight], len(self.leaves))

    def _pairs(self, census: CellCounts) -> tuple[Codes, Codes, Floats]:
        """Return the cell, the donor and exp(-d² / h) of each pair."""
        filled = np.flatnonzero(census.counts)
        means = census.sums / np.maximum(census.counts, 1)[:, None]
        searched = grow(self.points, LEAF_SIZE, self.donors.groups, self.groups)
        found, squares = nearest(searched, means[filled], NEIGHBOURS, self.forest.group_of[self.leaves[filled]])
        least, widths = np.zeros((2, len(means)))
        least[filled] = squares[:, 0]
        widths[filled] = np.where(found >= 0, squares, 0)[:, :WIDTH_RANK].max(axis=1) - squares[:, 0]

        count = np.int64(len(self.points))
        homes = self.forest.leaf_of_rows()
        within = np.flatnonzero(census.counts[homes])
        pairs = np.unique(np.append((filled[:, None] * count + found)[found >= 0], homes[within] * count + within))
        cells, donors = (side.astype(np.int32) for side in np.divmod(pairs, count))
        further = ((self.points[donors] - means[cells]) ** 2).sum(axis=1) - least[cells]
        return cells, donors, exp(-further / np.maximum(widths, LEAST_WIDTH)[cells])


class Surveyed(NamedTuple):
    cell_of: Codes  # by row; -1 for one who gets no donor
    census: CellCounts
    by_group: Ints  # the recipients of each exact group
    without: Counter[str]  # and of each combination that no donor has
    shown: Ints  # some rows
    positions: list[Floats]  # of those, for each shared column


class SurveyedRun(NamedTuple):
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

    def read(run: slice) -> SurveyedRun:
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
        return SurveyedRun(surveyed, [column.strays for column in encoded], missing)

    whole = reduce(_joined, in_threads(read, in_runs(len(cell_of)), min(threads, MOST_THREADS)))
    count = int(whole.surveyed.by_group.sum()) + whole.surveyed.without.total()
    for coding, strays, missing in zip(codings, whole.strays, whole.missing, strict=True):
        if str(coding.name).startswith(OWN_MARK):
            continue
        with findings.catching():
            coding.judge(strays, count - missing, recipients, findings)
        if missing and not coding.is_exact:
            findings.warn(f"{missing:,} have no value in {coding.name!r}, and are matched on the rest", size=missing)
    findings.raise_errors()
    return whole.surveyed


def _combinations(table: Table, exact: Sequence[Coding], rows: Ints) -> Counter[str]:
    coded = [
        Labels.encode(table.column(each.name).iloc[rows]) for each in exact if not str(each.name).startswith(OWN_MARK)
    ]
    kind_of, examples = number_alike((codes + 1 for codes, _ in coded), len(rows))
    counts: Counter[str] = Counter()
    for example, count in zip(examples.tolist(), np.bincount(kind_of).tolist(), strict=True):
        counts[", ".join(labels[codes[example]] if codes[example] >= 0 else "no value" for codes, labels in coded)] = (
            count
        )
    return counts


def _joined(first: SurveyedRun, second: SurveyedRun) -> SurveyedRun:
    a, b = first.surveyed, second.surveyed
    census = CellCounts(a.census.counts + b.census.counts, a.census.sums + b.census.sums)
    positions = list(map(np.append, a.positions, b.positions))
    return SurveyedRun(
        Surveyed(
            a.cell_of, census, a.by_group + b.by_group, a.without + b.without, np.append(a.shown, b.shown), positions
        ),
        [x + y for x, y in zip(first.strays, second.strays, strict=True)],
        [x + y for x, y in zip(first.missing, second.missing, strict=True)],
    )
