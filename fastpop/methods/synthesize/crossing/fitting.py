"""Fits the border's multipliers by the steps (26) of ``docs/mathematics.md``.

Each step takes one pass over the pieces, which hand back only their multipliers and their blocks of the Hessian. So the
weights of no more than a few pieces are ever held.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Flags, Floats, offsets
from fastpop.kernels.balance.sums import SumMultipliers, sum_terms
from fastpop.kernels.crossing.leaves import (
    BACKTRACK,
    FIRST_RADIUS,
    MOST_RADIUS,
    ROUNDING,
    SINGULAR,
    SUFFICIENT_DECREASE,
)
from fastpop.kernels.crossing.systems import Hessian, solve_border
from fastpop.methods.synthesize.crossing.weighing import (
    LEAF_TOLERANCE,
    PRECISION,
    PRICE,
    Border,
    BorderPlaces,
    BorderTerms,
    Multipliers,
    Response,
    first_multipliers,
    tolerance,
)
from fastpop.methods.synthesize.solve.balancing import NEARLY_MET

MAX_PASSES = 200  # a fit without conflicts takes ten to twenty; beyond this it is reported as stalled
DEARER = 8.0  # the step in the prices, where a higher one may meet more
MOST_DEARNESS = DEARER**4  # enough for a chain of tens of thousands of zones
LOOSER = 20.0  # times the tolerance, for whole rows, in the targets that sizes are not rounded to

Pass = Callable[[Sequence[Multipliers]], list[Response]]  # takes and returns one for each piece


class CrossedFit(NamedTuple):
    multipliers: Floats  # by target of the border
    results: Floats
    objective: float
    responses: list[Response]  # by piece
    unsettled: Flags  # by target: its multiplier would still move

    @property
    def states(self) -> list[Multipliers]:
        return [response.state for response in self.responses]


class TargetShifts(NamedTuple):
    """What the rounds around the fit have changed in its targets."""

    dearness: float = 1.0  # a factor on the prices of exact targets
    of_sums: Floats | None = None  # the multipliers of the sums: the border's by category, and then piece by piece


def fit_all(border: Border, layouts: Sequence[BorderPlaces], take_pass: Pass) -> CrossedFit:
    """Fit at prices that only a conflict reaches, and with the sums of the estimates held."""
    fit = fit_border(border, layouts, take_pass)
    terms = border.terms(None)
    is_exact = (terms.variances == 0) & ~np.isnan(terms.values)

    def exact_misses(fit: CrossedFit) -> Floats:
        return np.where(is_exact, np.abs(fit.results - terms.values), 0)

    def cost(fit: CrossedFit) -> float:
        return float((exact_misses(fit) * terms.limits).sum() / PRICE)

    # Multipliers add up along a chain of zones, so they may reach the price without any conflict. A higher price then
    # lowers the miss, as it does not in a conflict.
    adjustment = TargetShifts()
    while adjustment.dearness < MOST_DEARNESS and exact_misses(fit).max(initial=0) > NEARLY_MET:
        dearer = TargetShifts(adjustment.dearness * DEARER)
        trial = fit_border(border, layouts, take_pass, start=fit, adjustment=dearer)
        if cost(trial) > cost(fit) - NEARLY_MET:
            break
        fit, adjustment = trial, dearer

    def summed(fit: CrossedFit) -> Floats:
        of_border = sum_terms(terms.values, fit.results, terms.variances, border.category_of, border.categories)
        return np.hstack([of_border, *(response.sum_terms for response in fit.responses)])

    table_of = np.append(border.model.incidence.table_of, 0)  # the size is no estimate
    tables = table_of.max() + 1
    of_pieces = (table_of[border.categories :] + tables * (piece + 1) for piece in range(len(layouts)))
    multipliers = SumMultipliers(np.concatenate([table_of[: border.categories], *of_pieces]))
    is_open = bool(summed(fit).any())
    while is_open:
        is_open = multipliers.advance(summed(fit))
        adjustment = adjustment._replace(of_sums=multipliers.values)
        fit = fit_border(border, layouts, take_pass, start=fit, adjustment=adjustment)
    return fit


def fit_border(
    border: Border,
    layouts: Sequence[BorderPlaces],
    take_pass: Pass,
    proving: float | None = None,
    start: CrossedFit | None = None,
    adjustment: TargetShifts = TargetShifts(),  # noqa: B008
) -> CrossedFit:
    dearness, of_sums = adjustment
    terms = border.terms(proving).adjusted(dearness, 0.0 if of_sums is None else of_sums[border.category_of])
    of_pieces: Sequence[Floats | float] = [0.0] * len(layouts)
    if of_sums is not None:
        of_pieces = np.split(of_sums[border.categories :], len(layouts))
    controlled = ~np.isnan(terms.values)
    values = np.nan_to_num(terms.values)
    model = border.model
    tolerances = tolerance(model, np.maximum(np.abs(values), model.sizes.mean())) + PRECISION / LEAF_TOLERANCE * np.abs(
        values
    )

    if model.options.whole and proving is None:
        for tier in border.tiers:
            is_total = np.repeat(
                [control.is_total for control in tier.controls], [len(c.categories) for c in tier.controls]
            )
            tier.of(tolerances)[:] *= np.where(is_total, 1, LOOSER)

    def evaluate(multipliers: Floats, states: Sequence[Multipliers]) -> CrossedFit:
        responses = take_pass(
            [
                state._replace(tilts=multipliers[state.layout.targets], proving=proving, dearness=dearness, of_sums=own)
                for state, own in zip(states, of_pieces, strict=True)
            ]
        )
        results = np.zeros(border.count)
        for layout, response in zip(layouts, responses, strict=True):
            results[layout.targets] += response.results
        objective = sum(response.objective for response in responses)
        objective += float((multipliers * (0.5 * terms.variances * multipliers - values)).sum())
        return CrossedFit(multipliers, results, objective, responses, controlled)

    if start is None:
        is_signed = np.zeros(len(model.importance), bool)
        for control in (control for tier in border.tiers for control in tier.controls):
            is_signed[control.columns] = control.signed
        multipliers = first_multipliers(terms, is_signed[border.category_of])
        fit = evaluate(multipliers, [Multipliers(layout, np.empty(0), None, None, proving) for layout in layouts])
    else:
        fit = evaluate(start.multipliers.clip(-terms.limits, terms.limits) * controlled, start.states)

    radius = FIRST_RADIUS
    before = None
    for _ in range(MAX_PASSES):
        gradient = fit.results - values + terms.variances * fit.multipliers
        is_held = (np.abs(fit.multipliers) >= terms.limits) & (gradient * fit.multipliers <= 0)
        gradient *= controlled & ~is_held
        fit = fit._replace(unsettled=np.abs(gradient) > tolerances)
        if not fit.unsettled.any() and all(response.within_bounds for response in fit.responses):
            break
        ridges = np.abs(gradient) / radius + SINGULAR * (np.abs(fit.results) + tolerances)
        step = _newton_step(border, fit, gradient, np.where(controlled & ~is_held, terms.variances + ridges, np.inf))
        if before is not None and any(map(_bounds_bind, fit.states)):
            # The Hessian leaves out how the bounds answer, so the steps fall short. Repeat the last one too.
            onward = _within(terms, 2 * fit.multipliers - before.multipliers + step)
            trial = evaluate(onward, list(map(_onward, before.states, fit.states)))
            if trial.objective < fit.objective:
                before, fit = fit, trial._replace(unsettled=fit.unsettled)
                continue
        before = fit
        trial = evaluate(_within(terms, fit.multipliers + step), fit.states)
        slope = min(float((gradient * (trial.multipliers - fit.multipliers)).sum()), 0.0)
        rounding = ROUNDING * (abs(fit.objective) + np.abs(fit.multipliers * values).sum() + model.sizes.sum())
        if trial.objective - fit.objective <= SUFFICIENT_DECREASE * slope + rounding:
            fit = trial._replace(unsettled=fit.unsettled)
            radius = min(2 * radius, MOST_RADIUS)
        else:
            radius = BACKTRACK * min(radius, np.abs(step).max())
    return fit._replace(responses=[response._replace(elements=np.empty(0)) for response in fit.responses])


def _bounds_bind(state: Multipliers) -> bool:
    return state.bound_multipliers is not None and bool(state.bound_multipliers.any())


def _onward(before: Multipliers, state: Multipliers) -> Multipliers:
    if before.bound_multipliers is None or state.bound_multipliers is None:
        return state
    moved = 2 * state.bound_multipliers - before.bound_multipliers
    return state._replace(bound_multipliers=np.where(moved * state.bound_multipliers > 0, moved, 0))


def _within(terms: BorderTerms, multipliers: Floats) -> Floats:
    return multipliers.clip(-terms.limits, terms.limits)


def _newton_step(border: Border, fit: CrossedFit, gradient: Floats, diagonal: Floats) -> Floats:
    layouts = [state.layout for state in fit.states]
    hessian = Hessian(
        targets=np.concatenate([layout.block_targets for layout in layouts]),
        starts=offsets(np.concatenate([layout.widths for layout in layouts])),
        elements=np.concatenate([response.elements for response in fit.responses]),
        diagonal=diagonal,
        zone_firsts=border.zone_firsts,
    )
    step = np.zeros(border.count)
    factors = np.zeros((border.count, max((tier.width for tier in border.tiers), default=1)))
    solve_border(hessian, -gradient, step, factors, np.zeros((3, border.count)))
    return step
