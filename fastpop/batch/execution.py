"""Runs a plan into memory or into a folder."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from fastpop.batch.executors import Opener
from fastpop.batch.folder import Folder
from fastpop.batch.population import Population, Tables, join_parts, result_class
from fastpop.batch.runner import Done, Sink, run_areas
from fastpop.batch.sinks import Writer, keep
from fastpop.batch.writers import Format
from fastpop.methods.job import Job, Plan
from fastpop.report.record import Record, make_record
from fastpop.report.tally import Tally, merge

Progress = Callable[[str, int, int], None]  # the population's folder, areas done, areas in all


@dataclass
class Execution:
    plan: Plan
    seed: int
    executor: Opener
    started: float  # time.perf_counter() before the preparation
    progress: Progress = lambda *_: None

    def __post_init__(self) -> None:
        self.prepared = time.perf_counter()

    def _stages(self) -> Iterator[tuple[str, Job, int]]:
        for label, job in self.plan.job.stages(self.seed):
            yield label, job, self.seed

    def _areas(self, label: str, job: Job, seed: int, sink: Sink, earlier: dict[int, Done]) -> Iterator[Done]:
        with self.executor(job) as executor:
            for count, done in enumerate(run_areas(job, seed, executor, sink, earlier), 1):
                self.progress(label, min(count, job.areas), job.areas)
                yield done

    def _record(self, runs: dict[str, Tally]) -> Record:
        timings = {"prepare": self.prepared - self.started, "solve_and_write": time.perf_counter() - self.prepared}
        return make_record(self.plan.method, self.seed, self.plan.inputs.findings, runs, timings)

    def _population(self, runs: dict[str, list[Done]]) -> Population:
        tables = {}
        for label, areas in runs.items():
            parts: dict[str, list[Any]] = {}
            for done in areas:
                for name, table in done.tables.items():
                    parts.setdefault(name, []).append(table)
            tables[label] = Tables({name: partial(join_parts, own) for name, own in parts.items()})
        record = self._record({label: merge(done.tally for done in areas) for label, areas in runs.items()})
        return result_class(self.plan.method)(record, tables, self.plan.inputs.checksums)

    def collect(self) -> Population:
        return self._population(
            {label: list(self._areas(label, job, seed, keep, {})) for label, job, seed in self._stages()}
        )

    def write(self, path: Path, format: Format) -> Population:
        folder, runs = Folder(path), {}
        with folder.locked():
            folder.require_free([f"{name}.{format}" for name in ("households", "persons", "fit")])
            folder.clear_staging()
            for label, job, seed in self._stages():
                writer = Writer(folder.ready / label, folder.staging / "parts" / label, format)
                runs[label] = merge(done.tally for done in self._areas(label, job, seed, writer, {}))
                writer.close()
            record = self._record(runs)
            record.format, record.inputs = format, self.plan.inputs.checksums()
            folder.commit(record)
        return Population.read(path)
