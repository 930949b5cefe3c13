"""Where areas are solved."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from numbers import Integral
from typing import Any, NamedTuple, Protocol

from fastpop.errors import InputError
from fastpop.limits import MAX_WORKERS, require_within
from fastpop.methods.job import Job
from fastpop.threads import processors


class Task(Protocol):
    def result(self) -> Any: ...
    def done(self) -> bool: ...


class Executor(NamedTuple):
    submit: Callable[..., Task]  # takes (area, function, *arguments), and calls function(job, *arguments) for that area
    width: int


Opener = Callable[[Job], AbstractContextManager[Executor]]


def require_count(key: str, value: object) -> None:
    if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
        raise InputError(f"{key} must be a whole number of 1 or more, not {value!r}.")


def threads(workers: int | None) -> Opener:
    require_count("workers", workers)
    require_within("The number of workers", workers or 0, MAX_WORKERS)
    width = workers or processors()

    @contextmanager
    def start(job: Job) -> Iterator[Executor]:
        executor = ThreadPoolExecutor(width, thread_name_prefix="fastpop")
        wait = True
        try:
            yield Executor(lambda _, function, *arguments: executor.submit(function, job, *arguments), width)
        except KeyboardInterrupt:
            wait = False
            raise
        finally:
            executor.shutdown(wait=wait, cancel_futures=True)

    return start
