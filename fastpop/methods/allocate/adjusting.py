"""Solves one zone's adjustment: by construction where that meets the lower bound, and otherwise with HiGHS."""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Ints, Seeds
from fastpop.kernels.allocate.adjustment import construct
from fastpop.kernels.allocate.relaxation import Program, relax

ROUNDINGS = 12  # of the fractional solution, before HiGHS is asked; most zones need one
BOUND_ERROR = 0.01  # more than the simplex can be off by
MAX_NODES = 500  # of branch and bound: a limit that does not depend on the clock

# Zones already have a thread each. HiGHS would start a further pool for every one, which can hang at exit on Windows.
HIGHS_OPTIONS = {"output_flag": False, "threads": 1, "mip_rel_gap": 0.0, "mip_max_nodes": MAX_NODES}


class Adjustment(NamedTuple):
    sums: Ints  # (classes, categories)
    limit: int
    squares: int
    bound: int
    proven: bool


def squares(program: Program, sums: Ints) -> int:
    each, extra = np.divmod(sums, program.households[:, None])
    return int((each**2 * program.households[:, None] + extra * (2 * each + 1)).sum())


def adjust(program: Program, rng: Seeds) -> Adjustment:
    limit = max(math.ceil(np.abs(program.changes).max() / program.households.sum()), 1)
    decided = True
    net = np.empty(len(program.households))
    while True:
        program = program._replace(limit=limit)
        relaxed = relax(program, net)
        if relaxed < math.inf:
            bound = math.ceil(relaxed - BOUND_ERROR)
            bound += int(bound + program.changes.sum()) % 2  # a square has the parity of its root
            sums = _best_construction(program, net, bound, rng)
            if sums is None or squares(program, sums) > bound:
                solved, optimal = _solve_with_highs(program)
                if solved is not None and (sums is None or squares(program, solved) < squares(program, sums)):
                    sums = solved
                bound = squares(program, sums) if optimal and sums is not None else bound
                decided &= optimal or sums is not None
            if sums is not None:
                cost = squares(program, sums)
                return Adjustment(sums, limit, cost, bound, decided and cost == bound)
        limit += 1


def _best_construction(program: Program, net: np.ndarray, bound: int, rng: Seeds) -> Ints | None:
    best = None
    least = math.inf
    for _ in range(ROUNDINGS):
        sums = np.empty_like(program.members)
        if construct(program, net, rng, sums) and (cost := squares(program, sums)) < least:
            best = sums
            least = cost
        if least <= bound:
            break
    return best


def _solve_with_highs(program: Program) -> tuple[Ints | None, bool]:
    """Return the best sums found, and whether the search was complete.

    A variable counts the households of a class that take their n-th step, up or down, in a category.
    """
    import highspy

    (classes, width) = program.members.shape
    groups = len(program.group_starts) - 1
    steps = np.stack([np.full((classes, width), program.limit), np.minimum(program.members, program.limit)])
    down, c, d, level = np.nonzero(np.arange(program.limit) < steps[..., None])
    sign = 1.0 - 2 * down
    group = np.searchsorted(program.group_starts, d, "right") - 1

    # After the categories' totals, a row for each class and pair of neighbouring groups equates their net changes.
    row = width + c * (groups - 1) + group
    rows = np.column_stack([d, row - 1, row])
    values = np.column_stack([sign, -sign, sign])
    used = np.column_stack([group >= 0, group > 0, group < groups - 1])
    model = highspy.HighsLp()
    model.num_col_ = len(c)
    model.num_row_ = width + classes * (groups - 1)
    model.col_cost_ = 2.0 * level + 1
    model.col_lower_ = 0.0 * level
    model.col_upper_ = 1.0 * program.households[c]
    model.row_lower_ = model.row_upper_ = np.append(program.changes, np.zeros(model.num_row_ - width))
    model.a_matrix_.start_ = np.append(0, used.sum(axis=1).cumsum())
    model.a_matrix_.index_ = rows[used]
    model.a_matrix_.value_ = values[used]
    model.integrality_ = [highspy.HighsVarType.kInteger] * len(c)
    solver = highspy.Highs()
    for option, value in HIGHS_OPTIONS.items():
        solver.setOptionValue(option, value)
    solver.passModel(model)
    if solver.run() == highspy.HighsStatus.kError:  # the caller has used HiGHS on this thread, with other threads
        solver.setOptionValue("threads", 0)
        solver.run()
    complete = solver.getModelStatus() in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible)
    if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None, complete
    sums = np.bincount(c * width + d, sign * np.rint(solver.getSolution().col_value), classes * width)
    return sums.astype(np.int64).reshape(classes, width), complete
