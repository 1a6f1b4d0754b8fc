"""A step that factorises nothing: linearised ADMM on the dual, which is the primal-dual method of Chambolle
and Pock with Condat's relaxation. With L ≥ ‖DDᵀ‖, and q the multiplier, which tends to the residual:

    d = (s − Dv − q)·ρ/(ρ + L)
    z = prox(v + Dᵀ(q + 2d)/ρ, λ/ρ)
    v ← v + α(z − v)          q ← q + αd

It costs one convolution and one transposed convolution. From a cold start the second is skipped.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.iteration import Norms
from ...model.regularizers import shrink


class Step(NamedTuple):
    z: Tensor
    t: Tensor
    """What the prox was given."""
    d: Tensor
    v: Tensor | None
    """As the step found it, like q. None stands for zeros."""
    q: Tensor | None

    def relaxed(self, alpha: Tensor | float) -> tuple[Tensor, Tensor]:
        """v and q for the next step."""
        if self.v is None or self.q is None:
            return alpha * self.z, alpha * self.d
        if isinstance(alpha, Tensor):
            return torch.addcmul(self.v, self.z - self.v, alpha), torch.addcmul(self.q, self.d, alpha)
        return torch.lerp(self.v, self.z, alpha), self.q.add(self.d, alpha=alpha)


class DirectProblem(NamedTuple):
    operator: Any
    signal: Tensor
    observed: Tensor | None
    l2: Tensor | float
    nonnegative: bool

    def step(self, v: Tensor | None, q: Tensor | None, lmbda: Tensor, rho: Tensor, norm: Tensor) -> Step:
        """`rho` broadcasts against signals and codes alike."""
        gain = rho / (rho + norm)
        if v is None or q is None:
            d = gain * self.signal
            t = self.operator.analyze(d * (2 / rho))
        else:
            # In place where autograd allows it, as temporaries between saved tensors fragment the heap.
            d = self.operator.synthesize(v).add_(q).sub_(self.signal).mul_(-gain)
            d = d if self.observed is None else torch.where(self.observed, d, 0.0)
            t = self.operator.analyze(q.add(d, alpha=2).div_(rho)).add_(v)
        z = (t - lmbda / rho).relu() if self.nonnegative else shrink(t, lmbda / rho)
        if isinstance(self.l2, Tensor) or self.l2:
            z = z * (rho / (rho + self.l2))
        return Step(z, t, d, v, q)


def step_norms(step: Step, rho: Tensor, norm: Tensor) -> Norms:
    """In ADMM's terms, with y = ρ(t − z). `x − z` stands for the multiplier's move, in the codes' units."""
    z, rho = _norm(step.z), rho.flatten().expand(len(step.z))
    z_step, y_step = z if step.v is None else _norm(step.z - step.v), norm.sqrt() * _norm(step.d)
    primal = y_step / rho
    return Norms(primal, rho * z_step, primal, z, rho * _norm(step.t - step.z), y_step, z_step)


def _norm(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=tuple(range(1, values.ndim)))
