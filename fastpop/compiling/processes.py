"""Runs the exercises in other processes, since numba compiles one kernel at a time in each."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fastpop.errors import InputError
from fastpop.kernels.core import caching
from fastpop.kernels.core.jit import on_first_compile
from fastpop.threads import processors

# The longest go first. The examples of the last two synthesize a population, so they find those kernels ready.
EXERCISES = (
    "fit",
    "search",
    "generate",
    "crosswalks",
    "pools",
    "extending",
    "schedule",
    "transition",
    "blocks",
    "allocate",
    "place",
)
SEARCH_KERNELS = "integerize."  # how the names start of those that only the exercise "search" compiles
SHOWN_ERROR = 2000  # characters from the end of what a failed process wrote


def _start(exercise: str, settings: Mapping[str, str], errors: int) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-P", "-m", "fastpop.compiling.exercises", exercise]
    paths = [*filter(None, [os.environ.get("PYTHONPATH")]), str(Path(__file__).parents[2])]
    environment = os.environ | settings | {"PYTHONPATH": os.pathsep.join(paths)}
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=errors
    )


def compile_all(*, portable: bool, progress: Callable[[str], None]) -> Path:
    """Return the folder that has the kernels. ``progress`` is told of each exercise that is done."""
    root = caching.writable_root()
    if root is None:
        raise InputError("No folder can keep the kernels. Set NUMBA_CACHE_DIR to one that you can write.")
    settings = {"NUMBA_CPU_NAME": caching.portable_processor().name, "NUMBA_CPU_FEATURES": ""} if portable else {}

    def run(exercise: str) -> str:
        with _start(exercise, settings, subprocess.PIPE) as process:
            said = process.communicate()[1].decode(errors="replace")
        if process.returncode:
            raise InputError(f"The kernels of {exercise} could not be compiled:\n{said[-SHOWN_ERROR:]}")
        return exercise

    pool = ThreadPoolExecutor(processors())
    try:
        for done in as_completed([pool.submit(run, exercise) for exercise in EXERCISES]):
            progress(done.result())
    finally:
        pool.shutdown(cancel_futures=True)
    return root


@contextmanager
def compiling_the_search_alongside() -> Iterator[None]:
    """If this process has to compile the fit, have another compile the search meanwhile, and wait for it when due."""
    with ExitStack() as stack:

        def start() -> None:
            if caching.writable_root() and processors() > 1:
                with suppress(OSError):  # the search is then compiled here
                    process = stack.enter_context(_start("search", {}, subprocess.DEVNULL))
                    stack.callback(process.kill)
                    stack.callback(caching.AWAITED.clear)
                    caching.AWAITED[SEARCH_KERNELS] = lambda: process.poll() is None

        stack.callback(on_first_compile(start))
        yield
