"""The active set's subsets for a long trace: short segments in turn, as in Schwarz's method.

A round solves segments that share no value of the signal, as one batch with one matrix. The next round moves
them along. Every round lowers the objective, and ill-conditioned filters slow none of them down.
"""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.budget import CALL, PASS, PRODUCT, Budget
from ...method.costs import iteration_work
from ...method.exactness import allowed_violation, rounding_loss, violations
from ...model.coding_problem import CodingProblem
from ...model.periodic import has_periodic_form
from ...solving.prepare import Prepared
from ...tensors.devices import precise_dtype
from .batched import round_work
from .dense_lasso import DenseLasso, Finished, Solve

# A segment has about so many codes, but is at least twice as long as a filter.
SEGMENT_CODES = 512
# The segments move by this share of their spacing, which never brings their ends back to the same place.
SHIFT = 0.382
FEWEST_ROUNDS = 6


class Segments:
    """The samples take their turns one by one, so that those before the budget's end are exact."""

    def __init__(self, given: CodingProblem, codes: Tensor, budget: Budget) -> None:
        self.prepared, self.budget, self.dtype = Prepared.periodic(given), budget, codes.dtype
        self.problem = self.prepared.problem.to(precise_dtype(codes))
        self.codes = self.prepared.own_codes(codes).to(self.problem.signal.dtype)
        self.allowed = allowed_violation(self.problem, codes.dtype)
        self.violation = torch.full_like(self.allowed, torch.inf)
        self.sample = self.rounds = self.steps = 0

    @staticmethod
    def are_affordable(given: CodingProblem, backend: str, budget: Budget) -> bool:
        size = tuple(given.signal.shape[2:])
        if len(size) != 1 or not (given.geometry is None or has_periodic_form(given.geometry, size)):
            return False
        problem = Prepared.periodic(given).problem
        codes, values = _matrix_shape(problem)
        work = _round_work(problem)
        if backend == "torch":
            work += 20 * round_work(
                problem.signal[0].numel() // values, codes, values, min(codes, values) / 8
            )
        return budget.affords(FEWEST_ROUNDS * len(problem.signal) * work, 32 * codes * values)

    def improve(self, solve: Solve) -> bool:
        rows = slice(self.sample, self.sample + 1)
        part, x = self.problem.select(rows), self.codes[rows]
        self.violation[rows] = violations(part, x, x.sign())[1].amax()
        if self.violation[rows] > self.allowed[rows]:
            self.budget.spend(_round_work(part))
            _solve_segments(part, x, self.rounds, solve)
            self.rounds += 1
            self.steps = max(self.steps, self.rounds)
        else:
            self.sample, self.rounds = self.sample + 1, 0
        return self.sample < len(self.codes)

    def result(self) -> tuple[Tensor, Finished]:
        problem, rounded = self.problem, self.codes.to(self.dtype)
        loss = rounding_loss(problem, self.codes, self.dtype)
        violation = self.violation / problem.signal.flatten(1).norm(dim=1).clamp(min=1e-30)
        finished = Finished(self.violation <= self.allowed, violation.clamp(min=0), loss)
        return self.prepared.given_codes(rounded).contiguous(), finished


def _segment_length(problem: CodingProblem) -> int:
    atoms, _, taps = problem.dictionary.shape
    return min(max(SEGMENT_CODES // atoms, 2 * taps), problem.grid[0] - taps + 1)


def _matrix_shape(problem: CodingProblem) -> tuple[int, int]:
    (atoms, channels, taps), length = problem.dictionary.shape, _segment_length(problem)
    return atoms * length, channels * (length + taps - 1)


def _round_work(problem: CodingProblem) -> float:
    """For one sample, without what the solves themselves count."""
    codes, values = _matrix_shape(problem)
    matrix = codes * values * (10 * PASS + PRODUCT * codes) + _segment_length(problem) * CALL
    return 200 * CALL + matrix + 2 * iteration_work(problem)


def _solve_segments(problem: CodingProblem, x: Tensor, count: int, solve: Solve) -> None:
    """Of one sample, in place."""
    (atoms, _, taps), size, length = problem.dictionary.shape, problem.grid[0], _segment_length(problem)
    span = length + taps - 1
    segments = size // span
    starts = torch.arange(segments, device=x.device) * size // segments + round(count * SHIFT * span)
    places = (starts[:, None] + torch.arange(span, device=x.device)) % size

    def cut(values: Tensor, length: int) -> Tensor:
        return values[0][:, places[:, :length]].transpose(0, 1).flatten(1)

    shifted = [F.pad(problem.dictionary, (shift, length - 1 - shift)) for shift in range(length)]
    matrix, codes = torch.stack(shifted, 1).flatten(2).flatten(0, 1), cut(x, length).contiguous()
    signal = cut(problem.signal - problem.operator.synthesize(x), span) + codes @ matrix
    lmbda = cut(problem.thresholds.expand_as(x), length)
    dense = CodingProblem(signal, matrix, lmbda, nonnegative=problem.nonnegative)
    if problem.l2:
        dense = replace(dense, l2=1.0, ridge_scale=problem.ridge_per_atom.repeat_interleave(length)[None])
    weights = problem.observed if problem.weights is None else problem.weights
    if weights is not None:
        dense = replace(dense, weights=cut(weights, span).to(x.dtype))
    solve(DenseLasso.of(dense), codes)
    x[0][:, places[:, :length]] = codes.unflatten(1, (atoms, length)).transpose(0, 1)
