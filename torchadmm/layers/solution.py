"""What `solve` returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..core.outcome import Outcome, Status
from ..gradients.first_only import first_derivative_only
from ..model.coding_problem import CodingProblem
from ..model.devices import full_precision, precise_dtype
from ..model.objective import duality_gap, objective
from ..model.operators import per_sample
from ..model.state import State
from ..solving.iterating import Result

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
    """

    codes: Tensor = field(repr=False)
    backend: str
    _problem: CodingProblem = field(repr=False)
    _result: Result = field(repr=False)
    _unrolled_codes: Tensor | None = field(repr=False)
    _grad_enabled: bool = field(repr=False)
    _given_lmbda: Tensor = field(repr=False)

    @cached_property
    def state(self) -> State:
        """Pass it as `init=` to start another solve from here."""
        with (
            torch.inference_mode(self._result.codes.is_inference()),
            torch.no_grad(),
            full_precision(self.codes.device),
        ):
            return self._result.make_state()

    @cached_property
    def objective(self) -> Tensor:
        """Differentiable with no linear solve: at the optimum, the codes' own change does not count."""
        problem, codes = self._problem, self._unrolled_codes
        usable = self._result.outcome.status != Status.NON_FINITE
        with torch.set_grad_enabled(self._grad_enabled), full_precision(self.codes.device):
            if codes is None:
                codes = self._result.codes
                signal, dictionary, lmbda = map(
                    first_derivative_only, (problem.signal, problem.dictionary, problem.lmbda)
                )
                problem = replace(problem, signal=signal, dictionary=dictionary, lmbda=lmbda)
            problem, codes = (
                problem.without_unusable(usable),
                torch.where(per_sample(usable, codes), codes, 0.0),
            )
            # Large codes that cancel would leave a float32 residual all rounding error.
            precise = not problem.grid or problem.codes_per_sample <= PRECISE_CODES
            dtype = precise_dtype(codes) if precise else codes.dtype
            value = objective(problem.to(dtype), codes.to(dtype)).to(codes.dtype)
            return torch.where(usable, value, torch.nan).reshape(self.status.shape)

    @cached_property
    def duality_gap(self) -> Tensor:
        """A true upper bound on `objective` minus the optimum, though often a loose one."""
        with torch.no_grad(), full_precision(self.codes.device):
            gap = duality_gap(replace(self._problem), self._result.codes, self.state.multiplier)
        return gap.reshape(self.status.shape)
