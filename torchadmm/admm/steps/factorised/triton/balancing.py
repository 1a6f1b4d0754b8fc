"""The default `ResidualBalancing()` in one launch. It repeats that rule, and a test compares the two."""

from dataclasses import dataclass, replace

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..... import policies as penalty
from .....kernels.triton import Floats, kernel
from .....model.solvers import ADMM
from .....policies import PolicyTraits, ResidualBalancing
from .....progress import Progress

MU = tl.constexpr(ResidualBalancing.mu)
SUGGESTION_RANGE = tl.constexpr(penalty.SUGGESTION_RANGE)
FAR = tl.constexpr(penalty.FAR)
NEAR = tl.constexpr(penalty.NEAR)


@triton.jit
def _power(base: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    return tl.where(exponent == 0, 1.0, tl.exp2(exponent * tl.log2(base)))


@triton.jit
def clamp(value: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(value, low), high)


@triton.jit
def balanced(
    rho: tl.tensor,
    primal: tl.tensor,
    dual: tl.tensor,
    primal_scale: tl.tensor,
    dual_scale: tl.tensor,
    suggested: tl.tensor,
    xi: tl.tensor,
    trust: tl.tensor,
    limit: tl.tensor,
    last_direction: tl.tensor,
    rtol: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The next ρ, the largest multiplier from now on, and the way in which ρ last moved."""
    primal_residual = primal / tl.where(primal_scale > 0, primal_scale, 1.0)
    dual_residual = dual / tl.where(dual_scale > 0, dual_scale, 1.0)
    squared_distance = (primal_residual / rtol) * (dual_residual / rtol)
    target = xi * clamp(_power(rho / suggested, trust), 1 / SUGGESTION_RANGE, SUGGESTION_RANGE)
    target *= _power(clamp(squared_distance, 1.0, FAR * FAR), trust / 12)
    target = tl.where((squared_distance > 0) & (squared_distance < NEAR * NEAR), 1.0, target)
    ratio = primal_residual / dual_residual / target

    direction = tl.where(ratio > MU, 1.0, tl.where(ratio < 1 / MU, -1.0, 0.0))
    limit = tl.where(direction * last_direction < 0, tl.sqrt(limit), limit)
    most = tl.where(dual == 0, tl.minimum(limit, 2.0), limit)
    factor = tl.where(direction == 0, 1.0, clamp(tl.sqrt(ratio), 1 / most, most))
    return rho * factor, limit, tl.where(direction == 0, last_direction, direction)


@kernel(block=128)
def balance(
    rho: Floats,
    primal: Floats,
    dual: Floats,
    primal_scale: Floats,
    dual_scale: Floats,
    suggested: Floats,
    xi: Floats,
    trust: Floats,
    limit: Floats,
    direction: Floats,
    next_rho: Floats,
    rtol: tl.float32,
    samples: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Apply `balanced` to each sample."""
    sample = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    there = sample < samples
    new_rho, new_limit, new_direction = balanced(
        tl.load(rho + sample, there, 1.0),
        tl.load(primal + sample, there, 1.0),
        tl.load(dual + sample, there, 1.0),
        tl.load(primal_scale + sample, there, 1.0),
        tl.load(dual_scale + sample, there, 1.0),
        tl.load(suggested + sample, there, 1.0),
        tl.load(xi + sample, there, 1.0),
        tl.load(trust + sample, there, 1.0),
        tl.load(limit + sample, there, 1.0),
        tl.load(direction + sample, there, 0.0),
        rtol,
    )
    tl.store(next_rho + sample, new_rho, there)
    tl.store(limit + sample, new_limit, there)
    tl.store(direction + sample, new_direction, there)


@dataclass(frozen=True)
class FusedBalancing(ResidualBalancing):
    """The default policy, with each update in one launch."""

    def policy_traits(self) -> PolicyTraits:
        return ResidualBalancing().policy_traits()

    def update(self, progress: Progress) -> Tensor:
        if progress.iteration == 1:
            return super().update(progress)
        rho = progress.rho
        suggestion = progress.suggestion
        memory = progress.memory
        if not memory:
            memory.update(limit=torch.full_like(rho, self.tau_max), direction=torch.zeros_like(rho))
        norms = progress.primal, progress.dual, progress.primal_scale, progress.dual_scale
        inputs = rho, *norms, suggestion.rho, suggestion.steered_xi, suggestion.trust
        next_rho = rho.new_empty(len(rho))
        outputs = memory["limit"], memory["direction"], next_rho
        rtol = progress.rtol or ADMM.rtol
        balance.launch(len(rho), 1, *(values.contiguous() for values in inputs), *outputs, rtol, len(rho))
        return next_rho


def with_fused_policy(solver: ADMM) -> ADMM:
    return replace(solver, penalty=FusedBalancing()) if solver.penalty == ResidualBalancing() else solver
