"""Takes a job's areas through solving and decoding, a few at a time, into memory or into a folder."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import pandas as pd
import pyarrow as pa

from fastpop.errors import InputError
from fastpop.methods.fit import fit_of_step, fit_table
from fastpop.methods.job import Assignment, FinishedYear, Ids, Job, Part, Solved
from fastpop.output.drafts import write_atomically
from fastpop.output.folder import is_unchanged, stamp
from fastpop.output.formats import as_arrow, read_parquet_part, write_parquet
from fastpop.output.parts import Writer, WrittenParts
from fastpop.population.pieces import Piece
from fastpop.report.maps import count_by_zone
from fastpop.report.record import Stamp
from fastpop.report.tally import Tally, tally_part
from fastpop.runner.executors import Executor, Task
from fastpop.tables.output import Copies, to_frame

Sink = Callable[[int, Part, Ids], "Done"]  # runs on the worker: takes an area's part, and its count of new ids


class Done(NamedTuple):
    new: Ids
    tally: Tally
    tables: Any = None  # if the sink keeps them, or else the stamps of their files


def _solve(job: Job, assignment: Assignment, seed: int) -> list[Solved]:
    return job.solve_assignment(assignment, seed)


def _deliver(job: Job, area: int, solved: Solved, first: Ids, sink: Sink) -> Done:
    return sink(area, job.decode(area, solved.arrays, first), solved.new)


def run_areas(job: Job, seed: int, executor: Executor, sink: Sink, earlier: Mapping[int, Done]) -> Iterator[Done]:
    """Yield each area's outcome in order, and last what spans areas. Areas in ``earlier`` are not done again.

    Identifiers run on without gaps, so an area is decoded once all before it are solved.
    """

    def in_parallel(function: Callable[[Any, Assignment], Any], assignments: Sequence[Assignment]) -> list[Any]:
        tasks = [executor.submit(assignment.areas[0], function, assignment) for assignment in assignments]
        return [task.result() for task in tasks]

    def is_done(assignment: Assignment) -> bool:
        return all(area in earlier for area in assignment.areas)

    assignments = job.assign(seed, in_parallel)
    waiting = deque(assignment for assignment in assignments if not is_done(assignment))
    solving: deque[Task] = deque()
    delivering: deque[Task | Done] = deque()
    first = Ids(1, 1)
    carries = []

    def collect() -> Done:
        task = delivering.popleft()
        done: Done = task if isinstance(task, Done) else task.result()
        carries.append(done.tally.carry)
        return done

    for assignment in assignments:
        while waiting and len(solving) <= executor.width:
            solving.append(executor.submit(waiting[0].areas[0], _solve, waiting.popleft(), seed))
        solutions = [] if is_done(assignment) else solving.popleft().result()
        for position, area in enumerate(assignment.areas):
            if area in earlier:
                new = earlier[area].new
                delivering.append(earlier[area])
            else:
                new = solutions[position].new
                delivering.append(executor.submit(area, _deliver, area, solutions[position], first, sink))
            first = Ids(first.households + new.households, first.persons + new.persons)
            while delivering and (
                len(delivering) > executor.width or isinstance(delivering[0], Done) or delivering[0].done()
            ):
                yield collect()
    while delivering:
        yield collect()
    yield sink(job.areas, job.finish(carries), Ids())


def keep(area: int, part: Part, new: Ids) -> Done:
    """The rows are read now, so that they outlive the files of an earlier step."""
    tables = part.tables | {"fit": _fit_of(part)}
    held = {name: table.table() if isinstance(table, Copies | Piece) else table for name, table in tables.items()}
    return Done(new, tally_part(part), held)


def _fit_of(part: Part) -> pa.Table | Piece:
    if part.earlier_fit is not None:
        return part.earlier_fit
    return fit_of_step(fit_table(part.fit), part.step) if part.step else fit_table(part.fit)


def with_step(sink: Sink, step: str, area: int, part: Part, new: Ids) -> Done:
    part.step = step
    return sink(area, part, new)


def with_maps(sink: Sink, level: str, area: int, part: Part, new: Ids) -> Done:
    part.by_zone = count_by_zone(part, level)
    return sink(area, part, new)


def with_further_maps(sink: Sink, levels: list[str], area: int, part: Part, new: Ids) -> Done:
    part.by_further_zone = {level: count_by_zone(part, level) for level in levels}
    return sink(area, part, new)


class Receipt(msgspec.Struct):
    """Written after an area's files, as proof that they are whole."""

    new: Ids
    tally: Tally
    written: WrittenParts
    spares: dict[str, Stamp]


@dataclass(frozen=True)
class FolderSink:
    """Writes each area as it comes, with a receipt from which a run can resume."""

    writer: Writer
    reloads: tuple[str, ...] = ()  # the tables that will be read back. Beside CSV, they get a spare as Parquet

    def __call__(self, area: int, part: Part, new: Ids) -> Done:
        writer = self.writer
        if not writer.scratch.is_dir():
            raise InputError(
                f"A worker cannot see {writer.scratch}. Every machine needs the output folder at one path."
            )
        tables = part.tables | ({"fit": _fit_of(part)} if part.fit or part.earlier_fit or area == 0 else {})
        tables = {name: as_arrow(table) if isinstance(table, pd.DataFrame) else table for name, table in tables.items()}
        files = writer.with_layouts(tables)
        written = {name: writer.write(name, area, table, part.findings) for name, table in files.items()}
        spares = {}
        for name in self.reloads if writer.format == "csv" else ():
            if name in tables:
                write_parquet(as_arrow(tables[name]), self._parquet(name, area))
                spares[name] = stamp(self._parquet(name, area))
        tally = tally_part(part)
        write_atomically(writer.scratch / f"{area}.json", msgspec.json.encode(Receipt(new, tally, written, spares)))
        return Done(new, tally, written)

    def _parquet(self, name: str, area: int) -> Path:
        writer = self.writer
        return writer.path(name, area) if writer.format == "parquet" else writer.scratch / f"{name}-{area:06}.parquet"

    def written(self, areas: int) -> dict[int, Done]:
        """Return the areas that an earlier attempt left whole."""
        found = {}
        for area in range(areas):
            with suppress(FileNotFoundError, msgspec.MsgspecError):
                receipt = msgspec.json.decode((self.writer.scratch / f"{area}.json").read_bytes(), type=Receipt)
                files = {
                    self.writer.path(name, area): part.stamp for name, part in receipt.written.items() if part.stamp
                }
                files |= {self._parquet(name, area): then for name, then in receipt.spares.items()}
                if all(is_unchanged(path, then) for path, then in files.items()):
                    found[area] = Done(receipt.new, receipt.tally, receipt.written)
        return found

    def stored(self) -> FinishedYear | None:
        """Return a population of one area, if an earlier attempt left it whole."""
        done = self.written(1).get(0)

        def read(name: str) -> pd.DataFrame | None:
            path = self._parquet(name, 0)
            return to_frame(read_parquet_part(path)) if path.exists() else None

        return FinishedYear(done.tally.carry, read) if done else None

    def fits(self, areas: Mapping[int, WrittenParts]) -> Iterator[pa.Table]:
        return (read_parquet_part(self._parquet("fit", area)) for area in areas if "fit" in areas[area])
