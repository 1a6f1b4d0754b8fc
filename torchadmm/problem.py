"""Any ADMM problem, run by the same loop, policies and hooks as the layers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from .admm.interface import Norms, Setup
from .admm.loop import Loop
from .core.checks import check_choice, returned
from .core.devices import is_transformed
from .core.per_sample import per_sample
from .model.hooks import end_solve, solving
from .model.outcome import Outcome, Status, report_failures
from .model.solvers import ADMM
from .progress import Iterates, IterationHook, Suggestion

VANISHING_DUAL = (
    "Aᵀy vanishes in this problem, as it does when f = 0, so it cannot scale the dual residual. "
    "Define dual_scale(x, z, y) on the problem, for instance as the norm of y."
)

IF_STALLED = (
    "Check that update_x and update_z return the exact minimisers, that At is the adjoint of A, and that the "
    "constraint can be met."
)


@dataclass(eq=False)
class ProblemSolution(Outcome):
    """The variables, and each sample's status, `n_iter`, `rho` and normalised residuals."""

    x: Tensor = field(repr=False)
    z: Tensor = field(repr=False)
    y: Tensor = field(repr=False)


class Problem:
    """`min f(x) + g(z)` subject to `Ax + Bz = c`, for a batch: axis 0 of every variable is the sample.

    Write `initial_z`, `update_x` and `update_z`. The constraint is `x − z = 0` until you override `A` and
    `At`, `B`, or `c`. The updates get `rho` with one value per sample and as many axes as `target`.
    """

    c: Tensor | float = 0.0

    def initial_z(self) -> Tensor:
        """Where z starts. It sets the batch size, the dtype and the device."""
        raise NotImplementedError(f"{type(self).__name__} must define initial_z(self)")

    def update_x(self, target: Tensor, rho: Tensor) -> Tensor:
        """`argmin f(x) + ρ/2 ‖Ax − target‖²`"""
        raise NotImplementedError(f"{type(self).__name__} must define update_x(self, target, rho)")

    def update_z(self, target: Tensor, rho: Tensor) -> Tensor:
        """`argmin g(z) + ρ/2 ‖Bz − target‖²`. With the default B, that is the prox of g/ρ at `−target`."""
        raise NotImplementedError(f"{type(self).__name__} must define update_z(self, target, rho)")

    def A(self, x: Tensor) -> Tensor:
        return x

    def At(self, y: Tensor) -> Tensor:
        """The adjoint of `A`."""
        return y

    def B(self, z: Tensor) -> Tensor:
        return -z

    def gradient_f(self, x: Tensor) -> Tensor | None:
        """Optional. With it the dual scale is `max(‖∇f(x)‖, ‖Aᵀy‖)`, and without it `‖Aᵀy‖`."""
        return None

    def dual_scale(self, x: Tensor, z: Tensor, y: Tensor) -> Tensor | None:
        """Optional: one norm per sample, in place of the paper's scales."""
        return None

    def objective(self, x: Tensor, z: Tensor) -> Tensor | None:
        """Optional: one value per sample, for hooks that ask for it."""
        return None

    def select(self, samples: Tensor) -> "Problem | None":
        """Optional: the problem of these samples alone. With it, finished samples stop costing time."""
        return None

    def solve(
        self,
        solver: ADMM | None = None,
        init: ProblemSolution | None = None,
        hooks: Sequence[IterationHook] = (),
        *,
        gradient: Literal["unrolled"] | None = None,
    ) -> ProblemSolution:
        """Run ADMM, from ρ = 1 unless the solver or the earlier solution `init` has another.

        With `gradient="unrolled"`, autograd follows the iterations that ran, with each ρ held constant. Then
        x, z and y have gradients for every tensor that the updates read.
        """
        if torch.compiler.is_dynamo_compiling():  # The loop needs values, so it runs outside the graph.
            return torch.compiler.disable(Problem.solve)(self, solver, init, hooks, gradient=gradient)
        if is_transformed("Vmap"):
            raise ValueError(
                "Problem.solve cannot be mapped by vmap; put the mapped values on axis 0, as more samples"
            )
        check_choice("gradient", gradient, (None, "unrolled"))
        solver = solver or ADMM()
        if not isinstance(solver, ADMM):
            raise TypeError(f"solver is {solver!r}; a Problem takes an instance of ADMM")
        if solver.backend not in ("auto", "torch"):
            raise ValueError(
                f"backend is {solver.backend!r}, which serves BPDN and CBPDN alone; pass 'auto' or 'torch'"
            )
        with torch.set_grad_enabled(gradient is not None and torch.is_grad_enabled()):
            iteration = _ProblemIteration(self, solver, init)
        return self._run(iteration, solver, init, hooks)

    @torch.no_grad()
    def _run(
        self,
        iteration: "_ProblemIteration",
        solver: ADMM,
        init: ProblemSolution | None,
        hooks: Sequence[IterationHook],
    ) -> ProblemSolution:
        one = iteration.rho
        setup = Setup(
            Suggestion(one, one, one * math.nan, one, one * 0),
            torch.full_like(one, Status.MAX_ITER, dtype=torch.long),
            n_constraints=math.prod(iteration.y.shape[1:]),
            n_unknowns=math.prod(iteration.x.shape[1:]),
            warm_rho=None if init is None else init.rho,
            evaluate=iteration.evaluate,
            iterates=lambda rho: Iterates(iteration.x, iteration.z, iteration.y),
            if_stalled=IF_STALLED,
        )
        with solving(hooks, self) as watchers:
            outcome = Loop(iteration, setup, solver).run(watchers)
        solution = ProblemSolution(**vars(outcome), x=iteration.x, z=iteration.z, y=iteration.y)
        end_solve(hooks, self, solution)
        vanishes = solver._stops and iteration.dual_vanishes(solution)
        report_failures(solution, solver, VANISHING_DUAL if vanishes else None)
        return solution


