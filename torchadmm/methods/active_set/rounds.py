"""What the active-set methods share: an exact, monotone solve in float64 on explicit atoms."""

import torch
from torch import Tensor

from ...core.budget import Budget
from ...model.attempt import Certificate, Goal, Start
from ...model.coding_problem import CodingProblem
from ...model.operators import per_sample
from . import batched
from .dense_lasso import DenseLasso

# From ADMM's codes, working sets and the torch back end take at least so many rounds.
FEWEST_ROUNDS = 4
# Non-negative least squares uses most of so few atoms, so it is sooner to start with all and drop some.
FEW_ATOMS = 16


def first_codes(problem: CodingProblem, start: Start) -> Tensor:
    codes = start.own_codes(problem)
    if start.codes is None and problem.is_nnls and problem.codes_per_sample <= FEW_ATOMS:
        codes += per_sample(problem.signal.flatten(1).abs().amax(1), codes)
    return codes


def solve_dense(lasso: DenseLasso, codes: Tensor, goal: Goal, budget: Budget) -> Certificate:
    """Replace the codes by the solution, or by the way towards it.

    A sample whose mask nearly hides an atom gets atoms of its own, as tolerances follow their lengths.
    """
    solve_rows = batched.solve_rows
    if goal.backend == "numba":
        from .numba.launch import solve_rows
    samples = torch.arange(len(codes), device=codes.device)
    alone = lasso.nearly_hides_an_atom(samples)
    if lasso.observed is None or not alone.any():
        return solve_rows(lasso, codes, samples, goal.rtol, budget)
    parts = [] if alone.all() else [solve_rows(lasso, codes, samples[~alone], goal.rtol, budget)]
    for sample in samples[alone].tolist():
        parts.append(
            solve_rows(lasso.as_seen_by(sample), codes[sample : sample + 1], samples[:1], goal.rtol, budget)
        )
    order = alone.to(parts[0].certified.device).long().argsort(stable=True).argsort()
    return Certificate(*(torch.cat(column)[order] for column in zip(*parts, strict=True)))
