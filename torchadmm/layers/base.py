"""What both layers do with a signal."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from ..core.hooks import begin_solve, end_solve
from ..core.progress import IterationHook
from ..core.settings import Unrolled
from ..gradients.function import Solved, differentiable_solve
from ..gradients.operator import opaque_solve
from ..model.coding_problem import CodingProblem
from ..model.devices import full_precision, holds_values, is_traced, is_transformed, moved_like
from ..model.state import State
from ..solving.few_steps import FewSteps
from ..solving.forms import state_for
from ..solving.iterating import Result
from . import inputs
from .parameters import CodingParameters
from .solution import Solution

HALF_PRECISION = (torch.float16, torch.bfloat16)


class SparseCoder(CodingParameters):
    """For each sample, `min ½‖mask·(reconstruct(x) − signal)‖² + ‖λ·x‖₁ + (l2/2)‖x‖²`."""

    def _check_signal(self, signal: Tensor) -> None:
        raise NotImplementedError

    def forward(
        self, signal: Tensor, lmbda: float | Tensor | None = None, mask: Tensor | None = None
    ) -> Tensor:
        """The codes of `solve`, times `gain` and plus `bias` if the layer has them."""
        if self._is_watched() or not (isinstance(self.solver, Unrolled) or is_traced()):
            output = self.solve(signal, lmbda, mask).codes
        elif isinstance(self.solver, Unrolled):
            output = self._shaped(self._few_steps(self._pose(signal, lmbda, mask)).codes(), signal)
        else:
            output = self._shaped(opaque_solve(self._pose(signal, lmbda, mask), self._description)[0], signal)
        per_atom = (-1,) + (1,) * (self.weight.ndim - 2)
        if self.gain is not None:
            output = output * self.gain.to(output.dtype).view(per_atom)
        return output if self.bias is None else output + self.bias.to(output.dtype).view(per_atom)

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
        if torch.compiler.is_dynamo_compiling():
            # Disabled here, not by a decorator, which would import the compiler for every user.
            return torch.compiler.disable(self._solve)(signal, lmbda, mask, init)
        return self._solve(signal, lmbda, mask, init)

    def lmbda_max(self, signal: Tensor, mask: Tensor | None = None) -> Tensor:
        """Each sample's smallest λ that gives zero codes, shaped to broadcast against the codes."""
        problem = self._pose(signal, None, mask)
        with full_precision(signal.device):
            pull = problem.pull(problem.operator_for(problem.dictionary).analyze(problem.signal))
        largest = pull.amax(tuple(range(1, pull.ndim)), keepdim=True).clamp(min=0)
        return largest.reshape(self._batch_shape(signal) + largest.shape[1:])

    def register_iteration_hook(self, hook: IterationHook) -> RemovableHandle:
        """Call `hook(progress)` after every iteration, until `remove()` is called on the result."""
        if not callable(hook):
            raise TypeError(f"hook is {hook!r}; pass a function of one argument, the progress")
        handle = RemovableHandle(self._iteration_hooks)
        self._iteration_hooks[handle.id] = hook
        return handle

    def _is_watched(self) -> bool:
        """Hooks need values, which a graph lacks. Only `torch.compile` can leave its graph for them."""
        if not self._iteration_hooks:
            return False
        if torch.compiler.is_dynamo_compiling():
            return not getattr(torch.compiler, "is_exporting", bool)()
        return not is_traced() and not is_transformed("Vmap")

    def _solve(
        self, signal: Tensor, lmbda: float | Tensor | None, mask: Tensor | None, init: State | None
    ) -> Solution:
        if init is not None and not isinstance(init, State):
            raise TypeError(f"init is a {type(init).__name__}; pass the `state` of an earlier Solution")
        problem = self._pose(signal, lmbda, mask)
        hooks = list(self._iteration_hooks.values()) if self._is_watched() else []
        opaque = is_traced() or is_transformed("Vmap")
        if isinstance(self.solver, Unrolled):
            codes, result = self._few_steps(problem).solve(
                state_for(init, problem, None), begin_solve(hooks, self)
            )
            solved = Solved(
                codes.clone(), replace(problem, memo=None), result, codes.to(problem.signal.dtype)
            )
        elif opaque:
            solved = self._solve_opaquely(problem, init)
        else:
            solved = differentiable_solve(problem, self._recipe(), init, begin_solve(hooks, self))

        batch_shape = self._batch_shape(signal)
        status, n_iter, rho, primal, dual = (c.reshape(batch_shape) for c in solved.result.outcome._columns())
        solution = Solution(
            status, n_iter, rho, primal, dual, self._shaped(solved.codes, signal), solved.result.backend,
            solved.problem, solved.result, solved.unrolled_codes, torch.is_grad_enabled(), problem.lmbda,
        )  # fmt: skip
        end_solve(hooks, self, solution)
        if not opaque and not isinstance(self.solver, Unrolled):
            solved.result.report(self._recipe())
        return solution

    def _solve_opaquely(self, problem: CodingProblem, init: State | None) -> Solved:
        if init is not None:
            raise ValueError("init cannot pass through vmap or a traced graph; leave it out, or pass a batch")
        codes, outcome = opaque_solve(problem, self._description)
        values = codes.detach()
        result = Result(values, outcome, "auto", lambda: State.at(problem, values))
        return Solved(codes, problem, result, codes if self.gradient == "unrolled" else None)

    def _few_steps(self, problem: CodingProblem) -> FewSteps:
        assert isinstance(self.solver, Unrolled)
        factors = self.learned_steps.factors() if self.solver.learn else None
        return FewSteps(problem, self.solver, factors, self.unit_norm)

    def _batch_shape(self, signal: Tensor) -> torch.Size:
        return signal.shape[: 1 - self.weight.ndim]

    def _as_batch(self, values: Tensor) -> Tensor:
        """With exactly one axis of samples."""
        leading = values.ndim - self.weight.ndim
        return values[None] if leading < 0 else values.flatten(0, leading)

    def _shaped(self, codes: Tensor, signal: Tensor) -> Tensor:
        """With the leading axes and the class of the signal, and in the layer's half precision."""
        if signal.ndim != codes.ndim:
            codes = codes.reshape(self._batch_shape(signal) + codes.shape[1:])
        if not is_traced() and type(codes) is Tensor and type(signal) is not Tensor and holds_values(signal):
            codes = codes.as_subclass(type(signal[..., :0]))
        return codes.to(self.weight.dtype) if self.weight.dtype in HALF_PRECISION else codes

    def _pose(self, signal: Tensor, lmbda: float | Tensor | None, mask: Tensor | None) -> CodingProblem:
        eager = not is_traced()
        if eager:
            self._check_options()
        dtype = self._working_dtype(signal)
        if not torch.jit.is_tracing():  # It would warn of every size that is compared.
            self._check_signal(signal)
        signal, dictionary = signal.to(dtype), self.dictionary
        if mask is not None:
            inputs.check_mask(mask, signal)
            mask = mask.expand_as(signal)
            signal = torch.where(mask, signal, 0.0)
        frozen = not (dictionary.requires_grad and torch.is_grad_enabled())
        batch = self._as_batch(signal)
        # Parameters are copied, so that a Solution stays right after an optimiser step.
        return CodingProblem(
            batch if isinstance(self.solver, Unrolled) else batch.contiguous(),
            dictionary.to(dtype, copy=True),
            self._lmbda_for(lmbda, signal),
            None if mask is None else self._as_batch(mask).contiguous(),
            l2=self.l2,
            nonnegative=self.nonnegative,
            geometry=self._geometry,
            memo=self._memo if eager and frozen and not is_transformed() else None,
        )

    def _working_dtype(self, signal: Tensor) -> torch.dtype:
        """Half precision is too coarse for ADMM, so it is solved in float32."""
        inputs.check_real_tensor("signal", signal)
        inputs.check_device("signal", signal, self.weight.device)
        own, given = [torch.float32 if t.dtype in HALF_PRECISION else t.dtype for t in (self.weight, signal)]
        if own != given:
            raise TypeError(
                f"signal is {signal.dtype} but the dictionary is {self.weight.dtype}; "
                f"pass signal.to({self.weight.dtype}), or call layer.to({signal.dtype})"
            )
        return own

    def _lmbda_for(self, given: float | Tensor | None, signal: Tensor) -> Tensor:
        """With the axes of the batch's codes."""
        lmbda, ndim = self.lmbda.clone() if given is None else given, self.weight.ndim
        must_stop = not isinstance(self.solver, Unrolled)
        if not isinstance(lmbda, Tensor):
            if not is_traced():
                inputs.check_lmbda_number(lmbda, self.l2, must_stop)
            return signal.new_full((1,) * ndim, lmbda)
        inputs.check_real_tensor("lmbda", lmbda)
        batch_shape = self._batch_shape(signal)
        if lmbda.ndim and not torch.jit.is_tracing():
            inputs.check_device("lmbda", lmbda, signal.device)
            grid = () if self._geometry is None else self._geometry.output(signal.shape[2 - ndim :])
            per_atom = (self.weight.shape[0],) + (1,) * (ndim - 2)
            hint = f", such as {per_atom} for one value per atom"
            inputs.check_broadcasts("lmbda", lmbda, "codes", (*batch_shape, per_atom[0], *grid), hint)
        if given is not None and not is_traced() and not is_transformed("Vmap"):
            inputs.check_lmbda_values(lmbda, self.l2, must_stop)
        lmbda = moved_like(lmbda, signal)
        if lmbda.ndim < ndim:
            return lmbda[(None,) * (ndim - lmbda.ndim)]
        if len(batch_shape) > 1 and math.prod(lmbda.shape[:-1]) != 1:
            lmbda = lmbda.expand(*batch_shape, -1)
        return self._as_batch(lmbda)
