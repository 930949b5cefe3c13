"""Areas on a Dask cluster."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from fastpop.errors import InputError
from fastpop.methods.job import Job
from fastpop.runner.executors import Executor, Opener, Task

CONNECT_SECONDS = 10
WORKER_SECONDS = 60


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
    with client:
        yield client


def on_cluster(client: Any) -> Opener:
    if not hasattr(client, "wait_for_workers"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")

    @contextmanager
    def start(job: Job) -> Iterator[Executor]:
        from distributed import KilledWorker

        _require_workers(client)
        # The job is a task, not scattered data, so the scheduler can make it again when its worker dies.
        shared = _submit(client, pickle.loads, job)
        try:
            yield Executor(lambda *call: _submit(client, _call, call, shared), 2 * sum(client.nthreads().values()))
        except KilledWorker as error:
            raise OSError("Several Dask workers died on one area, perhaps for lack of memory") from error
        finally:
            client.cancel(shared)

    return start


def _require_workers(client: Any) -> None:
    from importlib import metadata

    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError:
        raise InputError(f"The Dask scheduler has had no worker for {WORKER_SECONDS} s. Start one.") from None
    own = metadata.version("fastpop")
    for worker, version in client.run(metadata.version, "fastpop", on_error="return").items():
        if version != own and not isinstance(version, OSError):  # one that has just died takes no work
            found = f"fastpop {version}" if isinstance(version, str) else "no fastpop"
            raise InputError(f"The Dask worker at {worker} has {found}. Install fastpop {own} there.")


def _submit(client: Any, function: Callable[..., Any], payload: Any, *futures: Any) -> Task:
    """The payload travels as bytes, since Dask would search tuples and lists for its own keys."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        task: Task = client.submit(function, pickle.dumps(payload, pickle.HIGHEST_PROTOCOL), *futures, pure=False)
    return task


def _call(payload: bytes, job: Job) -> Any:
    function, *arguments = pickle.loads(payload)
    return function(job, *arguments)
