"""Predicts the donated columns from the shared ones. Two rows are alike if their predictions are (Rubin 1986).

The model is additive, and is fitted by ridge regression, whose penalty is chosen by generalised cross-validation
(Golub, Heath and Wahba 1979). So a column counts by how well it predicts, whatever its unit.
"""

from collections.abc import Sequence

import numpy as np

from fastpop.arrays import GOLDEN_RATIO, Flags, Floats, Ints, offsets, plain
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.effects import add_effects
from fastpop.methods.fuse.coding import MOST_KNOTS, Coding
from fastpop.methods.fuse.donors import Donors
from fastpop.tables.labels.classes import number_alike

FITTED_DONORS = 40_000  # more would add little to a model of a few hundred terms
RAMPS = 6  # straight pieces of a curve, each over as many donors
MOST_LABELS = 200  # of a shared column, that have a term of their own
STEP_SCALE = 0.3  # of a single label's term beside a curve, so that the penalty prefers the curve
TAIL = 0.005  # of a donated number, on either side, which is clipped so that no outlier steers the match
PENALTIES = np.geomspace(0.01, 1000, 21)
KEPT_VARIANCE = 0.99  # of the predictions, in their principal components
MOST_AXES = 8
DECIMALS = 5  # of an effect, in standard deviations. Linear algebra's last digits depend on the processor


def _effects(positions: Floats, table: Floats) -> Floats:
    sums = np.zeros((len(positions), table.shape[1]))
    add_effects(plain(positions, np.float64), plain(table, np.float64), sums)
    return sums


def _basis(coding: Coding, positions: Floats) -> Floats:
    """Return (labels + 1, terms), centred on the donors. The last row is for a donor who lacks the value."""
    known = positions[~np.isnan(positions)]
    counts = np.bincount(np.rint(known).astype(np.int64), minlength=len(coding.labels))
    shares = counts / max(len(known), 1)
    commonest = np.argsort(-counts, kind="stable")[: min(MOST_LABELS, np.count_nonzero(counts))]
    terms = (np.arange(len(counts))[:, None] == commonest).astype(np.float64)
    if (ranks := coding.ranks) is not None and len(counts) > 2:
        order = np.argsort(ranks)
        quantiles = np.empty(len(counts))
        quantiles[order] = np.cumsum(shares[order]) - shares[order] / 2
        curves = [(RAMPS * quantiles[:, None] - np.arange(RAMPS)).clip(0, 1)]
        if coding.knots is not None:
            deviations = ranks - shares @ ranks
            curves.append(deviations[:, None] / (np.sqrt(shares @ deviations**2) or 1))
        is_continuous = coding.knots is not None and len(np.unique(known)) > MOST_KNOTS
        terms = np.hstack(curves if is_continuous else [*curves, STEP_SCALE * terms])
    basis = np.zeros((len(counts) + 1, terms.shape[1] + 1))
    basis[:-1, :-1] = terms - shares @ terms
    basis[-1, -1] = 1
    return np.asarray(basis - _effects(positions, basis).mean(axis=0))


def _standardised(donors: Donors) -> Floats:
    """Each measure has a variance of 1, except that a column's categories share one. A lack of a value is one too."""
    columns = []
    for answer in donors.answers:
        measures, lacks = answer.measures, np.isnan(answer.measures).all(axis=1)
        if lacks.all():
            continue
        if answer.categories is None:
            measures = measures.clip(*np.nanquantile(measures, [TAIL, 1 - TAIL]))
        for block in (np.nan_to_num(measures - np.nanmean(measures, axis=0)), (lacks - lacks.mean())[:, None]):
            columns += [block / np.sqrt(block.var(axis=0).sum())] if np.ptp(block, axis=0).any() else []
    return np.hstack(columns or [np.zeros((len(donors.weights), 1))])


