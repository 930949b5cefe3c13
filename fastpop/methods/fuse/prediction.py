"""Puts donors and recipients in one space, in which near is alike.

Its first axes predict the donated columns from the shared ones (Rubin 1986). That model is additive, and is fitted by
ridge regression, whose penalty is chosen by generalised cross-validation (Golub, Heath and Wahba 1979). So a column
counts by how well it predicts, whatever its unit. The other axes have the shared columns themselves, so that each also
counts where it predicts nothing: children and the very old may make as many trips, but not the same ones.
"""

from collections.abc import Sequence

import numpy as np

from fastpop.arrays import GOLDEN_RATIO, Floats, Ints, expand_runs, offsets, plain
from fastpop.kernels.effects import add_effects
from fastpop.methods.fuse.donors import MOST_KNOTS, Coding, Donors

FITTED_DONORS = 40_000  # more would add little to a model of a few hundred terms
RAMPS = 6  # straight pieces of a curve, each over as many donors
MOST_LABELS = 200  # of a shared column, that have a term of their own
STEP_SCALE = 0.3  # of a single label's term beside a curve, so that the penalty prefers the curve
TAIL = 0.005  # of a donated number, on either side, which is clipped so that no outlier steers the match
PENALTIES = np.geomspace(0.01, 1000, 21)
KEPT_VARIANCE = 0.99  # of the predictions, in their principal components
MOST_AXES = 8
MOST_TERMS = 800  # of the model, whose fit takes their cube. With many columns, each has fewer
LEAST_TERMS = 4
MOST_OWN_AXES = 10  # of the shared columns themselves
OWN_VARIANCE = 0.15  # of all those together, where each donated column has 1
STAND_INS = 8  # the columns that help to predict the effect of one that is missing
DECIMALS = 5  # of an effect, in standard deviations. Linear algebra's last digits depend on the processor


def _effects(positions: Floats, table: Floats) -> Floats:
    sums = np.zeros((len(positions), table.shape[1]))
    add_effects(plain(positions, np.float64), plain(table, np.float64), sums)
    return sums


def _basis(coding: Coding, positions: Floats, most_terms: int) -> Floats:
    """Return (labels + 1, terms), centred on the donors. The last row is for a donor who lacks the value."""
    known = positions[~np.isnan(positions)]
    counts = np.bincount(np.rint(known).astype(np.int64), minlength=len(coding.labels))
    shares = counts / max(len(known), 1)
    commonest = np.argsort(-counts, kind="stable")[: min(MOST_LABELS, most_terms, np.count_nonzero(counts))]
    terms = (np.arange(len(counts))[:, None] == commonest).astype(np.float64)
    if (ranks := coding.ranks) is not None and len(counts) > 2:
        ramps = min(RAMPS, most_terms - 1)
        curves = [(ramps * _quantiles(ranks, shares)[:, None] - np.arange(ramps)).clip(0, 1)]
        if coding.knots is not None:
            deviations = ranks - shares @ ranks
            curves.append(deviations[:, None] / (np.sqrt(shares @ deviations**2) or 1))
        is_continuous = coding.knots is not None and len(np.unique(known)) > MOST_KNOTS
        terms = np.hstack(curves if is_continuous else [*curves, STEP_SCALE * terms])[:, :most_terms]
    basis = np.zeros((len(counts) + 1, terms.shape[1] + 1))
    basis[:-1, :-1] = terms - shares @ terms
    basis[-1, -1] = 1
    return np.asarray(basis - _effects(positions, basis).mean(axis=0))


def _quantiles(ranks: Floats, shares: Floats) -> Floats:
    order = np.argsort(ranks)
    quantiles = np.empty(len(ranks))
    quantiles[order] = np.cumsum(shares[order]) - shares[order] / 2
    return quantiles


def _own_axes(coding: Coding, positions: Floats) -> Floats:
    """Return (labels + 1, axes), with a variance of 1 among the donors.

    Labels in an order lie on a line, spaced half by their rank and half by their share, so that a rare band still
    stands apart. Others lie on a circle, each far from the next commonest.
    """
    known = np.rint(positions[~np.isnan(positions)]).astype(np.int64)
    shares = np.bincount(known, minlength=len(coding.labels)) / max(len(known), 1)
    ranks = coding.ranks if len(shares) > 2 else np.arange(len(shares), dtype=np.float64)
    if ranks is not None:
        axes = (_quantiles(ranks, shares) + _quantiles(ranks, np.full(len(shares), 1 / len(shares))))[:, None]
    else:
        angles = 2 * np.pi * GOLDEN_RATIO * np.argsort(np.argsort(-shares, kind="stable"))
        axes = np.round(np.column_stack([np.cos(angles), np.sin(angles)]), DECIMALS)
    axes = axes - shares @ axes
    return np.vstack([axes / (np.sqrt(shares @ (axes**2).sum(axis=1)) or 1), np.zeros(axes.shape[1])])


