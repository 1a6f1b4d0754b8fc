"""The solver `Unrolled`. It is tensor operations alone, so every tool of PyTorch can follow it."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.devices import is_traced, may_read
from ..core.per_sample import per_sample, sum_per_sample
from ..core.saved_tensors import outside_selective_checkpoint
from ..model.background import first_background
from ..model.coding_problem import CodingProblem
from ..model.losses import HuberLoss, SquaredLoss
from ..model.norm import gram_norm, overlap
from ..model.objective import evaluate
from ..model.outcome import Stage, Status
from ..model.problem_data import Kind
from ..model.result import Result
from ..model.solvers import Unrolled
from ..model.state import State
from ..model.units import atom_scale, least_rho
from ..progress import IterationHook, Progress, Residuals, Suggestion
from .interface import Norms
from .steps.linearised.step import LinearisedIterate, LinearisedStep

RELAXATION = 1.7
# With "auto", ρ is this times ‖DDᵀ‖ over the steps, and at least the next. `benchmark.py few-steps`
AUTO_FACTOR = 1.2
LEAST_AUTO_RHO = 1.0
# With more codes than this for each shared dictionary, those are quicker one at a time.
MANY_CODES = 1 << 13
# Older compilers cannot follow `is_autocast_available`.
AUTOCASTING = ("cpu", "cuda", "mps", "xpu")


class StepFactors(NamedTuple):
    """What `learn=True` trains, with a row for each step."""

    rho: Tensor
    relaxation: Tensor
    threshold: Tensor


def takes_whole(problem: CodingProblem) -> bool:
    """Whether all dictionaries can be solved in one batch."""
    if problem.kind is not Kind.MATRICES:
        return True
    samples = 0 if problem.owners is None else len(problem.owners) // problem.n_atoms
    return problem.is_lasso and samples * problem.n_atoms <= MANY_CODES


class UnrolledSteps:
    """The steps of one call. They run on atoms of like lengths, so that units do not matter."""

    def __init__(
        self, problem: CodingProblem, solver: Unrolled, factors: StepFactors | None, unit_norm: bool
    ) -> None:
        self.given = problem
        self.solver = solver
        self.factors = factors
        usable = problem.usable_samples(with_dictionary=False)
        self.unusable: Tensor | None = None
        if not may_read(usable) or not usable.all():
            # One sample's NaN would spoil the gradients that all share.
            self.unusable = per_sample(~usable, problem.signal)
            problem = problem.blanked(self.unusable, with_lmbda=problem.lmbda.numel() != 1)
        self.lengths: Tensor | None = None
        self.least_rho: Tensor | None = None
        self.overlap = overlap(problem.geometry, tuple(problem.signal.shape[2:]))
        self.alpha = 1.0 if problem.regularizer.concavity else RELAXATION
        self.step, self.rho = (
            self._for_lasso(problem, unit_norm) if problem.is_lasso else self._for_any(problem)
        )
        self.norm = self.step.norm
        self.lmbda = self.step.lmbda

    def _for_lasso(self, problem: CodingProblem, unit_norm: bool) -> tuple[LinearisedStep, Tensor]:
        """The lasso's step and its ρ. The lasso takes any scale into λ, so its atoms get unit norm."""
        kind = problem.dictionary.device.type
        dtype = problem.dictionary.dtype
        lmbda = problem.lmbda
        autocast = kind in AUTOCASTING and torch.is_autocast_enabled(kind)
        with torch.autocast(kind, enabled=False) if autocast else nullcontext():
            atoms, self.lengths, norm, rho = self._recalled(
                (unit_norm, self.solver), lambda: self._unit_atoms(unit_norm)
            )
        huge = torch.finfo(dtype).max ** 0.5  # An infinite λ would make the gradients of its factors NaN.
        if self.lengths is not None:
            lmbda = lmbda.clamp(max=huge * self.lengths.detach()) / self.lengths
        dtype = torch.get_autocast_dtype(kind) if autocast and dtype == torch.float32 else dtype
        ridge_scale = self.lengths**-2 if problem.l2 and self.lengths is not None else None
        if self.lengths is None or dtype == torch.float16:
            lmbda = lmbda.clamp(max=huge if dtype != torch.float16 else 1e4)
        problem = replace(problem, dictionary=atoms, lmbda=lmbda, ridge_scale=ridge_scale).to(dtype)
        return LinearisedStep(problem, problem.operator_for(problem.dictionary), None, norm.to(dtype)), rho

    def _unit_atoms(self, are_unit: bool) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
        """The atoms at unit norm, their former lengths, their ‖DDᵀ‖, and ρ."""
        atoms = self.given.dictionary
        lengths = None
        limits = torch.finfo(self.given.dictionary.dtype)
        if self.given.kind is Kind.MATRICES:
            atoms = atoms.nan_to_num(0.0, 0.0, 0.0)
            lengths = torch.threshold(atoms.square().sum(2), limits.tiny / limits.eps, 1.0).sqrt()
            atoms = atoms / lengths[..., None]
            norm = torch.vmap(partial(gram_norm, geometry=None, unit=True))(atoms)[:, None]
            norm = self.given.for_samples(norm)
            return atoms, self.given.for_samples(lengths), norm, self._first_rho(norm)
        if not are_unit:
            energy = atoms.square().sum(tuple(range(1, atoms.ndim)), keepdim=True)
            lengths = torch.threshold(energy, limits.tiny / limits.eps, 1.0).sqrt()
            atoms = atoms / lengths
            lengths = lengths.transpose(0, 1)
        norm = gram_norm(atoms, self.given.geometry, unit=True)
        return atoms, lengths, norm, self._first_rho(norm)

    def _first_rho(self, norm: Tensor) -> Tensor:
        given = self.solver.rho
        return self._rule(norm) if given is None or isinstance(given, str) else torch.full_like(norm, given)

    def _rule(self, norm: Tensor) -> Tensor:
        """ρ for unit atoms whose ‖DDᵀ‖ is this."""
        if self.solver.rho is None:  # Stored models were trained with this rule.
            return 0.7 * norm**0.25
        return (norm * (AUTO_FACTOR / self.solver.steps)).clamp(min=LEAST_AUTO_RHO)

    def _for_any(self, problem: CodingProblem) -> tuple[LinearisedStep, Tensor]:
        """The step and its ρ for any other terms."""
        scale, energy = atom_scale(problem, stepwise=True)
        atoms = problem.scaled(scale)
        self.least_rho = least_rho(problem, scale)
        norm = self._recalled(
            ("any", problem.regularizer.coupled_atoms), lambda: gram_norm(atoms, problem.geometry)
        )
        norm = torch.maximum(norm.to(energy.dtype), energy) * self.overlap
        rho: Tensor | float | str | None = self.solver.rho
        if rho is None or isinstance(rho, str):
            rho = self._rule(norm / energy) * _curvature(problem)
        self.overlap = 1
        problem = replace(problem, lmbda=problem.finite_lmbda)
        return LinearisedStep(problem, problem.operator_for(atoms), scale, norm), energy * rho

    def _recalled(self, purpose: Hashable, make: Callable[[], Any]) -> Any:
        """Make something from the dictionary alone. For a frozen one that is done once."""
        if is_traced():
            return make()
        given = self.given
        with outside_selective_checkpoint():
            return (
                make()
                if given.memo is None
                else given.memo.recall(given.dictionary, (given.geometry, purpose), make)
            )

    def _start(self, init: State | None) -> LinearisedIterate | None:
        problem = self.step.problem
        if init is None:
            return None if problem.is_lasso else self.step.initial(None)
        init = init.fitted_to(self.given)
        init = init if self.lengths is None else replace(init, codes=init.codes * self.lengths)
        return self.step.initial(init.mapped(lambda values: values.to(problem.dtype)))

    def _step(
        self, index: int, iterate: LinearisedIterate | None, measures: bool
    ) -> tuple[LinearisedIterate, Norms | None, Tensor]:
        """Run one step. Returns the iterate, its norms if it `measures`, and its ρ."""
        step = self.step
        rho = self.rho
        factors = self.factors
        dtype = self.lmbda.dtype
        alpha: Tensor | float | None = self.alpha
        if factors is not None:
            rho = rho * factors.rho[index]
            alpha = factors.relaxation[index].to(dtype) * (self.alpha / RELAXATION)
            step.lmbda = self.lmbda * factors.threshold[index].to(dtype)
        rho = rho if self.least_rho is None else torch.maximum(rho, self.least_rho)
        # From zeros, a step is a plain convolution, whatever the size. In a graph, the size is a symbol.
        if iterate is not None and (is_traced() or self.overlap != 1):
            step.norm = self.norm * self.overlap
        if index == self.solver.steps - 1 and (step.problem.is_lasso or not measures):
            alpha = 1.0 if measures else None
        return *step.once(iterate, rho.to(dtype), alpha, measures), rho

    def _state(self, iterate: LinearisedIterate | None) -> State:
        assert iterate is not None
        state = self.step.read(iterate)
        codes = state.codes if self.lengths is None else state.codes / self.lengths.to(state.codes.dtype)
        codes = codes if self.unusable is None else codes.masked_fill(self.unusable, torch.nan)
        return State(codes, state.multiplier, state.background)

    def codes(self) -> Tensor:
        iterate = self._start(None)
        for index in range(self.solver.steps):
            iterate = self._step(index, iterate, False)[0]
        codes = self._state(iterate).codes
        # A term's prox may keep its result for the backward pass, and the next layer may work in place.
        return codes if self.given.is_lasso else codes.clone()

    def solve(self, init: State | None, hooks: Sequence[IterationHook]) -> tuple[State, Result]:
        """The last state, with its gradients, and what else a `Solution` tells."""
        iterate = self._start(init)
        steps = self.solver.steps
        dtype = self.given.dtype
        for index in range(steps):
            iterate, norms, rho = self._step(index, iterate, bool(hooks) or index == steps - 1)
            if norms is not None:
                state = self._state(iterate)
                values = state.mapped(lambda tensor: tensor.detach().to(dtype))
                progress = self._progress(index + 1, values, rho.detach().to(dtype), norms)
            for hook in hooks:
                hook(progress)
        status = torch.where(
            (progress.primal + progress.primal_scale).isfinite(), Status.MAX_ITER, Status.NON_FINITE
        )
        counts = torch.full_like(status, steps)
        columns = status, counts, progress.rho, progress.primal_residual, progress.dual_residual
        route = (
            Stage("unrolled", "torch", values.codes.shape[0], steps, "the layer's solver", "linearised ADMM"),
        )
        exact = torch.zeros_like(status, dtype=torch.bool)
        return state, Result(*columns, values.codes, exact, lambda: values, route, values.background)

    def _progress(self, count: int, state: State, rho: Tensor, norms: Norms) -> Progress:
        """What hooks see after a step. The residuals of an unusable sample are NaN."""
        table = torch.stack(norms.with_scales()).to(rho.dtype)
        table = table if self.unusable is None else table.masked_fill(self.unusable.flatten(), torch.nan)
        rho = rho.flatten().expand(table.shape[1]).clone()
        one = torch.ones_like(rho)
        return Progress(
            iteration=count,
            rho=rho,
            **Residuals(*table)._asdict(),
            active=one.bool(),
            suggestion=Suggestion(rho, one, one * self.given.lmbda.detach().mean(), one, 0 * one),
            rtol=0.0,
            absolute_tolerances=(0.0, 0.0),
            _evaluate=partial(evaluate, replace(self.given, memo=None), state),
        )


def _curvature(problem: CodingProblem) -> Tensor | float:
    """The loss's usual curvature. A loss that is not quadratic has none, so the signal's size sets it."""
    if (curvature := problem.usual_curvature()) is not None:
        return curvature
    quadratic = isinstance(problem.terms.loss, (SquaredLoss, HuberLoss))
    if quadratic and problem.weights is None:
        return 1.0
    weights = problem.value_weights
    total = sum_per_sample(weights).clamp(min=1e-30)
    usual = sum_per_sample(weights.square()) / total if problem.terms.loss.uses_lmbda else 1.0
    if not quadratic:
        energy = sum_per_sample(weights * (problem.signal - first_background(problem)).square()) / total
        usual = usual * torch.where(energy > 0, energy, 1.0).rsqrt()
    return per_sample(torch.as_tensor(usual).clamp(min=1e-30), problem.signal)
