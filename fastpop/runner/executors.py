"""Where areas are solved: on threads, or on a Dask cluster."""

import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, suppress
from numbers import Integral
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastpop.errors import InputError
from fastpop.limits import MAX_WORKERS, require_within
from fastpop.methods.job import Job
from fastpop.threads import processors

CONNECT_SECONDS = 10  # a scheduler that is up answers sooner
WORKER_SECONDS = 60  # for the first worker to start
LOST_SECONDS = 15  # without a worker, in a run. A nanny restarts its worker in less
ANSWER_SECONDS = 15  # for the scheduler, in a run. On a busy machine its first task keeps it silent for 7 s
POLL_SECONDS = 1  # so that Ctrl-C and a lost scheduler are noticed
# glibc gives large blocks back to the system, so each area would have its pages cleared anew. Once it has freed a
# block, it keeps those up to that size, as far as 32 MiB.
KEPT_BYTES = 31 << 20
LOST_SCHEDULER = "The Dask scheduler no longer answers"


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
        np.empty(KEPT_BYTES, np.uint8)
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


class Client(Protocol):
    """A ``dask.distributed.Client``. Dask is optional, so its own class cannot be named."""

    def wait_for_workers(self, n_workers: int, timeout: float | None = None) -> object: ...


@contextmanager
def connect(address: str) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'fastpop[dask]'") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    try:
        yield client
    finally:
        with suppress(OSError, RuntimeError, CancelledError):
            client.close(timeout=POLL_SECONDS)


def on_cluster(client: Any) -> Opener:
    if not hasattr(client, "wait_for_workers"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")

    @contextmanager
    def start(job: Job) -> Iterator[Executor]:
        _require_workers(client)
        # The job is a task, not scattered data, so the scheduler can make it again when its worker dies.
        shared = _submit(client, pickle.loads, job.common_part())

        def submit(area: int, *call: Any) -> _Watched:
            return _Watched(client, _submit(client, _call, (job.excerpt(area), *call), shared))

        try:
            width = 2 * sum(client.nthreads().values())
            yield Executor(submit, width)
        finally:
            with suppress(Exception):  # the scheduler may be gone
                shared.release()

    return start


class _Watched:
    """Dask would wait for ever for a worker to come back."""

    def __init__(self, client: Any, future: Any) -> None:
        self.client = client
        self.future = future

    def done(self) -> bool:
        return bool(self.future.done())

    def result(self) -> Any:
        import asyncio

        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        # One fetch, which is never cut short. With Dask's own timeout, a slow result would start over for ever.
        fetch = asyncio.run_coroutine_threadsafe(self._fetch(), self.client.loop.asyncio_loop)
        try:
            self._watch_workers_during(fetch)
            return fetch.result()
        except KilledWorker as error:
            raise OSError("Several Dask workers died on one area, perhaps for lack of memory") from error
        except (CancelledError, CommClosedError):
            raise OSError(LOST_SCHEDULER) from None
        finally:
            self.future.release()  # which ends a fetch that still waits

    async def _fetch(self) -> Any:
        return await self.future

    def _watch_workers_during(self, fetch: Future[Any]) -> None:
        last_seen = time.monotonic()
        while wait([fetch], timeout=POLL_SECONDS).not_done:
            if self._workers():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > LOST_SECONDS:
                raise OSError("Dask has lost its last worker")

    def _workers(self) -> int:
        try:
            return len(self.client.sync(self.client.scheduler.ncores, callback_timeout=ANSWER_SECONDS))
        except (OSError, AttributeError, RuntimeError, CancelledError):  # a closed client has no scheduler
            raise OSError(LOST_SCHEDULER) from None


def _require_workers(client: Any) -> None:
    from importlib import metadata

    if client.status != "running":
        raise OSError(LOST_SCHEDULER)
    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError:
        raise InputError(f"The Dask scheduler has had no worker for {WORKER_SECONDS} s. Start one.") from None
    installed = metadata.version("fastpop")
    for worker, version in client.run(metadata.version, "fastpop", on_error="return").items():
        if version != installed and not isinstance(version, OSError):  # one that has just died takes no work
            found = f"fastpop {version}" if isinstance(version, str) else "no fastpop"
            raise InputError(f"The Dask worker at {worker} has {found}. Install fastpop {installed} there.")


def _submit(client: Any, function: Callable[..., Any], payload: Any, *futures: Any) -> Any:
    """The payload travels as bytes, since Dask would search tuples and lists for its own keys."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            return client.submit(function, pickle.dumps(payload, pickle.HIGHEST_PROTOCOL), *futures, pure=False)
        except Exception:
            if client.status == "running":
                raise
            raise OSError(LOST_SCHEDULER) from None


def _call(payload: bytes, job: Job) -> Any:
    excerpt, function, *arguments = pickle.loads(payload)
    return function(job.with_excerpt(excerpt), *arguments)
