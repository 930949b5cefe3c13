"""The arguments of allocate, and its heads, adjustment and members, zone by zone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Flags, Ints, Seeds, plain, sum_by_code
from fastpop.errors import Findings
from fastpop.kernels.allocate.adjustment import Program, construct, deal, relax
from fastpop.kernels.allocate.members import fill_seats, match_heads
from fastpop.methods.allocate.validation import FIGURES, Members, Outcome, encode_members, make_up_table, validate
from fastpop.methods.job import CommonArguments, Ids, Part, Solved
from fastpop.methods.zoned import ROLES, KeptRows, Zoned
from fastpop.tables.counting.matching import match_keys, read_pairs
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels.classes import classify
from fastpop.tables.output import coded
from fastpop.tables.table import Table, row_name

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


class Allocation(Zoned):
    def __init__(
        self,
        zones: Level,
        households: KeptRows,
        persons: KeptRows,
        keys: tuple[Codes, Codes],
        adult: Flags,
        members: Members,
    ) -> None:
        super().__init__(zones, persons.counts + households.counts)
        self.households = households
        self.persons = persons
        self.keys = [plain(side, np.int32) for side in keys]  # or each zone's `take` would copy them whole
        self.adult = adult
        self.members = members

    def solve(self, area: int, seed: int) -> Solved:
        run = self.run(area)
        seeds = self.streams(area, seed, "allocate")
        households = self.households.rows(run)
        persons = self.persons.rows(run)
        outcome = Outcome(
            self.members.declared[households],
            self.members.persons[persons],
            np.full(len(households), -1, np.int32),
            np.full(len(persons), -1, np.int32),
            np.zeros((len(households), self.members.declared.shape[1]), np.int32),
            np.zeros((len(seeds), len(FIGURES)), np.int64),
        )
        class_of, classes = classify(outcome.declared.T)
        h_starts, p_starts = (
            side.starts[run.start : run.stop + 1] - side.starts[run.start] for side in (self.households, self.persons)
        )
        for z in range(len(seeds)):
            h = slice(*h_starts[z : z + 2])
            p = slice(*p_starts[z : z + 2])
            heads, dropped = np.empty((2, h.stop - h.start), np.int32)
            wanted = self.keys[0].take(households[h], axis=1)
            offered = self.keys[1].take(persons[p], axis=1)
            match_heads(wanted, offered, self.adult[persons[p]], seeds[z:], heads, dropped)
            headed = np.flatnonzero(heads >= 0)
            heads = heads[headed] + p.start
            outcome.heads[h.start + headed] = heads
            outcome.household_of[heads] = h.start + headed
            figures = [np.count_nonzero(dropped[headed] == 0), np.count_nonzero(~self.adult[persons[heads]])]
            rest = p.start + np.flatnonzero(outcome.household_of[p] < 0)
            outcome.figures[z] = figures + self._fill(outcome, h.start + headed, rest, class_of, classes, seeds[z:])
        return Solved(Ids(), outcome)

    def _fill(
        self, outcome: Outcome, homes: Array, rest: Array, class_of: Array, classes: Array, rng: Seeds
    ) -> list[int]:
        """Adjust these households and give them these persons. Return the last of the zone's figures."""
        if not len(homes):
            return [0, 0, 0, True, 0]
        present, class_index, counts = np.unique(class_of[homes], return_inverse=True, return_counts=True)
        members = plain(classes[present], np.int64)
        persons = outcome.persons[rest]
        starts = self.members.group_starts
        program = Program(
            members, counts, starts, np.bincount(persons.ravel(), minlength=starts[-1]) - counts @ members, 1
        )
        best = adjust(program, rng)
        adjustments = np.empty((len(homes), starts[-1]), np.int32)
        placed = np.empty(len(rest), np.int32)
        deal(program, best.sums, class_index.astype(np.int32), rng, adjustments)
        misfits = fill_seats(outcome.declared[homes], adjustments, starts, best.limit, persons, rng, placed)
        outcome.adjustments[homes] = adjustments
        outcome.household_of[rest] = homes[placed]
        return [best.limit, best.squares, best.bound, best.proven, misfits]

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        run = self.run(area)
        homes = arrays.household_of
        ids = self.households.ids.take(self.households.rows(run))
        role = np.where(homes < 0, -1, ROLES.index("other"))
        role[arrays.heads[arrays.heads >= 0]] = ROLES.index("head")
        counts = self.households.counts[run], self.persons.counts[run]
        size = {"size": sum_by_code(homes, len(ids))}
        links = {
            "person_id": self.persons.ids.take(self.persons.rows(run)),
            "household_id": ids.take(pa.array(homes, mask=homes < 0)),
        }
        tables = {
            "households": pa.table(
                {"household_id": ids} | self.zones.repeat(run, counts[0]) | size | self.households.take(run)
            ),
            "persons": pa.table(
                links | self.zones.repeat(run, counts[1]) | {"role": coded(role, ROLES)} | self.persons.take(run)
            ),
        }
        return validate(self, area, self.members, arrays, counts, Part(tables))

    def finish(self, carries: list[Any]) -> Part:
        return Part({"make_up": make_up_table(carries)})


@dataclass(frozen=True, kw_only=True)
class Arguments(CommonArguments):
    """See :func:`fastpop.allocate`."""

    households: TableSource
    persons: TableSource
    members: Mapping[str, Mapping[str, str]]
    head: Sequence[Sequence[str]] = ()
    zone: str | None = None
    adult: str | None = None


def prepare(given: Arguments, inputs: Inputs) -> Allocation:
    findings = inputs.findings
    text = [given.zone] if given.zone else []
    households = inputs.load_records(given.households, "households", Wanted(text, labels=["household_id"]))
    persons = inputs.load_records(given.persons, "persons", Wanted(text, labels=["person_id"]))
    inputs.release()
    with findings.catching():
        zones = Level.gather(given.zone, [households, persons])
        kept_households = KeptRows(households, zones, "household_id", ["size"])
        kept_persons = KeptRows(persons, zones, "person_id", ["household_id", "role"])
    with findings.catching():
        pairs = [
            (of_household, theirs) for theirs, of_household in read_pairs(given.head, "head", "person", "household")
        ]
        keys = match_keys(households, persons, pairs, "heads", findings)
    with findings.catching():
        is_adult = _adults(persons, given.adult, findings)
    members = encode_members(households, persons, given.members, findings)
    return Allocation(zones, kept_households, kept_persons, keys, is_adult, members)


def _adults(persons: Table, condition: str | None, findings: Findings) -> Flags:
    if condition is None:
        return np.ones(len(persons), bool)
    is_adult, unknown = Evaluator(persons, findings).matches(condition, "adult")
    problem = f"{persons.name} has persons with a missing value, who do not count as adult"
    findings.warn_each(problem, "", unknown, row_name)
    return is_adult
