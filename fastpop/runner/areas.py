"""Takes a job's areas through solving and decoding, a few at a time, so that memory does not grow with the output."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fastpop.methods.job import Assignment, Ids, Job, Part, Solved
from fastpop.report.tally import Tally
from fastpop.runner.executors import Executor, Task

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
