"""The solver `Unrolled`. It is tensor operations alone, so every tool of PyTorch can follow it."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.torch.direct_step import DirectProblem, Step, step_norms
from ..core.iteration import Norms
from ..core.outcome import Outcome, Status
from ..core.progress import IterationHook, Progress, Suggestion
from ..core.settings import Unrolled
from ..model.coding_problem import CodingProblem
from ..model.devices import is_on_host
from ..model.norm import gram_norm, overlap
from ..model.state import State
from .iterating import Result, evaluate

RELAXATION = 1.7
# ρ is this times ‖DDᵀ‖^¼, which came near the fewest steps to 5% of the optimum on random filters.
RHO_FACTOR = 0.7
# Older compilers cannot follow `is_autocast_available`.
AUTOCASTING = ("cpu", "cuda", "mps", "xpu")


class StepFactors(NamedTuple):
    """What `learn=True` trains, with a row for each step."""

    rho: Tensor
    relaxation: Tensor
    threshold: Tensor


class FewSteps:
    """The steps run on atoms of unit norm, so that their units do not matter."""

    def __init__(
        self, problem: CodingProblem, solver: Unrolled, factors: StepFactors | None, unit_norm: bool
    ) -> None:
        self.problem, self.solver, self.factors = problem, solver, factors
        atoms, lmbda, limits = problem.dictionary, problem.lmbda, torch.finfo(problem.dictionary.dtype)
        # An infinite λ would make the gradients of whatever scales it NaN.
        huge, l2 = limits.max**0.5, problem.l2
        self.lengths: Tensor | None = None
        if not unit_norm:
            energy = atoms.square().sum(tuple(range(1, atoms.ndim)), keepdim=True)
            lengths = torch.where(energy > limits.tiny / limits.eps, energy, 1.0).sqrt()
            atoms, self.lengths = atoms / lengths, lengths.transpose(0, 1)
            lmbda = lmbda.clamp(max=huge * self.lengths.detach()) / self.lengths
        ridge = l2 / self.lengths.square() if l2 and self.lengths is not None else l2

        kind = atoms.device.type
        autocast = kind in AUTOCASTING and torch.is_autocast_enabled(kind)
        with torch.autocast(kind, enabled=False) if autocast else nullcontext():
            self.norm = self._gram_norm(atoms).clamp(min=1.0)
        self.rho = (
            RHO_FACTOR * self.norm**0.25 if solver.rho is None else torch.full_like(self.norm, solver.rho)
        )
        self.dtype = dtype = (
            torch.get_autocast_dtype(kind) if autocast and atoms.dtype == torch.float32 else atoms.dtype
        )
        self.lmbda = lmbda.clamp(max=huge if dtype != torch.float16 else 1e4).to(dtype)
        self.direct = DirectProblem(
            problem.operator_for(atoms.to(dtype)),
            problem.signal.to(dtype),
            problem.observed,
            ridge.to(dtype) if isinstance(ridge, Tensor) else ridge,
            problem.nonnegative,
        )

    def _gram_norm(self, atoms: Tensor) -> Tensor:
        problem = self.problem
        if problem.memo is None or not is_on_host(atoms):
            return gram_norm(atoms, problem.geometry)
        return problem.memo.recall(
            atoms, ("norm", problem.geometry), lambda: gram_norm(atoms, problem.geometry)
        )

    def _step(self, index: int, last: Step | None, init: State | None) -> tuple[Step, Tensor, Tensor]:
        """The step, and the ρ and the norm that it used."""
        rho, lmbda, norm, alpha = self.rho, self.lmbda, self.norm, RELAXATION
        v = q = None
        if self.factors is not None:
            rho, lmbda = rho * self.factors.rho[index], lmbda * self.factors.threshold[index].to(self.dtype)
        if last is not None:
            v, q = last.relaxed(
                alpha if self.factors is None else self.factors.relaxation[index - 1].to(self.dtype)
            )
        elif init is not None:
            v = (init.codes if self.lengths is None else init.codes * self.lengths).to(self.dtype)
            q = self.problem.masked(init.multiplier).to(self.dtype)
        if v is not None:  # The first step is a plain convolution, whatever the signal's size.
            norm = norm * overlap(self.problem.geometry, tuple(self.problem.signal.shape[2:]))
        return self.direct.step(v, q, lmbda, rho.to(self.dtype), norm.to(self.dtype)), rho, norm

    def _in_given_units(self, z: Tensor) -> Tensor:
        return z if self.lengths is None else z / self.lengths.to(z.dtype)

    def codes(self) -> Tensor:
        step = self._step(0, None, None)[0]
        for index in range(1, self.solver.steps):
            step = self._step(index, step, None)[0]
        return self._in_given_units(step.z)

    def solve(self, init: State | None, hooks: Sequence[IterationHook]) -> tuple[Tensor, Result]:
        """The codes, and what else a `Solution` tells."""
        step, start = None, None if init is None else init.fitted_to(self.problem)
        for index in range(self.solver.steps):
            step, rho, norm = self._step(index, step, start)
            if hooks or index == self.solver.steps - 1:
                progress = self._progress(index + 1, step, rho, norm)
            for hook in hooks:
                hook(progress)
        assert step is not None
        outcome = fixed_outcome(progress)
        codes = self._in_given_units(step.z)
        kept = _detached(step)
        return codes, Result(
            codes.detach().to(self.problem.signal.dtype), outcome, "torch", lambda: self._state(kept)
        )

    @torch.no_grad()
    def _progress(self, count: int, step: Step, rho: Tensor, norm: Tensor) -> Progress:
        step = _detached(step, self.problem.signal.dtype)
        penalties = rho.detach().to(step.z.dtype).expand(len(step.z)).clone()
        evaluation = torch.no_grad()(lambda: evaluate(replace(self.problem, memo=None), self._state(step)))
        return fixed_progress(count, penalties, step_norms(step, penalties, norm), self.problem, evaluation)

    def _state(self, step: Step) -> State:
        step = _detached(step, self.problem.signal.dtype)
        z, q = self._in_given_units(step.z).detach(), step.relaxed(1.0)[1]
        open_rho = z.new_full((len(z),), torch.nan)
        return State(
            z, q, torch.zeros_like(z), torch.zeros_like(q), open_rho, self.problem.geometry is not None
        )


def _detached(step: Step, dtype: torch.dtype | None = None) -> Step:
    return Step._make(None if value is None else value.detach().to(dtype or value.dtype) for value in step)


def fixed_progress(
    count: int, rho: Tensor, norms: Norms, problem: CodingProblem, evaluation: Callable[[], dict[str, Tensor]]
) -> Progress:
    """For hooks, from steps that no loop drives."""
    one = torch.ones_like(rho)
    return Progress(
        iteration=count,
        rho=rho,
        **norms.with_scales()._asdict(),
        active=one.bool(),
        suggestion=Suggestion(rho, one, one * problem.lmbda.detach().mean(), one, 0 * one),
        rtol=0.0,
        absolute_tolerances=(0.0, 0.0),
        _evaluate=evaluation,
    )


def fixed_outcome(last: Progress) -> Outcome:
    status = torch.where((last.primal + last.primal_scale).isfinite(), Status.MAX_ITER, Status.NON_FINITE)
    return Outcome(
        status, torch.full_like(status, last.iteration), last.rho, last.primal_residual, last.dual_residual
    )
