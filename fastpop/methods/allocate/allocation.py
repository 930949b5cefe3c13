"""Heads, adjustment and members, zone by zone."""

from typing import Any

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Flags, Seeds, plain, sum_by_code
from fastpop.kernels.allocate.adjustment import deal
from fastpop.kernels.allocate.heads import match_heads
from fastpop.kernels.allocate.members import fill_seats
from fastpop.kernels.allocate.relaxation import Program
from fastpop.methods.allocate.adjusting import adjust
from fastpop.methods.allocate.encoding import Members
from fastpop.methods.allocate.validation import FIGURES, Outcome, make_up_table, validate
from fastpop.methods.job import Ids, Part, Solved
from fastpop.methods.zoned import ROLES, KeptRows, Zoned
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.classes import classify
from fastpop.tables.output import coded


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
