"""The steps of a chain: projects and finished populations that stand where a table goes."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fastpop.errors import InputError
from fastpop.output.population import Population
from fastpop.output.source import UNITS, open_runs
from fastpop.runner.execution import Execution, replicate_label, replicate_seed
from fastpop.runner.executors import Opener
from fastpop.runner.plan import Plan
from fastpop.tables.inputs import Nested, NestedResult, Origin, frame_checksum


class Finished(NamedTuple):
    population: Population
    labels: list[str]  # of its years, or of its only run
    origin: Origin


@dataclass(frozen=True)
class Chain:
    """What all steps of one run, or of one replicate, have in common."""

    executor: Opener
    workers: int | None = None
    seed: int | None = None  # that overrides every step's own
    replicate: int | None = None
    bootstrap: bool = False
    finished: dict[object, Finished] = field(default_factory=dict)  # so that each step runs only once

    def for_replicate(self, number: int) -> "Chain":
        return replace(self, replicate=number, finished={})

    def drawing_with(self, seed: int) -> int:
        """Return what a step with this seed draws with, which is the same alone as in a chain."""
        return seed if self.replicate is None else replicate_seed(seed, self.replicate)

    def run(self, plan: Plan, seed: int) -> Finished:
        seed = self.drawing_with(seed)
        if self.bootstrap:
            plan = plan._replace(work=plan.work.bootstrapped(seed))
        population = Execution(plan, seed, self.executor, time.perf_counter()).collect()
        population._record.bootstrap = self.bootstrap and plan.has_sample
        return Finished(population, list(population._runs), population._origin)

    def open(self, given: Population | Path, name: str) -> Finished:
        """Of several replicates, each goes on into the chain's replicate of the same number."""
        population, labels = open_runs(given)
        if len({label.partition("year=")[0] for label in labels}) > 1:
            labels = [label for label in labels if label.partition("/")[0] == replicate_label(self.replicate)]
            if not labels:
                raise InputError(
                    f"{name} has {population._record.replicates} replicates. Name one of them, as in "
                    f"{name}/replicate=1 or .runs['replicate=1'], or run as many replicates of this step."
                )
        origin = Origin(notes=population._origin.notes)
        tables = population._runs[labels[-1]]
        for unit in (unit for unit in UNITS if unit in tables):  # which may have been edited since they were made
            origin.record(unit, partial(frame_checksum, tables[unit].copy(deep=False)))
            origin.paths += population._stored.files(labels[-1], unit) if population._stored else []
        return Finished(population, labels, origin)


class Step(Nested):
    def __init__(self, name: str, key: str, finished: Callable[[], Finished]) -> None:
        self.name = name
        self.key = key
        self.finished = finished

    def beside(self, key: str) -> Nested | None:
        population, labels, _ = self.finished()
        return Step(self.name, key, self.finished) if key in population._runs[labels[-1]] else None

    def result(self) -> NestedResult:
        population, labels, origin = self.finished()
        tables = population._runs[labels[-1]]
        if self.key in UNITS and self.key not in tables:
            raise InputError(f"{self.name} stands for {self.key}, but makes none. Give it a sample of {self.key}.")
        table = tables[self.key if self.key in tables else next(iter(tables))]
        return NestedResult(table, population._record.findings, population.readings, origin)
