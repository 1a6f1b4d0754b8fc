"""A whole solve: iterate, then finish exactly if that is wanted."""

from collections.abc import Sequence

from ..core.progress import IterationHook
from ..model.coding_problem import CodingProblem
from ..model.state import State
from .exact import finish_exactly
from .iterating import Result, iterate
from .recipe import Recipe
from .trace import Trace


def solve(
    problem: CodingProblem, recipe: Recipe, init: State | None, hooks: Sequence[IterationHook], traced: bool
) -> tuple[Result, Trace | None]:
    """Failures show in the outcome's status; reporting them is left to the caller."""
    start = None if init is None else init.fitted_to(problem)
    trace = Trace([], [], [], None if start is None else start.tensors()) if traced else None
    result = iterate(problem, recipe.solver, start, hooks, trace)
    if recipe.exact and len(problem.signal) and not problem.signal.is_meta:
        result = finish_exactly(problem, recipe.solver, result)
    return result, trace
