"""The iterate of a sparse coding solve, in a form that every method and back end can resume."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.devices import moved_like
from ..core.per_sample import per_sample
from .coding_problem import CodingProblem

PER_SAMPLE = ("codes", "multiplier", "background", "rho", "remainder", "fill")


@dataclass(frozen=True, eq=False)
class State:
    """An iterate to pass as `init=`. Its fields are not part of the interface.

    The dual variable is `y = Dᵀ·multiplier + remainder`. At the solution the multiplier is the loss's slope
    at the residual, and the remainder is zero. None stands for zeros, and leaves ρ open.
    """

    codes: Tensor
    multiplier: Tensor
    background: Tensor | None = None
    rho: Tensor | None = None
    remainder: Tensor | None = None
    fill: Tensor | None = None
    """For a mask's impulse atoms: their z where the signal is missing, their y where it is observed."""
    direct: bool = False
    """Whether it belongs to a convolution as it stands, and not to its periodic form."""
    scale: Tensor | None = None
    """The user's codes are these times it, if the atoms were rescaled."""

    @classmethod
    def at(cls, problem: CodingProblem, codes: Tensor, rho: Tensor | None = None) -> "State":
        """The iterate that these codes would have if they were the solution."""
        slope = problem.slope(problem.residual(codes))
        fill = None
        if problem.observed is not None:
            gain = problem.impulse_gain
            fill = torch.where(problem.observed, gain * slope, -problem.operator.synthesize(codes) / gain)
        return cls(codes, slope, rho=rho, fill=fill)

    @classmethod
    def from_dual(
        cls, problem: CodingProblem, z: Tensor, y: Tensor, fill: Tensor | None, rho: Tensor
    ) -> "State":
        """The state of a dense z and y. Its multiplier is ρw of the next x-update."""
        gain = problem.impulse_gain
        operator = problem.operator
        target = problem.signal - operator.synthesize(z - y / per_sample(rho, y))
        if problem.observed is not None and fill is not None:
            target -= gain * torch.where(problem.observed, -fill / per_sample(rho, fill), fill)
        multiplier = operator.solve(target, rho + gain**2) * per_sample(rho, target)
        return cls(z, multiplier, None, rho, y - operator.analyze(multiplier), fill)

    def blocks(self, problem: CodingProblem) -> tuple[Tensor, Tensor, Tensor]:
        """z, y and the filling of a mask, all dense."""
        y = problem.operator.analyze(self.multiplier)
        fill = torch.zeros_like(self.multiplier) if self.fill is None else self.fill
        return self.codes, y if self.remainder is None else y + self.remainder, fill

    def tensors(self) -> list[Any]:
        return [getattr(self, name) for name in PER_SAMPLE]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "State":
        pairs = zip(PER_SAMPLE, self.tensors(), strict=True)
        return replace(self, **dict[str, Any]((name, change(t)) for name, t in pairs if t is not None))

    def shifted(self, level: Tensor) -> "State":
        return self if self.background is None else replace(self, background=self.background + level)

    def select(self, samples: Tensor | slice) -> "State":
        return self.mapped(lambda values: values[samples])

    def with_rows(self, samples: Tensor, part: "State") -> "State":
        """The state with these samples' rows replaced by those of `part`."""

        def joined(whole: Tensor | None, rows: Tensor | None) -> Any:
            if whole is None:
                return None
            if rows is None:
                return whole.index_fill(0, samples, 0.0)
            return whole.index_copy(0, samples, rows.to(whole.dtype))

        return State(*map(joined, self.tensors(), part.tensors()))

    def check_fits(self, problem: CodingProblem) -> None:
        """Refuse a state whose shapes are not the problem's."""
        if self.codes.shape != problem.codes_shape or self.multiplier.shape != problem.signal.shape:
            raise ValueError(
                f"init comes from a problem with {len(self.codes)} samples and codes of shape "
                f"{tuple(self.codes.shape[1:])}, not {problem.n_samples} and {problem.codes_shape[1:]}; "
                "pass the state of a solve with the same shapes"
            )

    def fitted_to(self, problem: CodingProblem) -> "State":
        """The state on the problem's device and dtype, with its parts. What was non-finite starts cold."""
        self.check_fits(problem)
        state = self.mapped(lambda values: moved_like(values.detach(), problem.signal).nan_to_num(0, 0, 0))
        background = torch.zeros_like(state.multiplier) if state.background is None else state.background
        return replace(
            state,
            background=background if problem.terms.background else None,
            rho=state.codes.new_zeros(len(state.codes)) if state.rho is None else state.rho,
        )
