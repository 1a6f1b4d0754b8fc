"""What both layers do with a signal."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from ..core.checks import check_number
from ..core.hooks import begin_solve, end_solve
from ..core.outcome import report_failures
from ..core.progress import IterationHook
from ..gradients.function import differentiable_solve
from ..model.coding_problem import CodingProblem
from ..model.devices import full_precision, moved_like
from ..model.state import State
from ..solving.recipe import Recipe
from . import inputs
from .embedding import Embedding
from .parameters import CodingParameters
from .solution import Solution

HALF_PRECISION = (torch.float16, torch.bfloat16)


class SparseCoder(CodingParameters):
    """For each sample, `min ½‖mask·(reconstruct(x) − signal)‖² + ‖λ·x‖₁ + (l2/2)‖x‖²`."""

    def _embedding(self, signal: Tensor) -> Embedding:
        """Check the signal's shape, and say how it maps onto the canonical problem."""
        raise NotImplementedError

    def forward(
        self, signal: Tensor, lmbda: float | Tensor | None = None, mask: Tensor | None = None
    ) -> Tensor:
        """The codes of `solve`."""
        return self.solve(signal, lmbda, mask).codes

    def solve(
        self,
        signal: Tensor,
        lmbda: float | Tensor | None = None,
        mask: Tensor | None = None,
        init: State | None = None,
    ) -> Solution:
        """Code a batch of signals.

        Args:
            lmbda: In place of the layer's own: a number, or a tensor that broadcasts against the codes.
            mask: Boolean, and true where the signal is observed. Other values are ignored, even NaN.
            init: The `state` of an earlier solution, to start from.
        """
        if torch.compiler.is_compiling():
            # Disabled here, not by a decorator, which would import the compiler for every user.
            return torch.compiler.disable(self._solve)(signal, lmbda, mask, init)
        return self._solve(signal, lmbda, mask, init)

    def lmbda_max(self, signal: Tensor, mask: Tensor | None = None) -> Tensor:
        """Each sample's smallest λ that gives zero codes, shaped to broadcast against the codes."""
        embedding, problem = self._pose(signal, None, mask)
        shape = embedding.batch_shape + (1,) * (len(embedding.codes_shape) - len(embedding.batch_shape))
        if not len(problem.signal):
            return problem.signal.new_zeros(shape)
        with full_precision(signal.device):
            pull = problem.pull(problem.operator.analyze(problem.signal))
        if problem.allowed is not None:
            pull = pull * problem.allowed
        return pull.flatten(1).amax(1).clamp(min=0).reshape(shape)

    def register_iteration_hook(self, hook: IterationHook) -> RemovableHandle:
        """Call `hook(progress)` after every iteration, until `remove()` is called on the result."""
        if not callable(hook):
            raise TypeError(f"hook is {hook!r}; pass a function of one argument, the progress")
        handle = RemovableHandle(self._iteration_hooks)
        self._iteration_hooks[handle.id] = hook
        return handle

    def _solve(
        self, signal: Tensor, lmbda: float | Tensor | None, mask: Tensor | None, init: State | None
    ) -> Solution:
        self._check_options()
        if init is not None and not isinstance(init, State):
            raise TypeError(f"init is a {type(init).__name__}; pass the `state` of an earlier Solution")
        embedding, problem = self._pose(signal, lmbda, mask)
        if isinstance(lmbda, Tensor):
            inputs.check_lmbda_values(lmbda, self.l2)
        recipe = Recipe(
            self.solver, self.exact, self.gradient == "unrolled", self.backward_rtol, self.backward_max_iter
        )
        hooks = list(self._iteration_hooks.values())
        with full_precision(signal.device):
            canonical, result = differentiable_solve(problem, recipe, init, begin_solve(hooks, self))
        # The backward pass needs the codes, and the next layer may work in place.
        codes = embedding.codes(canonical.clone() if canonical.requires_grad else canonical)
        if type(codes) is Tensor and type(problem.signal) not in (Tensor, torch.nn.Parameter):
            codes = codes.as_subclass(type(problem.signal))
        status, n_iter, rho, primal, dual = (
            c.reshape(embedding.batch_shape) for c in result.outcome._columns()
        )
        solution = Solution(
            status, n_iter, rho, primal, dual,
            codes.to(self.weight.dtype) if self.weight.dtype in HALF_PRECISION else codes,
            result.backend, problem, result, canonical if recipe.unrolled else None, torch.is_grad_enabled(),
        )  # fmt: skip
        end_solve(hooks, self, solution)
        solver = replace(self.solver, rtol=self.solver.rtol or 1e-3) if self.exact else self.solver
        report_failures(result.outcome, solver, result.remedy)
        return solution

    def _pose(
        self, signal: Tensor, lmbda: float | Tensor | None, mask: Tensor | None
    ) -> tuple[Embedding, CodingProblem]:
        dtype = self._working_dtype(signal)
        embedding = self._embedding(signal)
        signal = signal.to(dtype)
        if mask is not None:
            inputs.check_mask(mask, signal)
            mask = mask.expand_as(signal)
            signal = torch.where(mask, signal, 0.0)
        # Parameters are copied, so that a Solution stays right after an optimiser step.
        return embedding, CodingProblem(
            embedding.signal(signal),
            embedding.dictionary(self.dictionary.to(dtype, copy=True)),
            embedding.lmbda(self._lmbda_for(lmbda, signal, embedding)),
            embedding.observed(mask, signal),
            embedding.allowed(signal),
            self.l2,
            self.nonnegative,
        )

    def _working_dtype(self, signal: Tensor) -> torch.dtype:
        """Half precision is too coarse for ADMM, so it is solved in float32."""
        inputs.check_real_tensor("signal", signal)
        inputs.check_device("signal", signal, self.weight.device)
        own, given = (torch.float32 if t.dtype in HALF_PRECISION else t.dtype for t in (self.weight, signal))
        if own != given:
            raise TypeError(
                f"signal is {signal.dtype} but the dictionary is {self.weight.dtype}; "
                f"pass signal.to({self.weight.dtype}), or call layer.to({signal.dtype})"
            )
        return own

    def _lmbda_for(self, lmbda: float | Tensor | None, signal: Tensor, embedding: Embedding) -> Tensor:
        if lmbda is None:
            lmbda = self.lmbda.clone()
        if not isinstance(lmbda, Tensor):
            check_number("lmbda", lmbda)
            inputs.check_regularised(lmbda, self.l2)
            return signal.new_full((), lmbda)
        inputs.check_real_tensor("lmbda", lmbda)
        if lmbda.ndim:
            inputs.check_device("lmbda", lmbda, signal.device)
        per_atom = (len(self.weight),) + (1,) * (self.weight.ndim - 2)
        hint = f", such as {per_atom} for one value per atom"
        inputs.check_broadcasts("lmbda", lmbda, "codes", embedding.codes_shape, hint)
        return moved_like(lmbda, signal)
