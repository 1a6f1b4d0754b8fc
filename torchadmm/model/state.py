"""The iterate of a sparse coding solve, in a form that every back end can resume."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .coding_problem import CodingProblem
from .devices import moved_like
from .operators import per_sample


@dataclass(frozen=True, eq=False)
class State:
    """Pass it as `init=`; its fields are not part of the interface.

    The dual variable is `y = Dᵀ·multiplier + remainder`. At the solution the multiplier is the signal's
    residual and the remainder is zero.
    """

    codes: Tensor
    multiplier: Tensor
    remainder: Tensor
    fill: Tensor
    """For a mask's impulse atoms: their z where the signal is missing, their y where it is observed."""
    rho: Tensor
    direct: bool = False
    """Whether it belongs to a convolution as it stands, and not to its periodic form."""
    scale: Tensor | None = None
    """The user's codes are these times it, if the atoms were rescaled."""

    @classmethod
    def at(cls, problem: CodingProblem, codes: Tensor, rho: Tensor | None = None) -> "State":
        """The iterate that these codes would have if they were the solution. NaN leaves ρ open."""
        residual, fill = problem.residual(codes), torch.zeros_like(problem.signal)
        if problem.observed is not None:
            gain = problem.impulse_gain
            fill = torch.where(problem.observed, gain * residual, -problem.operator.synthesize(codes) / gain)
        rho = codes.new_full((len(codes),), torch.nan) if rho is None else rho
        return cls(codes, residual, torch.zeros_like(codes), fill, rho, problem.geometry is not None)

    @classmethod
    def from_dual(cls, problem: CodingProblem, z: Tensor, y: Tensor, fill: Tensor, rho: Tensor) -> "State":
        """Split a dense y, with ρw of the next x-update as the multiplier."""
        gain, operator = problem.impulse_gain, problem.operator
        target = problem.signal - operator.synthesize(z - y / per_sample(rho, y))
        if problem.observed is not None:
            target -= gain * torch.where(problem.observed, -fill / per_sample(rho, fill), fill)
        multiplier = operator.solve(target, rho + gain**2) * per_sample(rho, target)
        return cls(z, multiplier, y - operator.analyze(multiplier), fill, rho)

    def dual(self, problem: CodingProblem) -> Tensor:
        return problem.operator.analyze(self.multiplier) + self.remainder

    def tensors(self) -> list[Tensor]:
        return [self.codes, self.multiplier, self.remainder, self.fill, self.rho]

    def select(self, samples: Tensor | slice) -> "State":
        codes, multiplier, remainder, fill, rho = (tensor[samples] for tensor in self.tensors())
        return State(codes, multiplier, remainder, fill, rho, self.direct, self.scale)

    def fitted_to(self, problem: CodingProblem) -> "State":
        """On the problem's device and dtype. What was non-finite starts cold."""
        if self.codes.shape != problem.codes_shape or self.multiplier.shape != problem.signal.shape:
            raise ValueError(
                f"init comes from a problem with {len(self.codes)} samples and codes of shape "
                f"{tuple(self.codes.shape[1:])}, not {len(problem.signal)} and {problem.codes_shape[1:]}; "
                "pass the state of a solve with the same shapes"
            )
        *arrays, rho = (moved_like(tensor.detach(), problem.signal) for tensor in self.tensors())
        codes, multiplier, remainder, fill = (array.nan_to_num(0.0, 0.0, 0.0) for array in arrays)
        return State(codes, multiplier, remainder, fill, rho, self.direct, self.scale)
