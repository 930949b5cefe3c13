"""Settles all that ties the pieces together under crosswalks, so that each can then be solved alone."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from fastpop.arrays import Seeds
from fastpop.methods.fit import WHOLE_UNIT
from fastpop.methods.synthesize.crossing import proof
from fastpop.methods.synthesize.crossing.border import Border
from fastpop.methods.synthesize.crossing.copying import Brief, Turn, take_turn
from fastpop.methods.synthesize.crossing.fitting import CrossedFit, fit_all, fit_border
from fastpop.methods.synthesize.crossing.sizes import whole_sizes
from fastpop.methods.synthesize.crossing.turns import find_clusters, plan_turns
from fastpop.methods.synthesize.crossing.weighing import Piece, Response, State
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.solve.balancing import NEARLY_MET
from fastpop.methods.synthesize.solve.floors import ARITHMETIC

Item = TypeVar("Item")
Result = TypeVar("Result")


class OverPieces(Protocol):
    def __call__(self, function: Callable[[Model, slice, Item], Result], items: Mapping[int, Item]) -> list[Result]:
        """Call a function with some pieces' fragments and items, side by side. The results are in order of piece."""


class Settled(NamedTuple):
    border: Border
    fit: CrossedFit
    briefs: list[Brief]  # by piece
    floor: float  # of the miss of all controls together


def settle(model: Model, runs: Sequence[slice], over_pieces: OverPieces, seed: int, seeds: Sequence[Seeds]) -> Settled:
    """``runs`` are the pieces' fragments, and ``seeds`` those with which each will make its copies."""
    border = Border(model)
    layouts = [border.layout(run) for run in runs]

    def take_pass(states: Sequence[State]) -> list[Response]:
        return over_pieces(_respond, dict(enumerate(states)))

    fit = fit_all(border, layouts, take_pass)
    fitted_sizes = np.vstack([response.sizes for response in fit.responses])
    sizes, quarters = whole_sizes(model, fitted_sizes, seed) if model.options.whole else fitted_sizes.T
    pieces_in = np.bincount(np.concatenate([layout.targets for layout in layouts]), minlength=border.count)
    briefs = [
        Brief(
            state=state,
            sizes=sizes[run],
            quarters=quarters[run],
            fitted=fit.results[targets],
            unsettled=fit.unsettled[targets],
            is_shared=pieces_in[targets] > 1,
        )
        for state, run in zip(fit.states, runs, strict=True)
        for targets in [state.layout.targets]
    ]
    if model.options.whole and model.options.refine and (pieces_in > 1).any():
        briefs = _with_turns(border, briefs, runs, over_pieces, seeds)

    floor = 0.0
    terms = border.terms(1.0)
    border_miss = np.nansum(np.abs(fit.results - terms.values))
    if border_miss + sum(response.miss for response in fit.responses) > NEARLY_MET and proof.can_prove(model):
        cheap = fit_border(border, layouts, take_pass, proof.PRICES[0], fit)
        dear = fit_border(border, layouts, take_pass, proof.PRICES[1], cheap)
        of_border, states = proof.directions(border, cheap, dear)
        floor = max(of_border + sum(over_pieces(proof.piece_terms, dict(enumerate(states)))), 0)
        if model.options.whole and model.incidence.whole.all() and (model.incidence.units == 1).all():
            floor = np.ceil(floor - ARITHMETIC * max(floor, 1))
    return Settled(border, fit, briefs, float(floor))


def _respond(model: Model, run: slice, state: State) -> Response:
    return Piece(model, run).weigh(state, with_hessian=True)[1]


def _with_turns(
    border: Border, briefs: list[Brief], runs: Sequence[slice], over_pieces: OverPieces, seeds: Sequence[Seeds]
) -> list[Brief]:
    """Have the pieces take their turns, level by level. One whose zones are met already needs none."""
    briefs = list(briefs)
    values = border.terms(None).values
    least_misses = np.minimum(1 / border.model.incidence.units, 1)[border.category_of] * WHOLE_UNIT
    sizes = np.concatenate([brief.sizes for brief in briefs])
    leaf_of = border.model.geography.above(border.model.leaf_level, border.model.finest_level)
    made = [np.zeros(len(brief.fitted)) for brief in briefs]
    totals = np.zeros(border.count)

    def take(turns: Mapping[int, Turn | None]) -> None:
        items = {piece: (briefs[piece], turn, seeds[piece]) for piece, turn in turns.items()}
        for piece, (packed, results) in zip(turns, over_pieces(take_turn, items), strict=True):
            briefs[piece] = briefs[piece]._replace(packed=packed)
            totals[briefs[piece].state.layout.targets] += results - made[piece]
            made[piece] = results

    take(dict.fromkeys(range(len(briefs))))
    for number, tier in reversed(list(enumerate(border.tiers))):
        for duties in plan_turns(find_clusters(tier.zone_of, leaf_of, sizes, runs)):
            turns = {}
            for piece, below, above in duties:
                targets = briefs[piece].state.layout.targets
                zones = (targets - tier.first_target) // tier.width
                makes_up = np.isin(zones, below)
                if (np.abs(totals[targets] - values[targets]) >= least_misses[targets])[makes_up].any():
                    turns[piece] = Turn(number, below, totals[targets] - made[piece], makes_up, np.isin(zones, above))
            take(turns)
    return briefs