class Predictor:
    def __init__(self, codings: Sequence[Coding], donors: Donors) -> None:
        self.donors = donors = donors.take(np.arange(0, len(donors.weights), len(donors.weights) // FITTED_DONORS + 1))
        self.bases = list(map(_basis, codings, donors.positions))
        self.starts = offsets([basis.shape[1] for basis in self.bases])
        design = np.hstack([np.empty((len(donors.weights), 0)), *map(_effects, donors.positions, self.bases)])
        answers = _standardised(donors)
        self.gram = design.T @ design
        self.penalty, coefficients = _ridge(self.gram, design.T @ answers, (answers**2).sum(), len(answers))
        variances, axes = np.linalg.eigh(coefficients.T @ self.gram @ coefficients / len(answers))
        variances, axes = variances[::-1].clip(0), axes[:, ::-1]
        kept = min(np.searchsorted(np.cumsum(variances), KEPT_VARIANCE * variances.sum()) + 1, MOST_AXES)
        self.coefficients = coefficients @ axes[:, :kept]
        self.tables = self._tables(self.coefficients)

    def _tables(self, coefficients: Floats) -> list[Floats]:
        parts = np.split(coefficients, self.starts[1:-1])
        return [np.round(basis @ part, DECIMALS) for basis, part in zip(self.bases, parts, strict=False)]

    def _sum(self, tables: Sequence[Floats], positions: Sequence[Floats], rows: int) -> Floats:
        sums = np.zeros((rows, self.coefficients.shape[1]))
        for table, its_positions in zip(tables, positions, strict=True):
            add_effects(its_positions, table, sums)
        return sums

    def of_donors(self, donors: Donors) -> Floats:
        return self._sum(self.tables, donors.positions, len(donors.weights))

    def of_recipients(self, positions: Sequence[Floats], rows: Ints) -> Floats:
        """``rows`` number them. One who lacks values is predicted from the rest.

        What those would have added is then taken from some donor. Without that, all would get average donors.
        """
        sums = self._sum(self.tables, positions, len(rows))
        lacks = np.array([np.isnan(its_positions) for its_positions in positions]).reshape(len(positions), len(rows))
        gappy = np.flatnonzero(lacks.any(axis=0))
        pattern_of, examples = number_alike(lacks[:, gappy], len(gappy))
        order, starts = group_rows(pattern_of, len(examples))
        running = np.cumsum(self.donors.weights)
        for example, alike in zip(gappy[examples], np.split(gappy[order], starts[1:-1]), strict=False):
            tables = self._tables(self._without(lacks[:, example]))
            lenders = running.searchsorted(rows[alike] * GOLDEN_RATIO % 1 * running[-1])
            lent = [its_positions[lenders] for its_positions in self.donors.positions]
            residuals = self._sum(self.tables, lent, len(alike)) - self._sum(tables, lent, len(alike))
            sums[alike] = (
                self._sum(tables, [its_positions[alike] for its_positions in positions], len(alike)) + residuals
            )
        return sums

    def _without(self, lacks: Flags) -> Floats:
        """Return the coefficients that come nearest to the full prediction without some columns."""
        kept = np.repeat(~lacks, np.diff(self.starts))
        coefficients = self.coefficients * kept[:, None]
        penalised = self.gram[np.ix_(kept, kept)] + self.penalty * np.eye(kept.sum())
        coefficients[kept] += np.linalg.solve(penalised, self.gram[np.ix_(kept, ~kept)] @ self.coefficients[~kept])
        return np.asarray(coefficients)


def _ridge(gram: Floats, products: Floats, squares: float, rows: int) -> tuple[float, Floats]:
    """Take the penalty with the least RSS / (n - 1 - degrees of freedom)²."""
    values, vectors = np.linalg.eigh(gram)
    values, rotated = values.clip(0), vectors.T @ products
    shifted = values + PENALTIES[:, None]
    explained = ((shifted + PENALTIES[:, None]) / shifted**2) @ (rotated**2).sum(axis=1)
    freedom = np.maximum(rows - 1 - (values / shifted).sum(axis=1), 1)
    best = int(np.argmin((squares - explained) / freedom**2))
    return float(PENALTIES[best]), vectors @ (rotated / shifted[best][:, None])
