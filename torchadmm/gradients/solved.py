"""What a differentiable solve returns, and one made of a solve for each dictionary."""

import copy
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.attempt import Attempt
from ..model.coding_problem import CodingProblem
from ..model.outcome import Outcome, Stage
from ..model.prepared import Prepared
from ..model.state import State


class Solved(NamedTuple):
    codes: Tensor
    """Those of the problem as it was given. They have gradients, like the background."""
    background: Tensor | None
    prepared: Prepared
    result: Attempt
    followed_codes: Tensor | None
    """Those that were solved for, with their gradient, if that of the objective must pass through them."""
    tap: Tensor | None = None
    """Zeros, shaped like the signal that was solved. See `reconstruction.py`."""


def one_dictionary_at_a_time(
    problem: CodingProblem, solve: Callable[[CodingProblem, Tensor], Solved]
) -> Solved:
    """`solve` gets the problem of one dictionary, and its samples' places in the batch."""
    groups, problems = problem.by_dictionary()
    parts = [solve(part, rows) for rows, part in zip(groups, problems, strict=True)]
    order = groups.flatten().argsort()
    results = [part.result for part in parts]

    def joined(*pieces: Tensor) -> Tensor:
        return torch.cat(pieces)[order]

    codes = joined(*(part.codes for part in parts))
    outcome = Outcome(*map(joined, *(result.outcome._columns() for result in results)))
    if (log := next((r.outcome._log for r in results if r.outcome._log), None)) is not None:
        outcome._log = copy.copy(log)
        outcome._log.marks = deque()  # They are of one dictionary alone.

    def state() -> State:
        multiplier = joined(*(result.make_state().multiplier.to(codes.dtype) for result in results))
        return State(codes.detach(), multiplier, rho=outcome.rho)

    result = Attempt(
        codes.detach(),
        outcome,
        state,
        joined(*(result.exact for result in results)),
        _summed([stage for result in results for stage in result.route]),
        skipped=_summed([stage for result in results for stage in result.skipped]),
    )
    followed = None if parts[0].followed_codes is None else codes
    return Solved(codes.clone(), None, Prepared(problem, problem), result, followed)


def _summed(stages: list[Stage]) -> tuple[Stage, ...]:
    sums: dict[tuple[str, ...], Stage] = {}
    for stage in stages:
        key = stage.algorithm, stage.backend, stage.reason
        last = sums.get(key, replace(stage, samples=0, reason=f"{stage.reason}; one dictionary at a time"))
        sums[key] = replace(
            last, samples=last.samples + stage.samples, iterations=max(last.iterations, stage.iterations)
        )
    return tuple(sums.values())
