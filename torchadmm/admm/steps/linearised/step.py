"""A step that factorises nothing: linearised ADMM on the dual, which is the primal-dual method of Chambolle
and Pock with Condat's relaxation. With L ≥ ‖DDᵀ‖, and q the multiplier, under squared loss:

    d = (s − Dv − q)·ρ/(ρ + L)
    z = prox(v + Dᵀ(q + 2d)/ρ, λ/ρ)
    v ← v + α(z − v)          q ← q + αd

Any other loss has its prox in d, and a background moves like the codes. A step costs one convolution and one
transposed convolution.
"""

from typing import Any

import torch
from torch import Tensor

from ....model.background import first_background, smooth
from ....model.coding_problem import CodingProblem
from ....model.operators import per_sample
from ....model.state import State
from ....tensors.saved_tensors import Arithmetic, arithmetic
from ..factorised.terms import Carry, scaled_shrink, squared_norm


class DirectStep:
    """The carry holds q, v and z, and then the same two of a background. An empty one is a cold start."""

    def __init__(self, problem: CodingProblem, operator: Any, scale: Tensor | None, norm: Tensor) -> None:
        """`operator` and its `norm` are those of the atoms times `scale`."""
        self.problem, self.operator, self.scale, self.lmbda = problem, operator, scale, problem.lmbda
        self.squared_gain = norm / 4 if problem.terms.background else None
        self.norm = norm if self.squared_gain is None else norm + self.squared_gain
        self.estimate = self.norm
        self.last: tuple[Tensor, Tensor, Tensor, Tensor] | None = None

    def widen(self, factor: Tensor) -> None:
        """Take the norm to be so many times its estimate, for each sample."""
        self.norm = self.estimate * per_sample(factor, self.problem.signal)

    def start(self, init: State | None) -> Carry:
        problem = self.problem
        if init is None:
            zeros = problem.signal.new_zeros(problem.codes_shape), torch.zeros_like(problem.signal)
            init = State(*zeros, first_background(problem) if problem.terms.background else None)
        z, b = init.codes if self.scale is None else init.codes / self.scale, init.background
        return problem.masked(init.multiplier), z, z, *(() if b is None else (b, b))

    def _factors(self, rho: Tensor) -> tuple[Tensor, Tensor]:
        """ρ/(ρ + L) and 1/ρ, which mostly stay from step to step."""
        if self.last is None or self.last[0] is not rho or self.last[1] is not self.norm:
            self.last = rho, self.norm, rho / (rho + self.norm), rho.reciprocal()
        return self.last[2:]

    def _multiplier_move(self, carry: Carry, rho: Tensor, ops: Arithmetic) -> Tensor:
        problem, q = self.problem, carry[0]
        fit = self.operator.synthesize(carry[1])
        fit = fit if self.squared_gain is None else fit + carry[3]
        if problem.terms.is_squared and problem.weights is None:
            return problem.masked(ops.mul(problem.signal - ops.add(fit, q), self._factors(rho)[0]))
        given = problem.signal - fit + (step := self.norm / rho) * q
        return (given - problem.fit(given, step)) / step - q

    def step(
        self, carry: Carry, rho: Tensor, alpha: Tensor | float | None, measured: bool = False
    ) -> tuple[Carry, Tensor | None]:
        """`rho` broadcasts against signals and codes alike. With no `alpha`, only the new codes are good."""
        ops = arithmetic()
        if carry:
            d = self._multiplier_move(carry, rho, ops)
            ahead = ops.div(carry[0].add(d, alpha=2), rho)
            t = ops.add(self.operator.analyze(ahead), carry[1])
        else:
            d = self._factors(rho)[0] * self.problem.signal
            t = self.operator.analyze(d / (rho / 2))
        z = scaled_shrink(self.problem, t, self._factors(rho)[1], self.scale, self.lmbda)
        squared = self._squared_norms(carry, d, t, z, rho, alpha) if measured else None
        if alpha is None:
            return (d, z, z), squared
        if not carry:
            return (alpha * d, alpha * z, z), squared
        q = carry[0].addcmul(d, alpha) if isinstance(alpha, Tensor) else carry[0].add(d, alpha=alpha)
        new = q, _relaxed(carry[1], z, alpha), z
        if self.squared_gain is None:
            return new, squared
        b = smooth(self.problem, carry[3] + self.squared_gain * ahead, self.squared_gain / rho)
        return (*new, _relaxed(carry[3], b, alpha), b), squared

    @torch.no_grad()
    def _squared_norms(
        self, carry: Carry, d: Tensor, t: Tensor, z: Tensor, rho: Tensor, alpha: Any
    ) -> Tensor:
        """In ADMM's terms, with y = ρ(t − z). The multiplier's move, rescaled, stands for x − z."""
        rho, alpha = rho.flatten(), alpha if isinstance(alpha, float) and not self.problem.is_lasso else 1.0
        primal, size = squared_norm(d) * self.norm.flatten() / rho**2, squared_norm(z)
        z_step = squared_norm(z - carry[1]) if carry else size
        u_step = alpha**2 * primal + (1 - alpha) ** 2 * z_step
        return torch.stack([primal, z_step, size, squared_norm(t - z) * rho**2, u_step])

    def state(self, carry: Carry) -> State:
        codes = carry[2] if self.scale is None else carry[2] * self.scale
        return State(codes, carry[0], carry[4] if len(carry) > 3 else None)


def _relaxed(old: Tensor, new: Tensor, alpha: Tensor | float) -> Tensor:
    return torch.addcmul(old, new - old, alpha) if isinstance(alpha, Tensor) else torch.lerp(old, new, alpha)
