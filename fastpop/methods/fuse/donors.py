"""The other survey: its weights, groups and answers, and each shared column on one scale for both surveys.

A value becomes a *position*: the number of its category, or for a number, where it lies among some of the donors'
values. It is NaN where the value is missing, or is a category that the donors lack.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, sum_by_code
from fastpop.errors import SHOWN_LABELS, Findings, InputError, number
from fastpop.population.pieces import PartedTable
from fastpop.population.roster import Roster
from fastpop.tables.expressions.parsing import as_name, names_in
from fastpop.tables.labels.band_labels import read_bands
from fastpop.tables.labels.bands import has_ranges, match_labels, straddling
from fastpop.tables.labels.encoding import Labels, encode_sorted, recode
from fastpop.tables.readings import as_toml
from fastpop.tables.table import Table, fold

OWN_MARK = "`"  # starts the name of a shared column that fastpop adds itself. No expression can name one
MOST_KNOTS = 64  # with no more values, each is a knot, since they may be codes in no order
ENOUGH_ROWS = 30  # to tell that two scales differ
LEAST_BEYOND = 0.02  # of the recipients: so few beyond the donors' range may as well get the nearest
BEYOND_CHANCE = 8.0  # k below, for once in some 3,000 surveys
DONORS_A_CODE = 8
OLDEST_FIRST_AGE = 18  # at which a survey begins to ask
ADVICE = "Bring them together with relabel or derive, on either table."


class Recipients(NamedTuple):
    roster: Roster
    unit: str
    who: str | None
    meets: Flags | None

    @property
    def table(self) -> PartedTable:
        return self.roster.tables[self.unit]

    def who_reads(self, name: str) -> bool:
        return fold(name) in map(fold, names_in(self.who or ""))

    def chunk(self, run: slice, names: Sequence[str]) -> tuple[Table, Ints]:
        """Return some columns of those in a run of rows who meet ``who``, and their rows."""
        table = self.roster.view(self.unit, names, run)
        if self.meets is None:
            return table, np.arange(run.start, run.stop)
        return table.with_rows(self.meets[run]), run.start + np.flatnonzero(self.meets[run])

    def distinct(self, name: str) -> Table:
        """Return a column with the values that they have, each a few times at most."""
        holder = self.roster.holder(self.unit, name)
        header = holder.header(name)
        if self.meets is not None and holder is self.table:
            holder = holder.with_rows(self.meets)
        elif self.meets is not None:
            has_one = np.zeros(len(holder) + 1, bool)
            has_one[self.roster.household_of[self.meets]] = True
            holder = holder.with_rows(has_one[:-1])
        values = holder.distinct(header).drop_duplicates().reset_index(drop=True)
        return Table(values.to_frame(), holder.name, holder.reading, holder.stated, holder.marks)


class Positioned(NamedTuple):
    positions: Floats
    strays: Counter[str]  # the rows of each value that the donors lack, or that lies beyond their range


@dataclass(frozen=True)
class Coding:
    name: str  # among the recipients
    donors_name: str
    is_exact: bool
    labels: Labels  # the categories, or the knots
    knots: Floats | None  # of a number that is to be alike
    of_donors: Floats  # their positions

    @classmethod
    def read(cls, pair: tuple[str, str], is_exact: bool, donors: Table, recipients: Recipients) -> "Coding":
        codes, labels = donors.labels(pair[1], sort=True, allow_missing=True)
        where = f"{donors.name}, column {pair[1]!r}"
        if not len(labels):
            raise InputError(f"{where}, has no values. Remove it from exact and match.")
        distinct = recipients.distinct(pair[0])
        theirs = encode_sorted(distinct.column(pair[0]))[1]
        if not is_exact and _are_numbers(labels) and _are_numbers(theirs):
            donors.guard_amounts(pair[1])
            distinct.guard_amounts(pair[0])
            values = np.append(labels.numbers, np.nan)[codes]
            knots = np.unique(labels.numbers)
            if len(knots) > MOST_KNOTS:
                knots = np.unique(np.nanquantile(values, np.linspace(0, 1, MOST_KNOTS), method="lower"))
            return cls(*pair, False, Labels.of(knots), knots, _among(values, knots))
        if has_ranges(theirs) and (match_labels(labels, theirs, where) < 0).any():
            found = match_labels(theirs, labels, f"The recipients' column {pair[0]!r}")
            if (found >= 0).any() and not straddling(theirs, labels, found):  # the donors' coding is the finer one
                codes, labels = recode(codes, found), theirs
        return cls(*pair, is_exact, labels, None, np.where(codes < 0, np.nan, codes))

    @property
    def ranks(self) -> Floats | None:
        """By label, if they have an order."""
        if self.knots is not None:
            return self.knots
        return read_bands(self.labels.text.to_pylist(), self.name)[:, 0] if has_ranges(self.labels) else None

    def encode(self, column: pd.Series) -> Positioned:
        if self.knots is not None and column.dtype.kind in "iuf":
            return self._encode_numbers(column.to_numpy(np.float64, na_value=np.nan))
        codes, values = Labels.encode(column)
        if self.knots is not None:
            if not _are_numbers(values):
                raise self.mismatch(_listed(values))
            return self._encode_numbers(np.append(values.numbers, np.nan)[codes])
        found = match_labels(self.labels, values, f"The donors' column {self.donors_name!r}")
        if straddling(self.labels, values, found):
            raise self.mismatch(_listed(values))
        strays: Counter[str] = Counter()
        if (found < 0).any():
            counts = sum_by_code(codes, len(values))
            strays.update(dict(zip(values.text.filter(found < 0).to_pylist(), counts[found < 0].tolist(), strict=True)))
        return Positioned(np.append(np.where(found < 0, np.nan, found), np.nan)[codes], strays)

    def _encode_numbers(self, values: Floats) -> Positioned:
        assert self.knots is not None
        strays: Counter[str] = Counter()
        for beyond in (values[values < self.knots[0]], values[values > self.knots[-1]]):
            if len(beyond):
                strays[f"{beyond.min():g} to {beyond.max():g}"] += len(beyond)
        return Positioned(_among(values, self.knots), strays)

    def _codings(self, theirs: str) -> str:
        ours = _listed(self.labels) if self.knots is None else f"{number(self.knots[0])} to {number(self.knots[-1])}"
        return f"the recipients' {self.name!r} has {theirs}, and the donors' {self.donors_name!r} has {ours}"

    def mismatch(self, theirs: str) -> InputError:
        return InputError(f"The two surveys code a column differently: {self._codings(theirs)}. {ADVICE}")

    def judge(self, strays: Counter[str], with_value: int, recipients: Recipients, findings: Findings) -> None:
        """A few values that the donors lack are the survey's chance. Many are another coding, or another universe."""
        count = strays.total()
        theirs = _listed(Labels.of([label for label, _ in strays.most_common()]))
        theirs = theirs if self.knots is None else theirs.replace("'", "")
        is_most = count > with_value / 2 and with_value >= ENOUGH_ROWS
        if count and ((count == with_value and self.knots is None) or (is_most and not self.is_exact)):
            raise self.mismatch(theirs)
        if count and self.knots is None:
            result = "get no donor" if self.is_exact else "are matched on the rest"
            problem = f"{count:,} have a value that no donor has, and {result}: {self._codings(theirs)}"
            findings.warn(problem, ADVICE, count)
        elif count and self._is_beyond_chance(count / with_value) and not recipients.who_reads(self.name):
            assert self.knots is not None
            name = as_name(self.name)
            both = f"({recipients.who}) and " * bool(recipients.who)
            within = f"{both}{self.knots[0]:.15g} <= {name} <= {self.knots[-1]:.15g}"
            anyone = f"{both}({name}.notna() or {name}.isna())"
            answers = {
                "the two code it differently": "bring them together with relabel or derive",
                "the survey did not ask such persons": f"give the project who = {as_toml(within)}",
                "they are to get the nearest donors": f"give it who = {as_toml(anyone)}",
            }
            recipients.table.reading.doubt(f"{count:,} lie beyond every donor: {self._codings(theirs)}", answers)

    def _is_beyond_chance(self, share: float) -> bool:
        """By chance, k in n + 1 of a population lie beyond all of n donors about once in e^k surveys."""
        assert self.knots is not None
        donors = np.count_nonzero(~np.isnan(self.of_donors))
        is_coded = donors >= DONORS_A_CODE * len(self.knots)  # so its ends are no chance
        lacks_infants = fold(self.name).startswith("age") and 0 < self.knots[0] <= OLDEST_FIRST_AGE
        return bool(share >= LEAST_BEYOND and (share * donors > BEYOND_CHANCE or is_coded or lacks_infants))


