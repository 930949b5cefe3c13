"""Runs a plan into memory, into a folder, or area by area."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from fastpop.errors import Finding, Findings, InputError, require_choice
from fastpop.methods.job import Ids, Job, Stored
from fastpop.output.folder import MANIFEST, Folder
from fastpop.output.formats import Format
from fastpop.output.layouts import Layout
from fastpop.output.parts import Stamps, Writer
from fastpop.output.population import Population, result_class
from fastpop.output.tables import Tables, join_parts
from fastpop.report.page import REPORT
from fastpop.report.record import Record, Stamp, make_record
from fastpop.report.replicates import SPREAD, by_stage, spread
from fastpop.report.tally import Tally, merge
from fastpop.runner.areas import Done, Sink, run_areas
from fastpop.runner.executors import Opener
from fastpop.runner.plan import Plan
from fastpop.runner.resuming import Manifest
from fastpop.runner.sinks import FolderSink, keep, with_further_maps, with_maps, with_step
from fastpop.tables.inputs import GEOMETRIES
from fastpop.tables.labels.encoding import derive_seed
from fastpop.version import VERSION, code_digest

OnProgress = Callable[[str, int, int], None]  # the population's folder, areas done, areas in all
USUAL_TABLES = ("households", "persons", "fit")


def replicate_label(number: int | None) -> str:
    return f"replicate={number}" if number else ""


def replicate_seed(seed: int, number: int) -> int:
    return derive_seed(seed, f"replicate {number}")


@dataclass
class Execution:
    plan: Plan
    seed: int
    executor: Opener
    started: float  # time.perf_counter() before the preparation
    replicates: int | None = None
    bootstrap: bool = False
    progress: OnProgress = lambda *_: None
    layouts: dict[str, Layout] = field(default_factory=dict)
    replan: Callable[[int], Plan] | None = None  # for each further replicate, where they differ in their inputs

    def __post_init__(self) -> None:
        self.prepared = time.perf_counter()
        self._owes_earlier = False  # the fit of earlier steps goes with the first population of each replicate

    @property
    def _names(self) -> dict[str, str]:
        return {table: layout.name for table, layout in self.layouts.items()}

    def _stages(self, finished: Callable[[str], Stored | None] = lambda _: None) -> Iterator[tuple[str, Job, int]]:
        """Yield the folder, job and seed of each population."""
        for number in range(1, self.replicates + 1) if self.replicates else [0]:
            replicate = replicate_label(number)
            seed = replicate_seed(self.seed, number) if number else self.seed
            if self.replan and number > 1:
                self.plan = self.replan(number)
            self._owes_earlier = bool(self.plan.earlier.fits)

            def stored(label: str, replicate: str = replicate) -> Stored | None:
                return finished(_within(replicate, label))

            work = self.plan.work.bootstrapped(seed) if self.bootstrap else self.plan.work
            for label, job in work.resumed(seed, stored):
                yield _within(replicate, label), job, seed

    def _areas(self, label: str, job: Job, seed: int, sink: Sink, earlier: dict[int, Done]) -> Iterator[Done]:
        steps = self.plan.earlier
        if steps.fits:
            sink = partial(with_step, sink, steps.own_name)
        plain_sink = sink
        if self.plan.outlines is not None:
            sink = partial(with_maps, sink, self.plan.outlines.level)
        if self.plan.further_outlines:
            sink = partial(with_further_maps, sink, [outlines.level for outlines in self.plan.further_outlines])
        with self.executor(job) as executor:
            for count, done in enumerate(run_areas(job, seed, executor, sink, earlier), 1):
                self.progress(label, min(count, job.areas), job.areas)
                yield done
        if self._owes_earlier:
            self._owes_earlier = False
            done = plain_sink(job.areas + 1, steps.part(), Ids())
            yield done._replace(tally=merge([steps.tally(), done.tally]))

    def _record(self, runs: dict[str, Tally], findings: Iterable[Finding]) -> Record:
        timings = {"prepare": self.prepared - self.started, "solve_and_write": time.perf_counter() - self.prepared}
        record = make_record(self.plan.method, self.seed, findings, runs, timings)
        record.step = self.plan.earlier.last
        record.replicates = self.replicates
        record.bootstrap = self.bootstrap
        record.outlines = self.plan.outlines
        record.further_outlines = list(self.plan.further_outlines)
        record.readings = self.plan.inputs.readings
        return record

    def _population(self, runs: dict[str, list[Done]], findings: Iterable[Finding]) -> Population:
        parts: dict[str, dict[str, list[Any]]] = {label: {} for label in runs}
        for label, areas in runs.items():
            for done in areas:
                for name, table in done.tables.items():
                    parts[label].setdefault(name, []).append(table)
        tables = {
            label: Tables({name: partial(join_parts, p) for name, p in part.items()}) for label, part in parts.items()
        }
        fits = [[fit for label in group for fit in parts[label]["fit"]] for group in by_stage(runs)]
        overall = {SPREAD: lambda: join_parts(list(map(spread, fits)))} if self.replicates else {}
        record = self._record({label: merge(done.tally for done in areas) for label, areas in runs.items()}, findings)
        population = result_class(self.plan.method)(record, tables, self.plan.inputs.origin, Tables(overall))
        population._layouts = self.layouts
        return population

    def collect(self) -> Population:
        try:
            runs = {label: list(self._areas(label, job, seed, keep, {})) for label, job, seed in self._stages()}
        except MemoryError:
            raise InputError("The population does not fit in memory. Give fastpop.run an output folder.") from None
        return self._population(runs, self.plan.inputs.findings)

    def stream(self) -> Iterator[Population]:
        """Yield each area as a population. The last one's fit also has what spans areas."""
        for label, job, seed in self._stages():
            areas = self._areas(label, job, seed, keep, {})
            for count, done in enumerate(areas, 1):
                yield self._population({label: [done, *(areas if count == job.areas else ())]}, [])

    def write(self, path: Path, format: Format, resume: bool = False) -> Population:
        origin = self.plan.inputs.origin
        folder = Folder(path, origin.paths)
        format = "csv" if self._names else format
        manifest = Manifest(
            VERSION,
            self.plan.method,
            self.seed,
            format,
            self.replicates,
            origin.checksums(),
            code_digest(),
            self.bootstrap,
        )
        with folder.locked():
            if self.plan.make_room:
                self.plan.make_room(path)
            first_part = "/part-000000.parquet" if format == "parquet" else ""
            usual = [self._names.get(name, f"{name}.{format}{first_part}") for name in USUAL_TABLES]
            folder.require_free([*usual, REPORT])
            is_unfinished = (folder.staging / MANIFEST).exists()
            if earlier := Manifest.find(path) if resume else None:
                manifest.require_same(earlier, path, has_parts=is_unfinished)
            if earlier and not is_unfinished and folder.holdings().is_whole:
                return Population.read(path)
            if not (earlier and is_unfinished):
                folder.clear_staging()
                manifest.write(path)
            record, written = self._write_areas(folder, format)
            record.format = format
            record.inputs = manifest.inputs
            record.notes = origin.notes
            record.names = self._names
            folder.commit(record, written)
            return Population.read(path)

    def _write_areas(self, folder: Folder, format: Format) -> tuple[Record, dict[str, Stamp]]:
        def open_sink(label: str, reloads: tuple[str, ...] = ()) -> FolderSink:
            geometries = self.plan.inputs.origin.notes.get(GEOMETRIES, {})
            writer = Writer.open(folder, label, format, names=self._names, layouts=self.layouts, geometries=geometries)
            return FolderSink(writer, (*reloads, "fit") if self.replicates else reloads)

        runs = {}
        fits = {}
        written: dict[str, Stamp] = {}
        for label, job, seed in self._stages(lambda label: open_sink(label).stored()):
            sink = open_sink(label, job.reloads)
            stamps: dict[int, Stamps] = {}
            runs[label] = merge(_tallies(self._areas(label, job, seed, sink, sink.written(job.areas)), stamps))
            for layout in self.layouts.values():
                require_choice(f"The table of {layout.name}", layout.table, [*runs[label].counts, "fit"])
            written |= sink.writer.close(stamps)
            fits[label] = sink.fits(stamps)
        if self.replicates:
            if self.replan:  # whose replicates are not cut into the same areas
                fits = {label: iter([pa.concat_tables(parts)]) for label, parts in fits.items()}
            written |= _write_spread(fits, Writer.open(folder, "", format))
        return self._record(runs, self.plan.inputs.findings), written


def _within(replicate: str, label: str) -> str:
    return f"{replicate}/{label}".strip("/")


def _tallies(areas: Iterable[Done], stamps: dict[int, Stamps]) -> Iterator[Tally]:
    """Yield each area's tally, and note its stamps."""
    for area, done in enumerate(areas):
        stamps[area] = done.tables
        yield done.tally


def _write_spread(fits: dict[str, Iterator[pa.Table]], writer: Writer) -> dict[str, Stamp]:
    stamps: dict[int, Stamps] = {}
    for replicates in by_stage(fits):
        for alike in zip(*(fits[label] for label in replicates), strict=True):
            stamps[len(stamps)] = {SPREAD: writer.write(SPREAD, len(stamps), spread(alike), Findings())}
    return writer.close(stamps)
