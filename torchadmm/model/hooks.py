"""Hooks that want to know where a solve begins and ends."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ..progress import IterationHook, Progress
from .outcome import Outcome

FLUSH_SECONDS = 0.5


class SolveHook:
    """An iteration hook with more events. Plain functions get the iterations alone."""

    takes_stacks = False
    """Whether `progress` may cover several iterations, along a new first axis. That costs the loop less."""

    def begin(self, source: Any) -> bool:
        """`source` is the layer or the problem. Return False to skip this solve's iterations."""
        return True

    def __call__(self, progress: Progress) -> None:
        """After each iteration."""

    def flush(self) -> None:
        """Store what is waiting. The loop calls it every `FLUSH_SECONDS`, and however it stops."""

    def end(self, source: Any, solution: Outcome) -> None:
        """After the solve, and before any warning or error about convergence."""


@contextmanager
def solving(hooks: Iterable[IterationHook], source: Any) -> Iterator[list[IterationHook]]:
    """Gives the hooks that want this solve's iterations. After an error or Ctrl-C they keep what they saw."""
    watchers = [hook for hook in hooks if not isinstance(hook, SolveHook) or hook.begin(source)]
    try:
        yield watchers
    except BaseException:
        flush(watchers)
        raise


def flush(hooks: Iterable[IterationHook]) -> None:
    for hook in hooks:
        if isinstance(hook, SolveHook):
            hook.flush()


def end_solve(hooks: Iterable[IterationHook], source: Any, solution: Outcome) -> None:
    for hook in hooks:
        if isinstance(hook, SolveHook):
            hook.end(source, solution)