def _are_numbers(labels: Labels) -> bool:
    return bool(np.isfinite(labels.numbers).all())


def _among(values: Floats, knots: Floats) -> Floats:
    return np.where(np.isnan(values), np.nan, np.interp(values, knots, np.arange(len(knots))))


def _listed(labels: Labels) -> str:
    shown = ", ".join(map(repr, labels.text[:SHOWN_LABELS].to_pylist()))
    return shown + f" and {len(labels) - SHOWN_LABELS:,} more" * (len(labels) > SHOWN_LABELS)


# The other survey: its weights, its groups by the exact columns, and its answers as numbers.


MOST_CATEGORIES = 30  # of a donated column: the commonest of them steer the match


class Answer(NamedTuple):
    """A donated column, as one measure if it holds numbers, and otherwise as one for each category."""

    name: str
    categories: list[str] | None  # the commonest first
    measures: Floats  # (donors, measures) NaN where the value is missing

    @classmethod
    def read(cls, donors: Table, name: str) -> "Answer":
        column = donors.column(name)
        if column.dtype.kind in "iuf":
            values = donors.amounts(name)
            return cls(str(name), None, np.where(np.isfinite(values), values, np.nan)[:, None])
        codes, labels = encode_sorted(column)
        commonest = np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[:MOST_CATEGORIES]
        measures = np.where(codes[:, None] < 0, np.nan, codes[:, None] == commonest)
        return cls(str(name), labels.text.take(commonest).to_pylist(), measures)


