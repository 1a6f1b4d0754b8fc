"""What `solve` returns."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..core.devices import precise_dtype
from ..core.per_sample import per_sample
from ..core.precision import full_precision
from ..core.saved_tensors import outside_selective_checkpoint
from ..gradients.first_only import first_derivative_only
from ..gradients.solved import Solved
from ..model.coding_problem import CodingProblem
from ..model.objective import duality_gap, objective
from ..model.outcome import Outcome, Stage, Status
from ..model.slices import sample_blocks
from ..model.state import State
from .diagnosis import code_findings

PRECISE_CODES = 1 << 16
ITERATING = ("admm", "unrolled")
COLUMNS = ("status", "n_iter", "rho", "primal_residual", "dual_residual")


class Solution(Outcome):
    """What `solve` returns: the codes, and for each sample how its solve ended.

    Attributes:
        codes: The sparse codes, whose zeros are exact. They are NaN for a non-finite sample.
        status: `Status` values; `converged` is the same as booleans.
        n_iter: Iterations of ADMM or `Unrolled` that the sample ran. `route` has those of other methods.
        rho: The last penalty. Where ADMM did not run, the atoms' mean squared norm.
        primal_residual: The normalised primal residual.
        dual_residual: The normalised dual residual. After another method than ADMM, the primal residual is
            zero, and this is the worst violation of an optimality condition.
        background: The smooth part, shaped like the signal, for a layer that has one.
    """

    def __init__(
        self,
        codes: Tensor,
        background: Tensor | None,
        solved: Solved,
        given: CodingProblem,
        batch_shape: torch.Size,
    ) -> None:
        self.codes = codes
        self.background = background
        self._solved = solved
        self._given = given
        self._batch_shape = batch_shape
        self._log = solved.result._log
        self._grad_enabled = torch.is_grad_enabled()

    def __getattr__(self, name: str) -> Tensor:
        """Shape a column of the result like the batch, when it is first read."""
        if name not in COLUMNS:
            raise AttributeError(f"'Solution' object has no attribute {name!r}")
        column = getattr(self._solved.result, name)
        if name == "rho" and self.route and self.route[0].method not in ITERATING:
            with outside_selective_checkpoint():  # `nanmean` works in place.
                column = torch.where(column.isnan(), self._given.atom_lengths.square().nanmean(), column)
        return self.__dict__.setdefault(name, column.reshape(self._batch_shape))

    @cached_property
    def _problem(self) -> CodingProblem:
        """The problem that was solved. Its layer's memo may have moved on to other atoms."""
        return replace(self._solved.prepared.problem, memo=None)

    @cached_property
    def _findings(self) -> list[str]:
        """What is amiss with the codes themselves."""
        # Codes that are still on their way say nothing about λ.
        counted = self.converged.flatten() | self._ran_a_fixed_count
        if not counted.any() or self._is_pursuit:
            return []
        unrolled = bool(counted.all()) and [stage.method for stage in self.route] == ["unrolled"]
        return code_findings(self._flat_codes(), counted, replace(self._given, memo=None), unrolled)

    def _flat_codes(self) -> Tensor:
        return self.codes.detach().reshape(self.status.numel(), self.codes.shape[self.status.ndim], -1)

    def _used_atoms(self) -> Tensor:
        """Which atoms have a code in any sample, on the host."""
        codes = self._flat_codes()
        blocks = sample_blocks(len(codes), codes[0].numel())
        return torch.stack([codes[rows].bool().any(0).any(1) for rows in blocks]).any(0).cpu()

    @property
    def _is_pursuit(self) -> bool:
        return [stage.method for stage in self.route] == ["omp"]

    @property
    def _ran_a_fixed_count(self) -> bool:
        return (
            len(self.route) < 2
            and all(s.method in ITERATING for s in self.route)
            and super()._ran_a_fixed_count
        )

    def _effort(self) -> str:
        if self._is_pursuit:
            return f"up to {self.route[0].iterations} steps of orthogonal matching pursuit"
        others = dict.fromkeys(stage.method for stage in self.route if stage.method not in ITERATING)
        if not others:
            return super()._effort()
        return (
            f"{super()._effort()} of ADMM and " * bool(self.n_iter.any())
            + f"the {' and '.join(others)} method"
        )

    def report(self) -> str:
        """How the solve went, in words: a summary, each finding with what to try, and the route."""
        lines = [super().report()]
        if self.skipped:
            lines.append(f"Skipped: {', and '.join(map(str, self.skipped))}.")
        if self.route:
            lines.append(f"Route: {', then '.join(map(str, self.route))}.")
        return "\n".join(lines)

    @property
    def route(self) -> tuple[Stage, ...]:
        """The stages that ran, in order. It is empty under `vmap` and in a traced graph."""
        return self._solved.result.route

    @property
    def skipped(self) -> tuple[Stage, ...]:
        """The stages that some samples needed and that did not run, each with the `reason`."""
        return self._solved.result.skipped

    @property
    def backend(self) -> str:
        """The back end that ran the last iteration of ADMM or of `Unrolled`, or else the last stage."""
        iterated = [stage.backend for stage in self.route if stage.method in ITERATING]
        if self.route:
            return iterated[-1] if iterated else self.route[-1].backend
        return "auto" if self.status.numel() else "torch"

    @cached_property
    def state(self) -> State:
        """The solver's last iterate. Pass it as `init=` to start another solve from here."""
        result = self._solved.result
        with (
            torch.inference_mode(result.codes.is_inference()),
            torch.no_grad(),
            full_precision(self.codes.device),
        ):
            return self._solved.prepared.labelled(result.make_state())

    @cached_property
    def objective(self) -> Tensor:
        """Each sample's objective. Its gradient is cheap, as at the optimum it needs no linear solve."""
        _, background, _, result, codes = self._solved
        problem = self._problem
        usable = result.status != Status.NON_FINITE
        optimum = (lambda: self.state) if codes is None else None
        with torch.set_grad_enabled(self._grad_enabled), full_precision(self.codes.device):
            if codes is None:
                codes = result.codes
                background = None if background is None else background.detach()
                problem = problem.with_inputs(*map(first_derivative_only, problem.inputs()))
            # Large codes that cancel would leave a float32 residual all rounding error.
            precise = not problem.grid or problem.codes_per_sample <= PRECISE_CODES
            dtype = precise_dtype(codes) if precise else codes.dtype
            problem = problem.without_unusable(usable).to(dtype)

            def cleaned(values: Tensor) -> Tensor:
                return torch.where(per_sample(usable, values), values, 0.0).to(dtype)

            background = None if background is None else cleaned(background)
            value = objective(problem, cleaned(codes), background, optimum)
            return torch.where(usable, value.to(codes.dtype), torch.nan).reshape(self.status.shape)

    @cached_property
    def duality_gap(self) -> Tensor:
        """A true upper bound on `objective` minus the optimum, though often a loose one.

        For other terms than the lasso's, and for `OMP`, it is infinite.
        """
        if self._is_pursuit:
            return torch.full_like(self.rho, torch.inf)
        with torch.no_grad(), full_precision(self.codes.device):
            gap = duality_gap(self._problem, self._solved.result.codes, self.state.multiplier)
        return gap.reshape(self.status.shape)
