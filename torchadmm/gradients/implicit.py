"""The gradient of the solution, from its optimality condition on the support S:

    Dᵀ(Dx − s) + λ·sign(x) + l2·x = 0

With `(D_SᵀD_S + l2)·v` equal to the upstream gradient and r = s − Dx, the signal's gradient is Dv, that of λ
is −sign(x)·v, and the dictionary's is v ⊗ r − x ⊗ Dv.
"""

import torch
from torch import Tensor

from ..core.outcome import complain
from ..model.coding_problem import CodingProblem, Gradients, Needs
from ..model.devices import precise_dtype
from ..solving.backend import make_support_system
from ..solving.recipe import Recipe

DEFAULT_RTOL = {torch.float32: 1e-4, torch.float64: 1e-10}


def implicit_gradients(
    problem: CodingProblem, recipe: Recipe, backend: str, codes: Tensor, upstream: Tensor, needs: Needs
) -> Gradients:
    # BPDN's systems are solved in float64 anyway, and its large codes would spoil a float32 residual.
    if recipe.exact or not problem.grid:
        problem = problem.to(precise_dtype(codes))
    dtype, system = problem.signal.dtype, make_support_system(problem, codes.bool(), backend)
    rtol = recipe.backward_rtol or DEFAULT_RTOL[precise_dtype(codes) if recipe.exact else codes.dtype]
    x, target = (values.flatten()[system.index].to(dtype) for values in (codes, upstream))
    v, residual = system.solve(target, rtol, recipe.backward_max_iter)

    # A loss scaler must see the overflow that it is looking for.
    overflowed = ~upstream.flatten(1).sum(1).isfinite()
    if overflowed.any():
        v.masked_fill_(overflowed[system.index // problem.codes_per_sample], torch.nan)
    report_backward(residual, (residual > rtol) & ~overflowed, rtol, recipe)

    signal_gradient = system.synthesize(v)
    dictionary_gradient = lmbda_gradient = None
    if needs.dictionary:
        misfit = problem.signal - system.synthesize(x)
        dictionary_gradient = system.outer(v, misfit) - system.outer(x, signal_gradient)
    if needs.lmbda:
        lmbda, slopes = problem.lmbda, -v * x.sign()
        owners = problem.at(torch.arange(lmbda.numel(), device=v.device).view(lmbda.shape), system.index)
        lmbda_gradient = lmbda.new_zeros(lmbda.numel()).index_add_(0, owners, slopes).view(lmbda.shape)
    return signal_gradient, dictionary_gradient, lmbda_gradient


def report_backward(residual: Tensor, failed: Tensor, rtol: float, recipe: Recipe) -> None:
    if failed.any():
        complain(
            f"The backward solve of {int(failed.sum())} of {len(failed)} samples did not reach "
            f"backward_rtol={rtol:g}; the worst relative residual is {float(residual[failed].max()):.2g}, so "
            "their gradients are approximate. The support is singular or nearly so: add a small l2, tighten "
            "the solver's rtol, raise backward_max_iter, or use gradient='unrolled'.",
            recipe.solver,
        )
