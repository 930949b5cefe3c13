"""Settles all that ties the pieces together under crosswalks, so that each can then be solved alone."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from fastpop.arrays import Array, Flags, Floats, Seeds
from fastpop.methods.synthesize.crossing import proof
from fastpop.methods.synthesize.crossing.border import Border, Layout
from fastpop.methods.synthesize.crossing.copying import Brief, Fitted
from fastpop.methods.synthesize.crossing.fitting import CrossedFit, fit_border
from fastpop.methods.synthesize.crossing.sizes import whole_sizes
from fastpop.methods.synthesize.crossing.weighing import Piece, Response, State
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.solve.balancing import NEARLY_MET
from fastpop.methods.synthesize.solve.floors import ARITHMETIC

Item = TypeVar("Item")
Result = TypeVar("Result")


class OverPieces(Protocol):
    def __call__(self, function: Callable[[Model, slice, Item], Result], items: Sequence[Item]) -> list[Result]:
        """Call a function with each piece's fragments and item, side by side."""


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
        return over_pieces(_respond, states)

    fit = fit_border(border, layouts, take_pass)
    fitted_sizes = np.vstack([response.sizes for response in fit.responses])
    sizes, quarters = whole_sizes(model, fitted_sizes, seed) if model.options.whole else fitted_sizes.T
    pieces_in = np.bincount(np.concatenate([layout.targets for layout in layouts]), minlength=border.count)
    makes_up = _largest_pieces(border, layouts, [sizes[run] for run in runs])
    briefs = [
        Brief(
            state=state,
            sizes=sizes[run],
            quarters=quarters[run],
            fitted=fit.results[targets],
            unsettled=fit.unsettled[targets],
            is_shared=pieces_in[targets] > 1,
            makes_up=is_largest & (pieces_in[targets] > 1),
        )
        for state, run, is_largest in zip(fit.states, runs, makes_up, strict=True)
        for targets in [state.layout.targets]
    ]
    if model.options.whole and model.options.refine and (pieces_in > 1).any():
        made = over_pieces(_first_turn, list(zip(briefs, seeds, strict=True)))
        totals = np.bincount(np.concatenate([layout.targets for layout in layouts]), np.concatenate(made), border.count)
        briefs = [
            brief._replace(outside=totals[layout.targets] - results)
            for brief, layout, results in zip(briefs, layouts, made, strict=True)
        ]

    floor = 0.0
    terms = border.terms(1.0)
    border_miss = np.nansum(np.abs(fit.results - terms.values))
    if border_miss + sum(response.miss for response in fit.responses) > NEARLY_MET and proof.can_prove(model):
        cheap = fit_border(border, layouts, take_pass, proof.PRICES[0], fit)
        dear = fit_border(border, layouts, take_pass, proof.PRICES[1], cheap)
        of_border, states = proof.directions(border, cheap, dear)
        floor = max(of_border + sum(over_pieces(proof.piece_terms, states)), 0) * model.incidence.units.max()
        if model.options.whole and model.incidence.whole.all():
            floor = np.ceil(floor - ARITHMETIC * max(floor, 1))
    return Settled(border, fit, briefs, float(floor))


def _respond(model: Model, run: slice, state: State) -> Response:
    return Piece(model, run).weigh(state, with_hessian=True)[1]


def _first_turn(model: Model, run: slice, item: tuple[Brief, Seeds]) -> Floats:
    brief, seeds = item
    fitted = Fitted(model, run, brief)
    return brief.state.layout.sums(fitted.amounts.results(fitted.copies(seeds.copy())))


def _largest_pieces(border: Border, layouts: Sequence[Layout], sizes: Sequence[Array]) -> list[Flags]:
    """Mark, for each piece, the targets in whose zones it has more rows than any other. The first wins a tie."""
    most = np.full(border.count, -1.0)
    largest = np.zeros(border.count, np.int64)
    for piece, (layout, of_piece) in enumerate(zip(layouts, sizes, strict=True)):
        rows = layout.sums(np.broadcast_to(of_piece[:, None], layout.target_of.shape))
        is_larger = rows > most[layout.targets]
        most[layout.targets[is_larger]] = rows[is_larger]
        largest[layout.targets[is_larger]] = piece
    return [largest[layout.targets] == piece for piece, layout in enumerate(layouts)]
