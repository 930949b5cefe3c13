"""Work on a few items at a time, on threads, with the results in order."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from fastpop.errors import Findings

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 4  # each holds a chunk of rows, and more would wait for the one that takes the results


def processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int = MOST_THREADS
) -> Iterator[Result]:
    """As ``map``. An item is taken only once a thread is nearly free for it."""
    threads = min(threads, processors())
    running: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="fastpop")
    try:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_order(
    function: Callable[[Item, Findings], Result], items: Iterable[Item], findings: Findings
) -> Iterator[Result]:
    """As ``in_threads``. What the function finds is added to the ``findings`` in the order of the items."""

    def call(item: Item) -> tuple[Result, Findings]:
        found = Findings()
        return function(item, found), found

    for result, found in in_threads(call, items):
        findings.extend(found)
        yield result
