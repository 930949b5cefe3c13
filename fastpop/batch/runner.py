"""Takes a job's areas through solving and decoding, a few at a time, so that memory does not grow with the output."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from fastpop.batch.executors import Executor, Task
from fastpop.methods.job import Ids, Job, Part, Solved
from fastpop.report.tally import Tally

Sink = Callable[[int, Part, Ids], "Done"]  # runs on the worker: takes an area's part, and its count of new ids


class Done(NamedTuple):
    new: Ids
    tally: Tally
    tables: Any = None  # if the sink keeps them


def _solve(job: Job, area: int, seed: int) -> Solved:
    return job.solve(area, seed)


def _deliver(job: Job, area: int, solved: Solved, first: Ids, sink: Sink) -> Done:
    return sink(area, job.decode(area, solved.arrays, first), solved.new)


def run_areas(job: Job, seed: int, executor: Executor, sink: Sink, earlier: Mapping[int, Done]) -> Iterator[Done]:
    """Yield each area's outcome in order, and last what spans areas. Areas in ``earlier`` are not done again.

    Identifiers run on without gaps, so an area is decoded once all before it are solved.
    """
    waiting = deque(area for area in range(job.areas) if area not in earlier)
    solving: deque[Task] = deque()
    delivering: deque[Task | Done] = deque()
    first, carries = Ids(1, 1), []

    def collect() -> Done:
        task = delivering.popleft()
        done: Done = task if isinstance(task, Done) else task.result()
        carries.append(done.tally.carry)
        return done

    for area in range(job.areas):
        while waiting and len(solving) <= executor.width:
            solving.append(executor.submit(_solve, waiting.popleft(), seed))
        if area in earlier:
            new = earlier[area].new
            delivering.append(earlier[area])
        else:
            solved = solving.popleft().result()
            new = solved.new
            delivering.append(executor.submit(_deliver, area, solved, first, sink))
        first = Ids(first.households + new.households, first.persons + new.persons)
        while delivering and (
            len(delivering) > executor.width or isinstance(delivering[0], Done) or delivering[0].done()
        ):
            yield collect()
    while delivering:
        yield collect()
    yield sink(job.areas, job.finish(carries), Ids())