def _principal_axes(covariances: Floats, most: int) -> Floats:
    variances, axes = np.linalg.eigh(covariances)
    variances, axes = variances[::-1].clip(0), axes[:, ::-1]
    return axes[:, : min(np.searchsorted(np.cumsum(variances), KEPT_VARIANCE * variances.sum()) + 1, most)]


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
    """``tables`` has what each label of each shared column adds to a point."""

    def __init__(self, codings: Sequence[Coding], donors: Donors, own_variance: float = OWN_VARIANCE) -> None:
        self.donors = donors = donors.take(np.arange(0, len(donors.weights), len(donors.weights) // FITTED_DONORS + 1))
        most_terms = max(MOST_TERMS // max(len(codings), 1) - 1, LEAST_TERMS)
        self.bases = [_basis(coding, its, most_terms) for coding, its in zip(codings, donors.positions, strict=True)]
        self.starts = offsets([basis.shape[1] for basis in self.bases])
        design = np.hstack([np.empty((len(donors.weights), 0)), *map(_effects, donors.positions, self.bases)])
        answers = _standardised(donors)
        self.gram = design.T @ design
        self.penalty, coefficients = _ridge(self.gram, design.T @ answers, (answers**2).sum(), len(answers))
        if coefficients.shape[1] > len(coefficients) > 0:  # only as many combinations of the answers can be predicted
            left, sizes, _ = np.linalg.svd(coefficients, full_matrices=False)
            coefficients = left * sizes
        self.coefficients = coefficients @ _principal_axes(coefficients.T @ self.gram @ coefficients, MOST_AXES)
        predictions = [basis @ self.coefficients[self._terms(column)] for column, basis in enumerate(self.bases)]
        own = self._own_tables(codings, own_variance)
        self.tables: list[Floats] = [np.hstack(both).round(DECIMALS) for both in zip(predictions, own, strict=True)]
        self.axes = self.tables[0].shape[1] if codings else 1
        self._stand_ins: dict[int, dict[int, Floats]] = {}

    def _terms(self, column: int) -> slice:
        return slice(*self.starts[column : column + 2])

    def _own_tables(self, codings: Sequence[Coding], variance: float) -> list[Floats]:
        own = list(map(_own_axes, codings, self.donors.positions))
        starts = offsets([axes.shape[1] for axes in own])
        turned = np.eye(starts[-1])
        if starts[-1] > MOST_OWN_AXES:
            values = np.hstack(list(map(_effects, self.donors.positions, own)))
            turned = _principal_axes(values.T @ values, MOST_OWN_AXES)
        return [
            axes @ turned[first : first + axes.shape[1]] * np.sqrt(variance / len(own))
            for axes, first in zip(own, starts, strict=False)
        ]

    def _sum(self, positions: Sequence[Floats], rows: int) -> Floats:
        sums = np.zeros((rows, self.axes))
        for table, its_positions in zip(self.tables, positions, strict=True):
            add_effects(its_positions, table, sums)
        return sums

    def of_donors(self, donors: Donors) -> Floats:
        return self._sum(donors.positions, len(donors.weights))

    def of_recipients(self, positions: Sequence[Floats], rows: Ints) -> Floats:
        """``rows`` number them. One who lacks values takes those of some donor, or else all would get average donors.

        What each such value predicts is then corrected for how the two differ in the other columns.
        """
        lacking = {column: gaps for column, its in enumerate(positions) if len(gaps := np.flatnonzero(np.isnan(its)))}
        if not lacking:
            return self._sum(positions, len(rows))
        running = np.cumsum(self.donors.weights)
        lenders = np.zeros(len(rows), np.int64)
        gappy = np.flatnonzero(np.bincount(np.concatenate(list(lacking.values())), minlength=len(rows)))
        lenders[gappy] = running.searchsorted(rows[gappy] * GOLDEN_RATIO % 1 * running[-1])
        filled = list(positions)
        for column, gaps in lacking.items():
            filled[column] = filled[column].copy()
            filled[column][gaps] = self.donors.positions[column][lenders[gaps]]
        sums = self._sum(filled, len(rows))
        for column, gaps in lacking.items():
            correction = np.zeros((len(gaps), self.coefficients.shape[1]))
            for other, table in self._stand_ins_for(column).items():
                add_effects(filled[other][gaps], table, correction)
                add_effects(self.donors.positions[other][lenders[gaps]], plain(-table, np.float64), correction)
            sums[gaps, : correction.shape[1]] += correction
        return sums

    def _stand_ins_for(self, column: int) -> dict[int, Floats]:
        """Return the tables by which the columns that go most with one predict its effect."""
        if column not in self._stand_ins:
            products = self.gram[:, self._terms(column)] @ self.coefficients[self._terms(column)]
            strengths = np.add.reduceat(
                (products**2).sum(axis=1) / (self.gram.diagonal() + self.penalty), self.starts[:-1]
            )
            others = [int(other) for other in np.argsort(-strengths.round(DECIMALS), kind="stable") if other != column][
                :STAND_INS
            ]
            lengths = np.diff(self.starts)[others]
            terms = expand_runs(self.starts[others], lengths)
            found = np.linalg.solve(
                self.gram[np.ix_(terms, terms)] + self.penalty * np.eye(len(terms)), products[terms]
            )
            parts = np.split(found, np.cumsum(lengths)[:-1])
            self._stand_ins[column] = {
                other: np.round(self.bases[other] @ part, DECIMALS) for other, part in zip(others, parts, strict=False)
            }
        return self._stand_ins[column]


def _ridge(gram: Floats, products: Floats, squares: float, rows: int) -> tuple[float, Floats]:
    """Take the penalty with the least RSS / (n - 1 - degrees of freedom)²."""
    values, vectors = np.linalg.eigh(gram)
    values, rotated = values.clip(0), vectors.T @ products
    shifted = values + PENALTIES[:, None]
    explained = ((shifted + PENALTIES[:, None]) / shifted**2) @ (rotated**2).sum(axis=1)
    freedom = np.maximum(rows - 1 - (values / shifted).sum(axis=1), 1)
    best = int(np.argmin((squares - explained) / freedom**2))
    return float(PENALTIES[best]), vectors @ (rotated / shifted[best][:, None])
