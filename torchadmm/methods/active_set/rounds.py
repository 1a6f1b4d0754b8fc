"""What the active-set methods share: an exact, monotone solve in float64 on explicit atoms."""

import torch
from torch import Tensor

from ...core.per_sample import per_sample
from ...model.request import Request
from . import batched
from .certificate import Certificate
from .dense_lasso import DenseLasso

# From ADMM's codes, working sets and the torch back end take at least so many rounds.
FEWEST_ROUNDS = 4
# Non-negative least squares uses most of so few atoms, so it is sooner to start with all and drop some.
FEW_ATOMS = 16


def first_codes(request: Request) -> Tensor:
    """A copy of the codes to start from."""
    problem = request.problem
    codes = request.own_codes()
    if request.codes is None and problem.codes_per_sample <= FEW_ATOMS and not problem.lmbda.any():
        codes += per_sample(problem.signal.flatten(1).abs().amax(1), codes)
    return codes


def solve_dense(lasso: DenseLasso, codes: Tensor, request: Request) -> Certificate:
    """Replace the codes by the solution, or by the way towards it.

    A sample whose mask nearly hides an atom gets atoms of its own, as tolerances follow their lengths.
    """
    solve_rows = batched.solve_rows
    if request.backend == "numba":
        from .numba.launch import solve_rows
    samples = torch.arange(len(codes), device=codes.device)
    if lasso.observed is None or not (alone := lasso.nearly_hides_an_atom(samples)).any():
        return solve_rows(lasso, codes, samples, request.rtol, request.budget)
    parts = [] if alone.all() else [solve_rows(lasso, codes, samples[~alone], request.rtol, request.budget)]
    for sample in samples[alone].tolist():
        own_codes = codes[sample : sample + 1]
        parts.append(
            solve_rows(lasso.as_seen_by(sample), own_codes, samples[:1], request.rtol, request.budget)
        )
    order = alone.to(parts[0].holds.device).long().argsort(stable=True).argsort()
    return Certificate(*(torch.cat(column)[order] for column in zip(*parts, strict=True)))
