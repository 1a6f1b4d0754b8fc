"""What a differentiable solve returns, and one made of a solve for each dictionary."""

import copy
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.coding_problem import CodingProblem
from ..model.outcome import Stage
from ..model.prepared import Prepared
from ..model.result import Result
from ..model.state import State


class Solved(NamedTuple):
    """A solve's result, beside the tensors that carry its gradients."""

    codes: Tensor
    """The codes of the problem as it was given."""
    background: Tensor | None
    prepared: Prepared
    result: Result
    followed_codes: Tensor | None
    """The codes that were solved for, if the objective's gradient must pass through them."""


def one_dictionary_at_a_time(
    problem: CodingProblem, solve: Callable[[CodingProblem, Tensor], Solved]
) -> Solved:
    """Join the results of `solve`, which gets each dictionary's problem and its samples' places."""
    groups, problems = problem.by_dictionary()
    parts = [solve(part, rows) for rows, part in zip(groups, problems, strict=True)]
    order = groups.flatten().argsort()
    results = [part.result for part in parts]

    def joined(*pieces: Tensor) -> Tensor:
        return torch.cat(pieces)[order]

    codes = joined(*(part.codes for part in parts))
    columns = list(map(joined, *(result._columns() for result in results)))
    if (log := copy.copy(next((result._log for result in results if result._log), None))) is not None:
        log.marks = deque()  # They are of one dictionary alone.

    def state() -> State:
        multiplier = joined(*(result.make_state().multiplier.to(codes.dtype) for result in results))
        return State(codes.detach(), multiplier, rho=result.rho)

    exact = joined(*(result.exact for result in results))
    result = Result.of(columns, codes.detach(), exact, state)
    result._log = log
    result.route = _summed([stage for part in results for stage in part.route])
    result.skipped = _summed([stage for part in results for stage in part.skipped])
    followed = None if parts[0].followed_codes is None else codes
    return Solved(codes.clone(), None, Prepared(problem, problem), result, followed)


def _summed(stages: list[Stage]) -> tuple[Stage, ...]:
    """Join the stages of several solves that ran the same method for the same reason."""
    sums: dict[tuple[str, ...], Stage] = {}
    for stage in stages:
        key = stage.algorithm, stage.backend, stage.reason
        last = sums.get(key, replace(stage, samples=0, reason=f"{stage.reason}; one dictionary at a time"))
        sums[key] = replace(
            last, samples=last.samples + stage.samples, iterations=max(last.iterations, stage.iterations)
        )
    return tuple(sums.values())
