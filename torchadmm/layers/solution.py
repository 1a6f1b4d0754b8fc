"""What `solve` returns."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..core.outcome import Outcome, Status
from ..gradients.first_only import first_derivative_only
from ..gradients.function import Solved
from ..model.coding_problem import TENSORS
from ..model.composite import Composite
from ..model.devices import full_precision, precise_dtype
from ..model.objective import duality_gap, objective
from ..model.operators import per_sample
from ..model.state import State
from .diagnosis import code_findings

PRECISE_CODES = 1 << 16


@dataclass(eq=False)
class Solution(Outcome):
    """The codes, and one value per sample of everything else. What costs extra is computed on first use.

    Attributes:
        codes: The thresholded variable z, so its zeros are exact. NaN for a non-finite sample.
        status: `Status` values; `converged` is the same as booleans.
        n_iter: Iterations that the sample ran.
        rho: The last penalty.
        primal_residual: The normalised primal residual.
        dual_residual: The normalised dual residual.
        backend: The back end that ran the last iteration.
        background: The smooth part, shaped like the signal, for a layer that has one.
    """

    codes: Tensor = field(repr=False)
    backend: str
    background: Tensor | None = field(repr=False)
    _solved: Solved = field(repr=False)
    _grad_enabled: bool = field(repr=False)
    _given_lmbda: Tensor = field(repr=False)
    _signal_shape: tuple[int, ...] = field(default=(), repr=False)

    def _findings(self) -> list[str]:
        count = self.status.numel()
        codes = self.codes.detach().reshape(count, self.codes.shape[self.status.ndim], -1)
        values = math.prod(self._signal_shape) // count
        return code_findings(codes, self._solved.problem, values, self._given_lmbda.detach())

    @cached_property
    def state(self) -> State:
        """Pass it as `init=` to start another solve from here."""
        result = self._solved.result
        with (
            torch.inference_mode(result.codes.is_inference()),
            torch.no_grad(),
            full_precision(self.codes.device),
        ):
            return result.make_state()

    @cached_property
    def objective(self) -> Tensor:
        """Differentiable with no linear solve: at the optimum, the codes' own change does not count."""
        _, problem, result, codes, background = self._solved
        usable, at_optimum = result.outcome.status != Status.NON_FINITE, codes is None
        with torch.set_grad_enabled(self._grad_enabled), full_precision(self.codes.device):
            if codes is None:
                codes, background = result.codes, None if background is None else background.detach()
                tensors = problem.taken_apart()[1]
                guarded = [
                    t if t is None or not t.is_floating_point() else first_derivative_only(t) for t in tensors
                ]
                problem = replace(problem, **dict[str, Any](zip(TENSORS, guarded, strict=True)))
            # Large codes that cancel would leave a float32 residual all rounding error.
            precise = not problem.grid or problem.codes_per_sample <= PRECISE_CODES
            dtype = precise_dtype(codes) if precise else codes.dtype
            problem = problem.without_unusable(usable).to(dtype)

            def cleaned(values: Tensor) -> Tensor:
                return torch.where(per_sample(usable, values), values, 0.0).to(dtype)

            if problem.terms is None:
                value = objective(problem, cleaned(codes))
            else:
                background = torch.zeros_like(problem.signal) if background is None else cleaned(background)
                multiplier = cleaned(self.state.multiplier) if at_optimum else None
                value = Composite(problem).objective(cleaned(codes), background, multiplier)
            return torch.where(usable, value.to(codes.dtype), torch.nan).reshape(self.status.shape)

    @cached_property
    def duality_gap(self) -> Tensor:
        """A true upper bound on `objective` minus the optimum, though often a loose one.

        For other terms than the lasso's it is infinite.
        """
        problem, result = self._solved.problem, self._solved.result
        if problem.terms is not None:
            return torch.full_like(self.rho, torch.inf)
        with torch.no_grad(), full_precision(self.codes.device):
            gap = duality_gap(replace(problem), result.codes, self.state.multiplier)
        return gap.reshape(self.status.shape)