class ExactGroups:
    """Numbers the combinations of the exact columns that some donor has."""

    def __init__(self, codings: Sequence[Coding], is_usable: Flags) -> None:
        self.codings = [coding for coding in codings if coding.is_exact]
        self.known: list[pd.Index] = []  # after each column, the combinations so far
        groups = np.where(is_usable, 0.0, np.nan)
        for coding in self.codings:
            keys = groups * len(coding.labels) + coding.of_donors
            self.known.append(pd.Index(np.unique(keys[~np.isnan(keys)])))
            groups = self._renumbered(keys, self.known[-1])
        self.of_donors = np.nan_to_num(groups, nan=-1).astype(np.int32)
        self.count = int(self.of_donors.max()) + 1

    @staticmethod
    def _renumbered(keys: Floats, known: pd.Index) -> Floats:
        found = known.get_indexer(pd.Index(keys))
        return np.where(found < 0, np.nan, found)

    def find(self, positions: Sequence[Floats], rows: int) -> Codes:
        """``positions`` start with those of the exact columns."""
        groups = np.zeros(rows)
        for coding, known, its_positions in zip(self.codings, self.known, positions, strict=False):
            groups = self._renumbered(groups * len(coding.labels) + its_positions, known)
        return np.nan_to_num(groups, nan=-1).astype(np.int32)

    def names(self) -> list[str]:
        examples = np.zeros(self.count + 1, np.int64)
        examples[self.of_donors] = np.arange(len(self.of_donors))
        labels = [coding.labels.text.take(coding.of_donors[examples[:-1]].astype(int)) for coding in self.codings]
        return [", ".join(texts) for texts in zip(*(text.to_pylist() for text in labels), strict=True)] or ["all"]


class Donors(NamedTuple):
    """Arrays are by donor."""

    positions: list[Floats]  # for each shared column
    groups: Codes  # -1 for one who cannot be used
    weights: Floats
    answers: list[Answer]

    def take(self, rows: Array) -> "Donors":
        answers = [answer._replace(measures=answer.measures[rows]) for answer in self.answers]
        return Donors([positions[rows] for positions in self.positions], self.groups[rows], self.weights[rows], answers)
