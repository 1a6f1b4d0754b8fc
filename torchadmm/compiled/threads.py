"""A pool for kernels that release the GIL.

numba's own pool changes torch's thread count and does not survive a fork, so it is never started.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import TypeVar

Task = TypeVar("Task")


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="torchadmm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_tasks(work: Callable[[Task], object], tasks: Sequence[Task], threads: int) -> None:
    """Call `work` on every task, with at most `threads` threads, this one among them."""
    waiting = list(reversed(tasks))

    def drain() -> None:
        while True:
            try:
                task = waiting.pop()
            except IndexError:
                return
            work(task)

    helpers = [_pool(threads - 1).submit(drain) for _ in range(min(threads, len(tasks)) - 1)]
    try:
        drain()
    finally:
        for future in helpers:
            if not future.cancel():
                future.result()


def share(length: int, parts: int) -> list[tuple[int, int]]:
    """Cut `range(length)` into at most `parts` even ranges."""
    parts = max(1, min(parts, length))
    return list(pairwise(length * i // parts for i in range(parts + 1)))
