"""A pool for kernels that release the GIL.

numba's own pool changes torch's thread count and does not survive a fork, so it is never started.
Each thread begins with the same share of the tasks every time, whose data are then still in its cache.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import count, pairwise
from queue import SimpleQueue
from typing import TypeVar

import numpy as np
from numba.core import types

from .jit import helper, kernel
from .simd import at, claim

Task = TypeVar("Task")

# A sleeping thread can take longer to wake than an iteration takes. So before it sleeps, a thread looks for
# its signal this many times, about a millisecond in all, and offers its core to others in between.
LOOKS = 3000
# Multiply-adds after which a kernel comes back to Python, where Ctrl-C is seen: about a tenth of a second.
WORK_PER_CALL = 1 << 28
_offer_core = types.ExternalFunction("SwitchToThread" if os.name == "nt" else "sched_yield", types.int32())


@kernel
def _linger(signal: np.ndarray, old_value: int) -> None:
    for _ in range(LOOKS):
        if claim(signal, 0, 0) != old_value:
            return
        _offer_core()


class _Job:
    """One member's work. Whoever locks it first decides: the worker runs it, or the caller withdraws it."""

    def __init__(self, work: Callable[[int], object], member: int) -> None:
        self.work: Callable[[int], object] | None = work
        self.member = member
        self.lock = threading.Lock()
        self.done = np.zeros(1, np.int64)
        self.error: BaseException | None = None

    def run(self) -> None:
        with self.lock:
            try:
                if self.work is not None:
                    self.work(self.member)
            except BaseException as error:
                self.error = error
        self.done[0] = 1

    def finish(self) -> None:
        if self.lock.locked():
            _linger(self.done, 0)
        with self.lock:
            self.work = None


class _Worker:
    """A thread that runs the jobs of one member."""

    def __init__(self, member: int) -> None:
        self.inbox: SimpleQueue[_Job] = SimpleQueue()
        self.posted = np.zeros(1, np.int64)
        # Loaded here, as a fork while the worker held the compiler's lock would leave it locked.
        _linger(self.posted, 1)
        threading.Thread(target=self._serve, name=f"torchadmm-{member}", daemon=True).start()

    def post(self, job: _Job) -> None:
        self.inbox.put(job)
        self.posted[0] += 1

    def _serve(self) -> None:
        for served in count(1):
            self.inbox.get().run()
            _linger(self.posted, served)


_worker = cache(_Worker)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_worker.cache_clear)


def run_team(work: Callable[[int], object], size: int, give_up: Callable[[], None] = lambda: None) -> None:
    """Call `work(member)` on up to `size` threads. This one is member 0, and must take what others leave."""
    jobs = [_Job(work, member) for member in range(1, size)]
    for job in jobs:
        _worker(job.member).post(job)
    try:
        work(0)
        for job in jobs:
            job.finish()
    except BaseException:
        give_up()
        for job in jobs:
            job.finish()
        raise
    for job in jobs:
        if job.error is not None:
            raise job.error


def run_tasks(work: Callable[[Task], Iterator[None] | None], tasks: Sequence[Task], threads: int) -> None:
    """Call `work` on every task. Long work is a generator, and yields where it can be given up.

    Python sees Ctrl-C only between kernels, and only on this thread, so that must then stop the others.
    """
    shares = [deque(tasks[first:last]) for first, last in share(len(tasks), threads)]
    given_up = threading.Event()

    def drain(member: int) -> None:
        for take in (shares[member].popleft, *(waiting.pop for waiting in shares)):
            while not given_up.is_set():
                try:
                    task = take()
                except IndexError:
                    break
                for _ in work(task) or ():
                    if given_up.is_set():
                        return

    run_team(drain, len(shares), given_up.set)


def run_stoppably(work: Callable[[], None], stop: np.ndarray) -> None:
    """Run kernels that cannot come back to Python in time. This thread waits, and Ctrl-C sets `stop`."""
    with ThreadPoolExecutor(1) as pool:
        try:
            job = pool.submit(work)
            while not job.done():
                wait([job], timeout=0.1)  # On Windows, Ctrl-C does not end a wait.
        except BaseException:
            stop[0] = 1
            raise
        job.result()


def share(length: int, parts: int) -> list[tuple[int, int]]:
    """Cut `range(length)` into at most `parts` even ranges."""
    parts = max(1, min(parts, length))
    return list(pairwise(length * i // parts for i in range(parts + 1)))


def new_queue(tasks: int, team: int) -> np.ndarray:
    """Tasks for kernels to take with `next_task`: each member's next one and its end, on a cache line."""
    queue = np.zeros((team, 8), np.int64)
    for member in range(team):
        queue[member, :2] = tasks * member // team, tasks * (member + 1) // team
    return queue


def run_on_queue(
    work: Callable[..., None], arguments: tuple, tasks: int, workspaces: Sequence[object]
) -> None:
    """Run a kernel on up to one thread for each workspace, until it has taken so many tasks.

    After the `arguments` it gets the queue, its thread's number and that thread's workspace.
    """
    team = max(1, min(len(workspaces), tasks))
    queue = new_queue(tasks, team)
    run_team(lambda member: work(*arguments, queue, member, workspaces[member]), team)


@helper
def next_task(queue: np.ndarray, member: int) -> int:
    """A task from the member's own share, or else from another's. −1 when none is left."""
    team, row = queue.shape
    for other in range(member, member + team):
        task = claim(queue, other % team * row, 1)
        if task < at(queue, other % team * row + 1):
            return task
    return -1


@helper
def wait_for(counters: np.ndarray, index: int, count: int) -> None:
    """Wait until other threads have brought a counter up to this. They hold its tasks, so it is brief."""
    while claim(counters, index, 0) < count:
        _offer_core()
