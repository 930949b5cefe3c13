"""A floor of the miss over all levels together: (24) of ``docs/mathematics.md``, with the multipliers (28)."""

import numpy as np

from fastpop.arrays import Floats
from fastpop.methods.synthesize.crossing.border import PRICE, Border, Terms
from fastpop.methods.synthesize.crossing.fitting import CrossedFit
from fastpop.methods.synthesize.crossing.weighing import Piece, State
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.solve.batch import tolerances

PRICES = PRICE, 2 * PRICE
# The best multipliers are mostly fractions with small denominators. An error in them counts for every household.
DENOMINATOR = 60


def can_prove(model: Model) -> bool:
    """A floor needs the number of rows in each finest zone."""
    assert model.crossing
    return not model.options.free_sizes and (model.quarters is None or model.crossing.quarters_hold)


def _between(low: Floats, high: Floats) -> Floats:
    return np.rint((high - low) / (PRICES[1] - PRICES[0]) * DENOMINATOR) / DENOMINATOR


def directions(border: Border, cheap: CrossedFit, dear: CrossedFit) -> tuple[float, list[State]]:
    """Return the border's terms of (24), and each piece's multipliers, from the fits at the two ``PRICES``."""
    terms = border.terms(1.0)
    multipliers = _between(cheap.multipliers, dear.multipliers).clip(-terms.limits, terms.limits)
    states = []
    for low, high in zip(cheap.states, dear.states, strict=True):
        assert low.multipliers is not None and high.multipliers is not None
        of_leaves = _between(low.multipliers, high.multipliers)
        states.append(low._replace(tilts=multipliers[low.layout.targets], multipliers=of_leaves))
    return _of_targets(border.model, terms, multipliers, border.model.incidence.units[border.category_of]), states


def _of_targets(model: Model, terms: Terms, multipliers: Floats, units: Floats) -> float:
    """A range of results meets a target. Take the end of it that gives the lower floor."""
    raw = np.nan_to_num(terms.values) * units
    near = tolerances(raw, units, model.options.whole)
    low, high = raw - near, raw + near
    if model.options.whole and np.all(model.incidence.whole) and np.all(units == 1):
        low, high = np.floor(raw), np.ceil(raw)
    return float((multipliers * np.where(multipliers > 0, low, high) / units).sum())


def piece_terms(model: Model, run: slice, state: State) -> float:
    """Return a piece's terms of (24). Its leaves may have their sizes rounded either way."""
    assert state.multipliers is not None
    piece = Piece(model, run)
    terms = Terms(*(array[:, :-1] for array in piece.terms(1.0)))
    multipliers = (state.multipliers[:, :-1] * ~np.isnan(terms.values)).clip(-terms.limits, terms.limits)
    by_fragment = np.hstack(
        [state.tilts[state.layout.target_of], np.repeat(multipliers, np.diff(piece.starts), axis=0)]
    )
    gains = np.maximum.reduceat(np.einsum("fk,ck->fc", by_fragment, piece.amounts.dense).max(axis=1), piece.starts[:-1])
    sizes = piece.sizes.round(9)
    if model.options.whole:
        sizes = np.where(gains > 0, np.ceil(sizes), np.floor(sizes))
    return _of_targets(model, terms, multipliers, model.incidence.units[piece.border :]) - float((sizes * gains).sum())
