"""The gradient of the solution at a vertex, where the residual is zero on a set Z of values.

It is that of `on_support.py` with an infinite curvature on Z. So v and the signal's gradient m solve

    l2·v + D_SZᵀ·m = g          D_SZ·v = 0
"""

import torch
from torch import Tensor

from ..core.per_sample import per_sample
from ..linalg.listed import ListedDictionary
from ..methods.newton.vertex import LARGEST_SUPPORT, is_out_of_reach
from ..model.coding_problem import CodingProblem, Gradients
from ..model.curvature import kink
from ..model.state import State
from .on_support import lmbda_gradient

# Values of the systems that are held at once.
BATCH_SIZE = 1 << 21
LARGEST_SYSTEM = 1 << 25
# Keeps a system regular where more residuals are zero than need be. Refinements take it out again.
DAMPING = 1e-10
REFINEMENTS = 3


def check_in_reach(problem: CodingProblem, codes: Tensor) -> None:
    """Refuse supports whose system is too large. No iterative method gets near enough to their gradient."""
    if is_out_of_reach(problem, codes):
        raise RuntimeError(
            f"{type(problem.terms.loss).__name__} has no implicit gradient above {LARGEST_SUPPORT} non-zero "
            "codes in a sample. Use HuberLoss with a small delta, gradient='unrolled', smaller signals or a "
            "larger lmbda."
        )


def vertex_gradients(given: CodingProblem, state: State, upstream: Tensor, rtol: float) -> Gradients | None:
    """The gradients at a vertex. None if a system is too large, or the state is at no vertex."""
    problem = given.to(torch.float64)
    state = state.mapped(Tensor.double)
    q = state.multiplier
    steepness, tilt = kink(problem)
    weights = steepness * problem.loss_weights
    residual = problem.residual(state.codes)
    usual = per_sample(residual.flatten(1).abs().mean(1) + 1e-3 * given.signal.flatten(1).abs().mean(1), q)
    has_codes = per_sample(state.codes.flatten(1).any(1), q)
    fitted = (((q + weights * (residual / usual - tilt)).abs() < weights) & has_codes).flatten(1)
    listed = ListedDictionary.on_support(problem, state.codes, 1)
    height = max(1, int(fitted.sum(1).amax()))
    width = listed.keys.shape[1]
    size = (width + height) ** 2 + width * problem.atom_size
    if size > LARGEST_SYSTEM:
        return None

    is_kept, kept = fitted.to(q.dtype).topk(height)
    lengths = listed.take(problem.per_atom(problem.atom_lengths)).clamp(min=1e-100)
    target = listed.take(upstream).to(q.dtype) / lengths
    ridge = listed.ridge / lengths.square()
    parts = []
    for samples in torch.arange(len(q), device=q.device).split(max(1, BATCH_SIZE // size)):
        atoms = listed.select(samples).as_matrix(kept[samples]) * is_kept[samples, None]
        found, error = _solve(atoms / lengths[samples, :, None], ridge[samples], target[samples])
        if not (error <= rtol).all():
            return None
        parts.append(found)
    v, m = torch.cat(parts).split([width, height], 1)
    v = v / lengths * listed.present
    m = torch.zeros_like(q).flatten(1).scatter_(1, kept, m).view_as(q)

    x = listed.take(state.codes)
    gradients = m, listed.outer(v, q) - listed.outer(x, m), lmbda_gradient(listed, x, v)
    slope = steepness * (residual.sign() + tilt)
    return gradients if problem.weights is None else (*gradients, listed.synthesize(v) * slope)


def _solve(atoms: Tensor, ridge: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Solve the system for unit atoms. Returns v and m side by side, and the relative residual."""
    batch, width, height = atoms.shape
    unit = ridge.amax(1, keepdim=True)
    unit = torch.where(unit > 0, unit, 1.0)
    system = atoms.new_zeros(batch, width + height, width + height)
    system[:, :width, width:] = atoms
    system[:, width:, :width] = atoms.mT
    damping = torch.cat([atoms.new_full((width,), DAMPING), atoms.new_full((height,), -DAMPING)])
    diagonal = system.diagonal(dim1=1, dim2=2)
    diagonal[:, :width] = ridge / unit
    diagonal += damping
    factor, pivots, _ = torch.linalg.lu_factor_ex(system)
    right = torch.cat([target, target.new_zeros(batch, height)], 1)
    solution = torch.zeros_like(right)
    left = right
    for _ in range(REFINEMENTS):
        solution += torch.linalg.lu_solve(factor, pivots, left[..., None])[..., 0]
        left = right - (solution[:, None] @ system)[:, 0] + damping * solution
    solution[:, :width] /= unit
    return solution, left.norm(dim=1) / right.norm(dim=1).clamp(min=1e-300)