class _ProblemIteration:
    """The arithmetic of a user's problem, as the loop takes it.

    x, z, y and rho cover the whole batch. `part` is the problem of the samples in `computed`.
    """

    def __init__(self, problem: Problem, solver: ADMM, init: ProblemSolution | None) -> None:
        self.problem = self.part = problem
        self.alpha = solver.relaxation
        self.is_followed = torch.is_grad_enabled()
        self.stops = solver._stops
        z = problem.initial_z() if init is None else init.z
        if not isinstance(z, Tensor) or not z.ndim or not (z.is_floating_point() or z.is_complex()):
            raise TypeError("initial_z must return a floating-point tensor whose axis 0 is the sample")
        self.z = z.clone()
        self.y = torch.zeros_like(problem.B(z) - problem.c) if init is None else init.y.clone()
        self.x = torch.zeros_like(problem.At(self.y))
        self.rho = z.real.new_ones(len(z))
        self.largest = torch.zeros_like(self.rho)
        """Each sample's largest ‖Ax‖ so far."""
        self.running = self.computed = torch.arange(len(z), device=z.device)

    def advance(self, rho: Tensor, steps: int) -> Norms:
        part = self.part
        alpha = self.alpha
        self.rho = self.rho.index_copy(0, self.running, rho)
        rho = self.rho[self.computed]
        wide_rho = per_sample(rho, self.y)
        with torch.set_grad_enabled(self.is_followed):
            z = self.z[self.computed]
            y = self.y[self.computed]
            bz = part.B(z)
            for _ in range(steps):
                last_bz = bz
                last_y = y
                u = y / wide_rho
                x = returned(
                    part.update_x(part.c - bz - u, wide_rho), "update_x", (len(rho), *self.x.shape[1:])
                )
                ax = returned(part.A(x), "A", y.shape)
                relaxed = alpha * ax - (1 - alpha) * (bz - part.c)
                z = returned(part.update_z(part.c - relaxed - u, wide_rho), "update_z", z.shape)
                bz = part.B(z)
                y = y + wide_rho * (relaxed + bz - part.c)

        own_scale = part.dual_scale(x, z, y)
        gradient = part.gradient_f(x)
        norms = Norms(
            primal=_norm(ax + bz - part.c),
            dual=rho * _norm(part.At(bz - last_bz)),
            ax=_norm(ax),
            bz=_norm(bz),
            dual_scale=_norm(part.At(y))
            if own_scale is None
            else returned(own_scale, "dual_scale", rho.shape),
            y_step=_norm(y - last_y),
            z_step=_norm(bz - last_bz),
            c=_norm(torch.zeros_like(y) + part.c),
            gradient_f=_norm(gradient) if own_scale is None and gradient is not None else None,
        )
        if self.stops and norms.c is not None:
            # Where Bz and c are zero, Ax is the residual. Then y must have stopped, and Ax have shrunk.
            self.largest[self.computed] = self.largest[self.computed].maximum(norms.ax)
            scale = self.largest[self.computed].minimum(_norm(y) / rho)
            norms = norms._replace(c=torch.where(norms.bz + norms.c == 0, scale, norms.c))
        rows = slice(None) if len(rho) == len(self.running) else self.running
        with torch.set_grad_enabled(self.is_followed):
            self.x, self.z, self.y = (
                whole.index_copy(0, self.running, new[rows].to(whole.dtype))
                for whole, new in ((self.x, x), (self.z, z), (self.y, y))
            )
        return Norms._make(None if norm is None else norm[rows] for norm in norms)

    def keep(self, positions: Tensor) -> None:
        self.running = self.running[positions]
        with torch.set_grad_enabled(self.is_followed):
            part = self.problem.select(self.running) if len(positions) else None
        if part is not None:
            self.part = part
            self.computed = self.running

    def evaluate(self) -> dict[str, Tensor]:
        value = self.problem.objective(self.x, self.z)
        return {} if value is None else {"objective": value}

    def dual_vanishes(self, solution: ProblemSolution) -> bool:
        """Whether Aᵀy tends to zero. It is the dual residual minus ∇f, so the two then stay alike."""
        stuck = (solution.status == Status.MAX_ITER) & (solution.dual_residual > 0.01)
        problem = self.problem
        x = self.x
        y = self.y
        if not stuck.any() or problem.dual_scale(x, self.z, y) is not None:
            return False
        # The x-update's optimality condition gives ∇f at the next x.
        rho = per_sample(self.rho, y)
        target = problem.c - problem.B(self.z) - y / rho
        misfit = problem.A(problem.update_x(target, rho)) - target
        gain = _norm(problem.A(x)) / _norm(x)
        return bool((stuck & (_norm(problem.At(misfit)) < 1e-3 * gain * _norm(misfit))).any())


def _norm(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values[..., None].flatten(1), dim=1)
