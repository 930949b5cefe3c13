"""Works on a few chunks at a time, on threads, and hands back their results in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from fastpop.errors import Findings
from fastpop.runner.executors import processors

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_THREADS = 4  # each holds a chunk as text, and more would wait for the one that reads


def in_order(
    function: Callable[[Item, Findings], Result], items: Iterable[Item], findings: Findings
) -> Iterator[Result]:
    """What the function finds is added to the ``findings`` in the order of the items, too."""

    def call(item: Item) -> tuple[Result, Findings]:
        found = Findings()
        return function(item, found), found

    def oldest() -> Result:
        result, found = running.popleft().result()
        findings.extend(found)
        return result

    threads = min(processors(), MOST_THREADS)
    running: deque[Future[tuple[Result, Findings]]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="fastpop")
    try:
        for item in items:
            running.append(pool.submit(call, item))
            if len(running) > threads:
                yield oldest()
        while running:
            yield oldest()
    finally:
        pool.shutdown(cancel_futures=True)
