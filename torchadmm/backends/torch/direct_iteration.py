"""`direct_step` on the one loop, for convolutions too wide to factorise, and its unrolled gradient."""

from dataclasses import replace

import torch
from torch import Tensor

from ...core.iteration import Norms
from ...core.settings import ADMM
from ...model.coding_problem import CodingProblem, Gradients, Needs
from ...model.doubt import Glimpse
from ...model.operators import per_sample
from ...model.state import State
from .direct_step import DirectProblem, step_norms


def _direct(problem: CodingProblem) -> DirectProblem:
    return DirectProblem(
        problem.operator, problem.signal, problem.observed, problem.ridge, problem.nonnegative
    )


def _finite(lmbda: Tensor) -> Tensor:
    return lmbda.clamp(max=torch.finfo(lmbda.dtype).max ** 0.7)


def _start(problem: CodingProblem, init: State | None) -> tuple[Tensor | None, Tensor | None]:
    return (None, None) if init is None else (init.codes, problem.masked(init.multiplier))


class DirectIteration:
    """`part`, `v` and `q` hold the running samples alone."""

    backend = "torch"

    def __init__(self, problem: CodingProblem, relaxation: float, init: State | None) -> None:
        if len(problem.grid) == 2:  # Convolutions run up to twice as fast with the channels last.
            problem = problem.with_signal(problem.signal.contiguous(memory_format=torch.channels_last))
        self.problem = self.part = problem
        self.alpha, (self.v, self.q) = relaxation, _start(problem, init)
        self.z, self.multiplier = (
            problem.signal.new_zeros(problem.codes_shape),
            torch.zeros_like(problem.signal),
        )
        self.running = torch.arange(len(self.z), device=self.z.device)

    def correlation_peaks(self) -> tuple[Tensor, Tensor]:
        pull = self.problem.pull(self.problem.operator.analyze(self.problem.signal))
        axes = tuple(range(1, pull.ndim))
        return pull.amax(axes), (pull - self.problem.lmbda).amax(axes)

    def advance(self, rho: Tensor, steps: int) -> Norms:
        part, direct, norm = self.part, _direct(self.part), self.part.operator.norm
        for _ in range(steps):
            step = direct.step(self.v, self.q, _finite(part.lmbda), per_sample(rho, part.signal), norm)
            self.v, self.q = _, q = step.relaxed(self.alpha)
        if len(self.running) == len(self.z):
            self.z, self.multiplier = step.z, q
        else:
            self.z[self.running], self.multiplier[self.running] = step.z, q
        return step_norms(step, rho, norm)

    def glimpse(self, positions: Tensor) -> Glimpse:
        samples = self.running[positions]
        return Glimpse.of(self.part.select(positions), self.z[samples], self.multiplier[samples])

    def keep(self, positions: Tensor) -> None:
        self.running, self.part = self.running[positions], self.part.select(positions)
        if self.v is not None and self.q is not None:
            self.v, self.q = self.v[positions], self.q[positions]

    def codes(self) -> Tensor:
        return self.z.contiguous() + 0.0  # Without negative zeros.

    def state(self) -> State:
        z, multiplier = self.codes(), self.multiplier.contiguous()
        return State(
            z, multiplier, torch.zeros_like(z), torch.zeros_like(multiplier), z.new_ones(len(z)), True
        )


def replayed_gradients(
    problem: CodingProblem,
    solver: ADMM,
    penalties: list[Tensor],
    counts: Tensor,
    start: State | None,
    upstream: Tensor,
    needs: Needs,
) -> Gradients:
    """Run the iterations again, under autograd. The arguments are those of `unrolled_gradients`."""
    norm = problem.operator.norm
    ends = set(counts.tolist()) if solver._stops_early else {len(penalties)}

    def value(signal: Tensor, dictionary: Tensor, lmbda: Tensor) -> Tensor:
        direct = _direct(replace(problem, signal=signal, dictionary=dictionary, memo=None))
        (v, q), total = _start(problem, start), 0 * signal.sum()
        for count, rho in enumerate(penalties[: max(ends)], start=1):
            step = direct.step(v, q, _finite(lmbda), per_sample(rho.nan_to_num(1.0), signal), norm)
            v, q = step.relaxed(solver.relaxation)
            if count in ends:
                total = total + (step.z * upstream * per_sample(counts == count, upstream)).sum()
        return total

    return torch.func.grad(value, argnums=(0, 1, 2))(*problem.inputs())
