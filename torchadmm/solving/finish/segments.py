"""The exact finish of a long trace: the active set on short segments in turn, as in Schwarz's method.

A pass solves segments that share no value of the signal, as one batch with one matrix. The next pass moves
them along. Every pass lowers the objective, and ill-conditioned filters slow none of them down.
"""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...model.coding_problem import CodingProblem
from ...model.dense_lasso import DenseLasso, Finished
from ...model.devices import precise_dtype
from ...model.objective import objective
from ..result import Result
from ..route import PlannedStage, segment_length
from .active_set import solve_dense
from .exactness import allowed_violation, violations

# The segments move by this share of their spacing, which never brings their ends back to the same place.
SHIFT = 0.382


def finish(problem: CodingProblem, stage: PlannedStage, result: Result, samples: Tensor) -> int:
    most = 0
    for rows in samples.split(1):
        part = problem.select(rows).to(precise_dtype(problem.signal))
        x = result.codes[rows].to(part.signal.dtype).nan_to_num(0, 0, 0)
        allowed, passes = allowed_violation(part, problem.signal.dtype), 0
        while (worst := violations(part, x, x.sign())[1].amax()) > allowed and passes < stage.budget:
            _solve_segments(part, x, passes, stage.backend)
            passes += 1
        result.codes[rows], most = x.to(result.codes.dtype), max(most, passes)
        loss = objective(part, result.codes[rows].to(x.dtype)) / objective(part, x) - 1
        result.note(problem, rows, Finished(worst <= allowed, worst[None] / part.signal.norm(), loss), stage)
    return most


def _solve_segments(problem: CodingProblem, x: Tensor, count: int, backend: str) -> None:
    """Of one sample, in place."""
    (atoms, _, taps), size = problem.dictionary.shape, problem.grid[0]
    length = segment_length(taps, atoms, size)
    span = length + taps - 1
    starts = torch.arange(size // span, device=x.device) * size // (size // span) + round(
        count * SHIFT * span
    )
    places = (starts[:, None] + torch.arange(span, device=x.device)) % size

    def cut(values: Tensor, length: int) -> Tensor:
        return values[0][:, places[:, :length]].transpose(0, 1).flatten(1)

    shifted = [F.pad(problem.dictionary, (shift, length - 1 - shift)) for shift in range(length)]
    matrix, codes = torch.stack(shifted, 1).flatten(2).flatten(0, 1), cut(x, length).contiguous()
    weights = problem.observed if problem.weights is None else problem.weights
    signal = cut(problem.signal - problem.operator.synthesize(x), span) + codes @ matrix
    dense = CodingProblem(
        signal, matrix, cut(problem.thresholds.expand_as(x), length), nonnegative=problem.nonnegative
    )
    if problem.l2:
        dense = replace(dense, l2=1.0, ridge_scale=problem.ridge_per_atom.repeat_interleave(length)[None])
    dense = dense if weights is None else replace(dense, weights=cut(weights, span).to(x.dtype))
    solve_dense(DenseLasso.of(dense), codes, torch.arange(len(codes), device=x.device), 1.0, backend)
    x[0][:, places[:, :length]] = codes.unflatten(1, (atoms, length)).transpose(0, 1)
