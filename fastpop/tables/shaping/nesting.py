"""Finds the tree of a table's zones, of any depth. A zone is a parent if it is the sum of the leaves under it.

Their codes, their kinds and their order each propose what lies under what, and the sums decide.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Flags, Floats, sum_by_code
from fastpop.tables.labels.encoding import Labels, positions
from fastpop.tables.shaping.sums import TELLING_ODDS, Figures, common_divisor, rounding, rounding_unit

MOST_LEVELS = 8  # of zones in one table
PREFIX_LENGTH = 3  # of a zone's code, which tells its level in Britain and elsewhere
CODE_LENGTH = 4  # shorter identifiers, such as V1, are alike by chance
MANY_ALIKE = 5  # unless there are this many
MORE_ZONES = 1.5  # the finest level has at least this many times the zones of any other
NEARLY_ALL = 0.9
# A zone holds about as many as those within it if it is within this share of them, or this count for rounding.
NEAR_SHARE = 0.25
NEAR_COUNT = 25
UNLOCATED = 0.005  # of a parent's count may be in none of its parts, as are those without a fixed address
UNDIVIDED_ROWS = 50  # after so many without a telling sum, a table is no outline
FIRST_STEPS = 20_000  # that the search for an outline may take, and for each row of a telling sum
STEPS_A_ROW = 100  # so many more
MOSTLY = 0.75  # of a table's figures show its rounding. Those of the parents may be exact
ODDS_FOR_A_PART = 1000.0  # against chance, for an outline that leaves rows out, since it could have been anywhere


class Parents(NamedTuple):
    """Zones that may hold others, with their two signs."""

    zones: Flags
    is_coarser: bool  # by their codes or their kind
    comes_out: bool


def by_codes(zones: Labels, figures: Figures) -> Iterator[Parents]:
    """Yield, from the finest up, the zones whose digits begin those of others, and that hold about as many.

    GM0518 holds WK051801, and where all codes are of one length, 07100 holds 07101.
    """
    ends = pc.min_max(pc.utf8_length(zones.text))
    is_padded = ends["min"] == ends["max"]
    if is_padded and not pc.any(pc.ends_with(zones.text, "0")).as_py():
        return
    digits = pc.replace_substring_regex(zones.text, r"^\D+", "")
    stems = pc.utf8_rtrim(digits, "0") if is_padded else digits
    lengths = pc.utf8_length(stems).to_numpy()
    are_short = pc.max(pc.utf8_length(digits)).as_py() < CODE_LENGTH
    is_leaf = np.ones(len(zones), bool)
    for length in np.unique(lengths[(lengths > 0) & (lengths < lengths.max())])[::-1].tolist():
        coarse = np.flatnonzero(lengths == length)
        finer = np.flatnonzero(is_leaf & (lengths > length))
        parent_of = positions(pc.index_in(pc.utf8_slice_codeunits(stems.take(finer), 0, length), stems.take(coarse)))
        parts = sum_by_code(parent_of, len(coarse))
        held = parts > 0
        if parts.max() < 2 or (are_short and not held.all()):  # in a row of serial numbers, 1 does not hold 10 and 11
            continue
        totals = figures.sums[coarse]
        summed = np.column_stack([sum_by_code(parent_of, len(coarse), column[finer]) for column in figures.sums.T])
        cells = sum_by_code(parent_of, len(coarse), figures.cells[finer])[:, None]
        leeway = np.maximum(rounding(totals, rounding_unit(figures.sums[finer]), cells), UNLOCATED * totals)
        comes_out = held & (np.abs(totals - summed) <= leeway).all(axis=1)
        all_come_out = figures.compare(coarse[held], finer[parent_of >= 0]).comes_out
        sizes = totals.sum(axis=1)
        is_near = held & np.isclose(summed.sum(axis=1), sizes, rtol=NEAR_SHARE, atol=NEAR_COUNT * all_come_out)
        if (is_near | comes_out).sum() >= NEARLY_ALL * held.sum():
            found = [(held & (comes_out | all_come_out), True), (held & ~comes_out & (not all_come_out), False)]
        else:  # they are no level, but one of them may be divided all the same
            is_telling = (parts > 1) & (
                sizes >= TELLING_ODDS * held.sum() * np.abs(totals - summed).sum(axis=1).clip(1)
            )
            found = [(comes_out & is_telling & (not are_short), True)]
        for marked, is_sum in found:
            is_leaf[coarse[marked]] = False
            yield Parents(np.isin(np.arange(len(zones)), coarse[marked]), True, is_sum)


def by_kinds(zones: Labels, kinds: Sequence[Codes], figures: Figures, is_leaf: Flags) -> Iterator[Parents]:
    """Yield each group of the leaves so far that holds as many as a much larger group does.

    Groups are told by a column of ``kinds``, by the length of the codes, or by their first letters.
    """
    for groups, is_by_length in _groupings(zones, kinds):
        sizes = np.bincount(groups[is_leaf] + 1)[1:]
        if not 2 <= np.count_nonzero(sizes) <= MOST_LEVELS or groups.min() < 0:
            continue
        if MORE_ZONES * np.sort(sizes)[-2] > sizes.max():
            continue
        finest = is_leaf & (groups == sizes.argmax())
        are_codes = pc.min(pc.utf8_length(zones.text.filter(finest))).as_py() >= CODE_LENGTH
        for level in (is_leaf & (groups == group) for group in np.unique(groups[is_leaf & ~finest])):
            found = figures.compare(level, finest)
            is_plain = (
                are_codes or any(groups is kind for kind in kinds) or level.sum() > 1 or finest.sum() >= MANY_ALIKE
            )
            is_as_large = figures.sizes[level].sum() > NEARLY_ALL * figures.sizes[finest].sum()
            if found.comes_out and found.parts > 1 and (found.is_telling or are_codes or (found.is_exact and is_plain)):
                yield Parents(level, found.is_telling and bool(is_plain), True)
            elif is_by_length and are_codes and is_as_large and is_leaf.all():
                yield Parents(level, True, False)


def _groupings(zones: Labels, kinds: Sequence[Codes]) -> Iterator[tuple[Array, bool]]:
    """Yield ways to group the zones, and whether each is by the length of their codes."""
    yield from ((kind, False) for kind in kinds)
    lengths = pc.utf8_length(zones.text).to_numpy()
    are_digits = pc.all(pc.ascii_is_decimal(zones.text)).as_py()
    is_name = np.zeros(len(zones), bool)
    if not are_digits:
        is_name = ~pc.match_substring_regex(zones.text, r"\d").to_numpy(zero_copy_only=False) & (lengths > 1)
    lengths = np.where(is_name, 0, lengths)  # names have no form, however long they are
    if lengths.min() < lengths.max():
        yield np.unique(lengths, return_inverse=True)[1], 2 * is_name.sum() < len(zones)
    if not are_digits:
        prefixes = pc.if_else(is_name, "", pc.utf8_slice_codeunits(zones.text, 0, PREFIX_LENGTH))
        yield positions(pc.dictionary_encode(prefixes).indices), False


def by_order(figures: Figures, is_leaf: Flags) -> tuple[Flags, int]:
    """Mark parents that stand above or below their parts, and a grand total anywhere. Also count the telling sums."""
    is_parent = np.zeros(len(is_leaf), bool)
    labels = np.flatnonzero(is_leaf)
    if len(labels) < 3:
        return is_parent, 0
    largest = labels[[figures.sizes[labels].argmax()]]
    rest = labels[labels != largest]
    if figures.compare(largest, rest).is_telling:
        is_parent[largest] = True
        return is_parent, 1
    units = 0, rounding_unit(figures.sums[labels], MOSTLY)
    orders = rest, rest[::-1], labels, labels[::-1]
    outlines = ((rows, Outline(figures.sums[rows], unit).read()) for unit in units for rows in orders)
    rows, (_, parents, log_odds, _) = max(outlines, key=lambda outline: sum(outline[1].log_odds))
    if not parents:
        return is_parent, 0
    is_parent[rows[parents]] = True
    is_grand_total = figures.compare(largest, rest[~is_parent[rest]]).comes_out
    is_parent[largest] |= is_grand_total
    # A leaf that is larger than every parent may be one whose sum was not found. Then nothing is settled.
    is_large = is_leaf & ~is_parent & (figures.sizes > figures.sizes[rows[parents]].max())
    return is_parent | is_large, 1 if is_large.any() else len(log_odds) + is_grand_total


class Branch(NamedTuple):
    end: int  # the row after its last leaf
    parents: list[int]  # itself, and those within it
    log_odds: list[float]  # against chance, of each sum that is telling
    shorter: "Branch | None" = None  # the same, if its last leaf only seems by chance to hold the rows after it


class Outline:
    """Reads rows as a parent and then its children, each of which is a leaf or such a parent again."""

    def __init__(self, sums: Floats, unit: float) -> None:
        """``sums`` are (rows, count columns), each rounded to the ``unit``, or exact if that is 0."""
        self.sums = sums
        self.sizes = sums.sum(axis=1)
        self.unit = unit
        self.steps = FIRST_STEPS
        self.branches: dict[int, Branch | None] = {}

    def read(self) -> Branch:
        """Return all branches as one, which is empty if they may be chance."""
        parents: list[int] = []
        log_odds: list[float] = []
        row = last_telling = undivided = 0
        while row < min(len(self.sizes), last_telling + UNDIVIDED_ROWS):
            branch = self._branch(row, MOST_LEVELS)
            undivided += branch is None and self.sizes[row] > 0
            row, of_branch, odds, _ = branch or Branch(row + 1, [], [])
            parents += of_branch
            log_odds += odds
            last_telling = row if odds else last_telling
        is_whole = not undivided and row == len(self.sizes) and not self.unit
        beyond_chance = sum(log_odds) - len(log_odds) * math.log(max(2 * undivided, 1) * 2)
        is_found = log_odds and (is_whole or beyond_chance > math.log(ODDS_FOR_A_PART))
        return Branch(row, parents, log_odds) if is_found else Branch(0, [], [])

    def _branch(self, row: int, depth: int) -> Branch | None:
        if row not in self.branches and depth and self.sizes[row] > 0:
            self.branches[row] = self._search(row, depth)
        return self.branches.get(row)

    def _search(self, parent: int, depth: int) -> Branch | None:
        """Take each next row as a parent if it can be one, and where that leads nowhere, as a leaf."""
        children: list[tuple[int, Branch | None]] = []
        row = parent + 1
        left = self.sizes[parent]
        while self.steps > 0:
            self.steps -= 1
            leeway = self.unit * self.sums.shape[1] * (len(children) + 2) / 2 + 1e-9 * self.sizes[parent]
            if children and abs(left) <= leeway and (branch := self._confirmed(parent, children)):
                return branch
            if row < len(self.sizes) and self.sizes[row] <= left + leeway:
                children.append((row, self._branch(row, depth - 1)))
                left -= self.sizes[row]
            else:
                while children and children[-1][1] is None:
                    left += self.sizes[children.pop()[0]]
                if not children:
                    return None
                last, branch = children.pop()
                children.append((last, branch and branch.shorter))
            last, branch = children[-1]
            row = branch.end if branch else last + 1
        return None

    def _confirmed(self, parent: int, children: list[tuple[int, Branch | None]]) -> Branch | None:
        """Hold the sum in every column."""
        total = self.sums[parent]
        parts = self.sums[[row for row, _ in children]]
        leeway = rounding(total, self.unit, len(parts))
        if (np.abs(total - parts.sum(axis=0)) > leeway).any():
            return None
        grains = np.maximum(common_divisor(parts), 2 * leeway)
        odds = float(np.log(np.unique(total / grains).clip(1)).sum())
        is_telling = int(parts.any(axis=1).sum()) > 1 and odds >= math.log(TELLING_ODDS)
        self.steps += STEPS_A_ROW * len(parts) * is_telling
        return _joined(parent, [odds] * is_telling, children)


def _joined(parent: int, log_odds: list[float], children: list[tuple[int, Branch | None]]) -> Branch:
    last, of_last = children[-1]
    within = [branch for _, branch in children if branch]
    return Branch(
        end=of_last.end if of_last else last + 1,
        parents=[parent, *(row for branch in within for row in branch.parents)],
        log_odds=log_odds + [each for branch in within for each in branch.log_odds],
        shorter=of_last and _joined(parent, log_odds, [*children[:-1], (last, of_last.shorter)]),
    )
