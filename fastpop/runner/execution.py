"""Runs a plan into memory, into a folder, or area by area, and resumes it."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import pyarrow as pa

from fastpop.errors import Finding, Findings, InputError, require_choice
from fastpop.methods.job import FinishedYear, Ids, Job, Stages
from fastpop.output.drafts import write_atomically
from fastpop.output.folder import MANIFEST, RECORD, STAGING, Folder
from fastpop.output.formats import Format
from fastpop.output.layouts import Layout
from fastpop.output.parts import Writer, WrittenParts
from fastpop.output.population import Population, result_class
from fastpop.output.stored import Tables, held_parts
from fastpop.report.maps import Outlines
from fastpop.report.page import REPORT
from fastpop.report.record import Record, StepRun, make_record
from fastpop.report.replicates import SPREAD, by_stage, spread
from fastpop.report.tally import Tally, merge
from fastpop.runner.earlier_steps import EarlierSteps
from fastpop.runner.executors import Opener
from fastpop.runner.sinks import Done, FolderSink, Sink, keep, run_areas, with_further_maps, with_maps, with_step
from fastpop.tables.inputs import GEOMETRIES, Inputs
from fastpop.tables.labels.encoding import derive_seed
from fastpop.version import VERSION, code_digest

OnProgress = Callable[[str, int, int], None]  # the population's folder, areas done, areas in all
USUAL_TABLES = ("households", "persons", "fit")


class Plan(NamedTuple):
    """A prepared run."""

    method: str
    work: Stages
    inputs: Inputs
    outlines: Outlines | None = None
    make_room: Callable[[Path], None] | None = None  # in the output folder, before anything is written there
    further_outlines: Sequence[Outlines] = ()  # of the crosswalks' levels
    earlier: EarlierSteps = EarlierSteps("")
    has_sample: bool = False  # that a bootstrap draws again, in this step or an earlier one


class Manifest(msgspec.Struct):
    """All that the tables depend on. A ``run.json`` has the same keys, but for ``code``."""

    fastpop_version: str
    method: str
    seed: int
    format: str
    replicates: int | None
    inputs: dict[str, str] | None  # None while the earlier steps run, when only the seed is settled
    code: str = ""  # the digest of the source
    bootstrap: bool = False
    fingerprint: str = ""

    @classmethod
    def find(cls, folder: Path) -> "Manifest | None":
        """Return that of the folder's unfinished run, or else of its finished one."""
        for path in (folder / STAGING / MANIFEST, folder / RECORD):
            if path.is_file():
                try:
                    return msgspec.json.decode(path.read_bytes(), type=cls)
                except msgspec.MsgspecError as error:
                    raise InputError(f"Cannot resume: {path} is damaged ({error}). Run without --resume.") from None
        return None

    def write(self, folder: Path) -> None:
        write_atomically(folder / STAGING / MANIFEST, msgspec.json.encode(self))

    def changes_since(self, earlier: "Manifest", *, has_parts: bool) -> list[str]:
        """Other code may draw differently, so its parts cannot be joined with ours. Its finished run can stand."""
        keys = ["method", "seed", "format", "replicates", "bootstrap", "fingerprint"]
        changes = [f"{key} was {getattr(earlier, key)}" for key in keys if getattr(self, key) != getattr(earlier, key)]
        if has_parts and (self.fastpop_version, self.code) != (earlier.fastpop_version, earlier.code):
            changes.append(f"other code wrote its parts (fastpop_version was {earlier.fastpop_version} {earlier.code})")
        now, then = self.inputs or {}, earlier.inputs or {}
        return changes + [f"{name} has changed" for name in now | then if now.get(name) != then.get(name)]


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
    steps: list[StepRun] = field(default_factory=list)  # those before it
    fingerprint: str = ""  # if it is itself a step that is stored

    def __post_init__(self) -> None:
        self.prepared = time.perf_counter()
        self._owes_earlier = False  # the fit of earlier steps goes with the first population of each replicate

    @property
    def _names(self) -> dict[str, str]:
        return {table: layout.name for table, layout in self.layouts.items()}

    def _stages(
        self, finished: Callable[[str], FinishedYear | None] = lambda _: None
    ) -> Iterator[tuple[str, Job, int]]:
        """Yield the folder, job and seed of each population."""
        for number in range(1, self.replicates + 1) if self.replicates else [0]:
            replicate = replicate_label(number)
            seed = replicate_seed(self.seed, number) if number else self.seed
            if self.replan and number > 1:
                self.plan = self.replan(number)
            self._owes_earlier = bool(self.plan.earlier.fits)

            def stored(label: str, replicate: str = replicate) -> FinishedYear | None:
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
            for area, part in enumerate(steps.parts(), job.areas + 1):
                done = plain_sink(area, part, Ids())
                yield done if part.earlier_fit is not None else done._replace(tally=merge([steps.tally(), done.tally]))

    def _record(self, runs: dict[str, Tally], findings: Iterable[Finding]) -> Record:
        timings = {"prepare": self.prepared - self.started, "solve_and_write": time.perf_counter() - self.prepared}
        record = make_record(self.plan.method, self.seed, findings, runs, timings)
        record.step = self.plan.earlier.last
        record.steps = self.steps
        record.fingerprint = self.fingerprint
        record.replicates = self.replicates
        record.bootstrap = self.bootstrap and self.plan.has_sample
        record.outlines = self.plan.outlines
        record.further_outlines = list(self.plan.further_outlines)
        record.readings = self.plan.inputs.readings
        return record

    def _population(self, runs: dict[str, list[Done]], findings: Iterable[Finding]) -> Population:
        parts: dict[str, dict[str, dict[int, Any]]] = {label: {} for label in runs}
        for label, areas in runs.items():
            for area, done in enumerate(areas):
                for name, table in done.tables.items():
                    parts[label].setdefault(name, {})[area] = table
        tables = {
            label: Tables({name: partial(held_parts, p) for name, p in part.items()}) for label, part in parts.items()
        }
        fits = [[fit for label in group for fit in parts[label]["fit"].values()] for group in by_stage(runs)]
        overall = {SPREAD: lambda: held_parts(dict(enumerate(map(spread, fits))))} if self.replicates else {}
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
        checksums = origin.checksums()
        manifest = Manifest(
            VERSION,
            self.plan.method,
            self.seed,
            format,
            self.replicates,
            checksums,
            code_digest(),
            self.bootstrap and self.plan.has_sample,
            self.fingerprint,
        )
        with folder.locked():
            if self.plan.make_room:
                self.plan.make_room(path)
            first_part = "/part-000000.parquet" if format == "parquet" else ""
            usual = [self._names.get(name, f"{name}.{format}{first_part}") for name in USUAL_TABLES]
            folder.require_free([*usual, REPORT])
            is_unfinished = (folder.staging / MANIFEST).exists()
            earlier = Manifest.find(path) if resume else None
            if earlier and earlier.inputs is None:
                earlier = None
            if earlier and (changes := manifest.changes_since(earlier, has_parts=is_unfinished)):
                if not self.fingerprint:
                    raise InputError(
                        f"Cannot resume the run in {path}: {'; '.join(changes)}. Undo that, or run without --resume."
                    )
                earlier = None
            if earlier and not is_unfinished and folder.holdings().is_whole and not self.fingerprint:
                return Population.read(path)
            if not (earlier and is_unfinished):
                folder.clear_staging()
                manifest.write(path)
            record = self._write_areas(folder, format)
            record.inputs = checksums
            record.notes = origin.notes
            folder.commit(record)
            return Population.read(path)

    def _write_areas(self, folder: Folder, format: Format) -> Record:
        def open_sink(label: str, reloads: tuple[str, ...] = ()) -> FolderSink:
            geometries = self.plan.inputs.origin.notes.get(GEOMETRIES, {})
            steps = folder.path.parent if self.fingerprint else None
            options = {"names": self._names, "layouts": self.layouts, "geometries": geometries, "steps": steps}
            writer = Writer.open(folder, label, format, **options)
            return FolderSink(writer, (*reloads, "fit") if self.replicates else reloads)

        runs = {}
        sinks = {}
        written: dict[str, dict[int, WrittenParts]] = {}
        for label, job, seed in self._stages(lambda label: open_sink(label).stored()):
            sink = sinks[label] = open_sink(label, job.reloads)
            areas = self._areas(label, job, seed, sink, sink.written(job.areas))
            runs[label] = merge(_tallies(areas, written.setdefault(label, {})))
            for layout in self.layouts.values():
                require_choice(f"The table of {layout.name}", layout.table, [*runs[label].counts, "fit"])
        record = self._record(runs, self.plan.inputs.findings)
        record.format = format
        record.names = self._names
        for label, sink in sinks.items():
            sink.writer.close(written[label], record)
        if self.replicates:
            fits = {label: sink.fits(written[label]) for label, sink in sinks.items()}
            if self.replan:  # whose replicates are not cut into the same areas
                fits = {label: iter([pa.concat_tables(parts)]) for label, parts in fits.items()}
            _write_spread(fits, Writer.open(folder, "", format), record)
        record.timings["solve_and_write"] = round(time.perf_counter() - self.prepared, 3)
        return record


def _within(replicate: str, label: str) -> str:
    return f"{replicate}/{label}".strip("/")


def _tallies(areas: Iterable[Done], written: dict[int, WrittenParts]) -> Iterator[Tally]:
    """Yield each area's tally, and note its files."""
    for area, done in enumerate(areas):
        written[area] = done.tables
        yield done.tally


def _write_spread(fits: dict[str, Iterator[pa.Table]], writer: Writer, record: Record) -> None:
    written: dict[int, WrittenParts] = {}
    for replicates in by_stage(fits):
        for alike in zip(*(fits[label] for label in replicates), strict=True):
            written[len(written)] = {SPREAD: writer.write(SPREAD, len(written), spread(alike), Findings())}
    writer.close(written, record)
