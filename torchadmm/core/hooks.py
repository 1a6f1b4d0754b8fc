"""Hooks that want to know where a solve begins and ends."""

from collections.abc import Iterable
from typing import Any

from .outcome import Outcome
from .progress import IterationHook, Progress


class SolveHook:
    """An iteration hook with two more events. Plain functions get the iterations alone."""

    takes_stacks = False
    """Whether `progress` may cover several iterations, along a new first axis. That costs the loop less."""

    def begin(self, source: Any) -> bool:
        """`source` is the layer or the problem. Return False to skip this solve's iterations."""
        return True

    def __call__(self, progress: Progress) -> None:
        """After each iteration."""

    def end(self, source: Any, solution: Outcome) -> None:
        """After the solve, and before any warning or error about convergence."""


def begin_solve(hooks: Iterable[IterationHook], source: Any) -> list[IterationHook]:
    """The hooks that want this solve's iterations."""
    return [hook for hook in hooks if not isinstance(hook, SolveHook) or hook.begin(source)]


def end_solve(hooks: Iterable[IterationHook], source: Any, solution: Outcome) -> None:
    for hook in hooks:
        if isinstance(hook, SolveHook):
            hook.end(source, solution)
