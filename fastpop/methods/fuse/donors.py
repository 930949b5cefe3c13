"""The other survey: its weights, its groups by the exact columns, and its answers as numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Flags, Floats
from fastpop.methods.fuse.coding import Coding
from fastpop.tables.labels.encoding import encode_sorted
from fastpop.tables.table import Table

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
