"""The gradient of the lasso's solution, from its optimality condition on the support S:

    DᵀW(Dx − s) + λ·sign(x) + l2·x = 0

With `(D_SᵀW·D_S + l2)·v` equal to the upstream gradient and r = s − Dx, the signal's gradient is WDv, that of
λ is −sign(x)·v, the weights' is r·Dv, and the dictionary's is v ⊗ Wr − x ⊗ WDv.
On the simplex, v must sum to zero.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.outcome import complain
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem, Gradients, Needs
from ..solving.backend import make_support_system
from ..solving.settings import Settings
from ..tensors.devices import precise_dtype

DEFAULT_RTOL = {torch.float32: 1e-4, torch.float64: 1e-10}
# On the true support the solve is the only error, and sums such as λ's gradient magnify it.
SETTLED_RTOL = 1e-5


def support_gradients(
    problem: CodingProblem, settings: Settings, codes: Tensor, upstream: Tensor, needs: Needs
) -> Gradients:
    # BPDN's systems are solved in float64 anyway, and its large codes would spoil a float32 residual.
    if settings.exact or not problem.grid:
        problem = problem.to(precise_dtype(codes))
    dtype, system = problem.signal.dtype, make_support_system(problem, codes.bool(), settings.solver)
    usual = DEFAULT_RTOL[precise_dtype(codes) if settings.exact else codes.dtype]
    rtol = settings.backward_rtol or (_settled_rtol(usual, settings.solver) if settings.settles else usual)
    x, target = (values.flatten()[system.index].to(dtype) for values in (codes, upstream))
    if problem.is_mixture:
        v, residual = _summing_to_zero(problem, codes.bool(), target, rtol, settings.backward_max_iter)
    else:
        v, residual = system.solve(target, rtol, settings.backward_max_iter)

    # A loss scaler must see the overflow that it is looking for.
    overflowed = ~upstream.flatten(1).sum(1).isfinite()
    if overflowed.any():
        v.masked_fill_(overflowed[system.index // problem.codes_per_sample], torch.nan)
    report_backward(residual, (residual > rtol) & ~overflowed, rtol, settings)

    moved, misfit = system.synthesize(v), problem.signal - system.synthesize(x)
    signal_gradient = problem.weighted(moved)
    dictionary_gradient = lmbda_gradient = None
    if needs.dictionary:
        dictionary_gradient = system.outer(v, problem.weighted(misfit)) - system.outer(x, signal_gradient)
    if needs.lmbda:
        lmbda, slopes = problem.lmbda, -v * x.sign() * problem.terms.uses_lmbda
        owners = problem.at(torch.arange(lmbda.numel(), device=v.device).view(lmbda.shape), system.index)
        lmbda_gradient = lmbda.new_zeros(lmbda.numel()).index_add_(0, owners, slopes).view(lmbda.shape)
    gradients = signal_gradient, dictionary_gradient, lmbda_gradient
    return gradients if problem.weights is None else (*gradients, moved * misfit)


def _settled_rtol(usual: float, solver: ADMM) -> float:
    """A looser `rtol` leaves a rougher support, on which a tight solve would be wasted."""
    if solver._looseness > 1:
        return min(0.1, SETTLED_RTOL * solver._looseness**2)
    return min(usual, SETTLED_RTOL)


def _summing_to_zero(
    problem: CodingProblem, support: Tensor, target: Tensor, rtol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """A constant value joins every atom. That changes nothing for such a v, and makes the system regular."""
    weight = 1.0 if problem.weights is None else problem.weights.amax(1, keepdim=True).clamp(min=1e-30)
    ones = torch.ones_like(problem.signal[:, :1])
    extended = replace(
        problem,
        signal=torch.cat([problem.signal, ones], 1),
        dictionary=torch.cat([problem.dictionary, problem.atom_energy.sqrt().expand(support.shape[1], 1)], 1),
        weights=None if problem.weights is None else torch.cat([problem.weights, weight * ones], 1),
        memo=None,
    )
    system = make_support_system(extended, support, ADMM(backend="torch"))
    (free, residual), (level, _) = (
        system.solve(b, rtol, max_iter) for b in (target, torch.ones_like(target))
    )
    sample = system.index // support.shape[1]
    free_sum, level_sum = (part.new_zeros(len(support)).index_add_(0, sample, part) for part in (free, level))
    return free - (free_sum / level_sum)[sample] * level, residual


def report_backward(residual: Tensor, failed: Tensor, rtol: float, settings: Settings) -> None:
    if failed.any():
        complain(
            f"The backward solve of {int(failed.sum())} of {len(failed)} samples did not reach "
            f"backward_rtol={rtol:g}; the worst relative residual is {float(residual[failed].max()):.2g}, so "
            "their gradients are approximate. The support is singular or nearly so: add a small l2, tighten "
            "the solver's rtol, raise backward_max_iter, or use gradient='unrolled'.",
            settings.solver,
        )
