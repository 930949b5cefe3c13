"""The job of fuse."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from fastpop.arrays import TINIEST, Array, sum_by_code
from fastpop.errors import Findings
from fastpop.methods.extending import Choices, Extending, NewColumns, take_or_null
from fastpop.methods.fit import Cause, FitBlock
from fastpop.methods.fuse import comparing
from fastpop.methods.fuse.coding import Coding
from fastpop.methods.fuse.donors import Donors, ExactGroups
from fastpop.methods.fuse.matching import Chances, Surveyed
from fastpop.methods.job import Mapper, Part, Section
from fastpop.tables.geography.zones import REGION, Level
from fastpop.tables.labels.encoding import numbered_streams
from fastpop.tables.output import source_names


@dataclass
class Fusing(Extending):
    codings: list[Coding]
    donors: Donors
    groups: ExactGroups
    donated: NewColumns  # the identifier first
    surveyed: Surveyed
    chances: Chances
    zones: list[Level]

    @property
    def column(self) -> str:
        return next(iter(self.donated))

    def levels(self, columns: Sequence[str]) -> list[Level]:
        return self.zones

    def inspect(self, findings: Findings) -> None:
        labels, counts = list(self.surveyed.without), np.array(list(self.surveyed.without.values()))
        problem = "Some would get no donor, since none agrees in the exact columns"
        findings.warn_each(problem, "", counts, lambda kind: f"{counts[kind]:,} with {labels[kind]}")

    @cached_property
    def held_out(self) -> Section:
        """It fits a model of its own, and is the same for every replicate."""
        return comparing.held_out(self.codings, self.donors, self.groups.count)

    def added(self, *by_row: Array) -> NewColumns:
        return take_or_null(self.donated, by_row[0])

    def choose(self, seed: int, in_parallel: Mapper) -> Choices:
        donors, surveyed = self.donors, self.surveyed
        chosen = self.chances.draw(surveyed.cell_of, numbered_streams(seed, "fuse", 1))
        uses = sum_by_code(chosen, len(donors.weights))
        totals, served = (np.bincount(donors.groups + 1, side)[1:] for side in (donors.weights, uses))
        expected = donors.weights * np.append(surveyed.by_group / np.maximum(totals, TINIEST), 0)[donors.groups]

        names = pa.array([*self.groups.names(), *surveyed.without], pa.string())
        targets = np.array([*surveyed.by_group, *surveyed.without.values()])[:, None]
        results = np.append(served, np.zeros(len(surveyed.without)))[:, None]
        level = ", ".join(str(coding.name) for coding in self.groups.codings) or REGION
        fit = FitBlock("recipients with a donor", level, names, ["recipients"], targets, results, Cause.NO_DONOR)
        name, ids = next(iter(self.donated.items()))
        figures = {"fair_share": expected, "uses": uses}
        sections = [
            Section("What matching cannot know", comparing.LIMITS),
            comparing.beside_the_survey(self.codings, donors, surveyed, chosen, uses),
            comparing.use_of_donors(uses, expected),
            self.held_out,
        ]
        table = pa.table({source_names([name], figures)[name]: ids} | figures)
        return Choices((chosen,), Part({"donors": table}, [fit], sections=sections))
