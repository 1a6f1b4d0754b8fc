"""The gradient of the solution for terms that are smooth on its support S, from the condition there:

    D_Sᵀ·q = λ·u + l2·x          q = w·ψ(s − Dx − b)

Here u is the direction of each code or group, and ψ the loss's slope. Let v and β solve the system of
`support_system.py` for the upstream gradients, and m = Dv + β. The signal's gradient is then W·m, that of λ
is −⟨u, v⟩, the weights' is ψ·m, and the dictionary's is v ⊗ q − x ⊗ W·m. On the simplex, v must sum to zero.
"""

from dataclasses import replace
from pkgutil import resolve_name

import torch
from torch import Tensor

from ..core.devices import is_on_host, precise_dtype
from ..core.per_sample import per_sample, sum_per_sample
from ..linalg.backends import SYSTEMS
from ..linalg.listed import ListedDictionary
from ..linalg.support_system import TorchSupportSystem
from ..model.coding_problem import CodingProblem, Gradients, Needs
from ..model.curvature import (
    GroupCurvature,
    code_lmbda,
    concave_part,
    curved,
    group_size,
    loss_curvature,
    loss_slope,
    unweighted_slope,
)
from ..model.outcome import complain
from ..model.settings import Settings
from ..model.state import State
from ..solve.backends import choose_backend

DEFAULT_RTOL = {torch.float32: 1e-4, torch.float64: 1e-10}
# On the true support the solve is the only error, and sums such as λ's gradient magnify it.
POLISHED_RTOL = 1e-5


def support_gradients(
    given: CodingProblem, settings: Settings, state: State, upstream: list[Tensor], needs: Needs
) -> Gradients:
    """The gradients of a problem's inputs, from the `upstream` of its codes and of any background."""
    codes = state.codes
    own_dtype = given.dtype
    # BPDN's systems are solved in float64 anyway, and its large codes would spoil a float32 residual.
    problem = given.to(precise_dtype(codes)) if settings.exact or not given.grid else given
    dtype = problem.dtype
    backend = choose_backend(problem, settings.solver, SYSTEMS["triton"])[0]
    system = resolve_name(SYSTEMS[backend]).on_support(problem, codes, backend)
    usual = DEFAULT_RTOL[precise_dtype(codes) if settings.exact else own_dtype]
    rtol = settings.backward_rtol or _default_rtol(usual, settings, problem)
    x = system.x.to(dtype)
    targets = [t.to(dtype) for t in (system.take(upstream[0]), *upstream[1:])]
    detail = problem.signal if state.background is None else (problem.signal - state.background).to(dtype)
    misfit = detail - system.synthesize(x)
    curvature = loss_curvature(problem, misfit)
    backgrounds: list[Tensor] = []
    if problem.is_mixture:
        v, residual = _summing_to_zero(problem, codes, targets[0], rtol, settings.backward_max_iter)
    else:
        (v, *backgrounds), residual = system.solve(curvature, targets, rtol, settings.backward_max_iter)

    # A loss scaler must see the overflow that it is looking for.
    overflowed = ~sum_per_sample(upstream[0]).isfinite()
    if not is_on_host(overflowed) or overflowed.any():
        v.masked_fill_(system.take(per_sample(overflowed, codes)), torch.nan)
    report_backward(residual, (residual > rtol) & ~overflowed, rtol, settings)

    moved = sum(backgrounds, system.synthesize(v))
    slope = unweighted_slope(problem, misfit)
    signal_gradient = curved(problem, curvature, moved)
    dictionary_gradient = None
    if needs.dictionary:
        dictionary_gradient = system.listed.outer(v, loss_slope(problem, misfit))
        dictionary_gradient -= system.listed.outer(x, signal_gradient)
    if not problem.terms.is_of_residual:
        signal_gradient = _through_likelihood(problem, problem.signal - misfit, moved)
    gradients = (
        signal_gradient,
        dictionary_gradient,
        lmbda_gradient(system.listed, x, v) if needs.lmbda else None,
    )
    if problem.weights is None:
        return gradients
    return *gradients, (moved * slope).unflatten(1, (-1, problem.terms.halves)).sum(2)


def _through_likelihood(problem: CodingProblem, fit: Tensor, moved: Tensor) -> Tensor:
    """The signal's gradient under a likelihood: m times the slope's derivative, with the fit held."""
    return torch.func.grad(lambda s: (moved * replace(problem, signal=s).slope(s - fit)).sum())(
        problem.signal
    )


def lmbda_gradient(listed: ListedDictionary, x: Tensor, v: Tensor) -> Tensor:
    """The gradient of λ. x and v are rows of the list."""
    problem = listed.problem
    lmbda = problem.lmbda
    size = group_size(problem)
    if size is None:  # The simplex has no use for it.
        return torch.zeros_like(lmbda)
    if problem.regularizer.concavity:  # Large codes do not feel λ.
        v = v * (concave_part(problem, x, listed.take(problem.finite_lmbda)) == x)
    # A group takes the mean of its atoms' λ.
    slopes = -GroupCurvature(x, x, size).along(v).expand(*x.shape[:-1], -1, size) / size
    owners = listed.take(code_lmbda(problem, torch.arange(lmbda.numel(), device=v.device).view(lmbda.shape)))
    return lmbda.new_zeros(lmbda.numel()).index_add_(0, owners.flatten(), slopes.flatten()).view(lmbda.shape)


def _default_rtol(usual: float, settings: Settings, problem: CodingProblem) -> float:
    """The tolerance of the backward solve, where the user has set none."""
    if settings.exact is not None or not settings.needs_optimum:
        return usual
    if settings.solver._looseness > 1:  # The support is rougher, so a tight solve would be wasted.
        return min(0.1, POLISHED_RTOL * settings.solver._looseness**2)
    return min(usual, POLISHED_RTOL) if problem.is_least_squares else usual


def _summing_to_zero(
    problem: CodingProblem, support: Tensor, target: Tensor, rtol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Solve for a v that sums to zero, as on the simplex.

    A constant value joins every atom. That changes nothing for such a v, and makes the system regular.
    """
    weight = 1.0 if problem.weights is None else problem.weights.amax(1, keepdim=True).clamp(min=1e-30)
    ones = torch.ones_like(problem.signal[:, :1])
    atoms = problem.dictionary
    usual = problem.atom_lengths.square().mean(-1, keepdim=True).sqrt()[..., None]
    usual = torch.where(usual > 0, usual, 1.0)
    extended = replace(
        problem,
        signal=torch.cat([problem.signal, ones], 1),
        dictionary=torch.cat([atoms, usual.expand(*atoms.shape[:-1], 1)], -1),
        weights=None if problem.weights is None else torch.cat([problem.weights, weight * ones], 1),
        memo=None,
    )
    system = TorchSupportSystem.on_support(extended, support)
    (([free], residual), ([level], _)) = (
        system.solve(extended.weights, [b], rtol, max_iter) for b in (target, torch.ones_like(target))
    )
    return free - free.sum(1, keepdim=True) / level.sum(1, keepdim=True).clamp(min=1e-300) * level, residual


def report_backward(residual: Tensor, failed: Tensor, rtol: float, settings: Settings) -> None:
    if failed.any():
        complain(
            f"The backward solve of {int(failed.sum())} of {len(failed)} samples did not reach "
            f"backward_rtol={rtol:g}; the worst relative residual is {float(residual[failed].max()):.2g}, so "
            "their gradients are approximate. The support is singular or nearly so: add a small l2, tighten "
            "the solver's rtol, raise backward_max_iter, or use gradient='unrolled'.",
            settings.solver,
        )
