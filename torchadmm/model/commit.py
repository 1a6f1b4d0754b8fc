"""How the runner takes an attempt in. No sample ever gets worse codes, or a worse status."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.devices import precise_dtype
from .attempt import Attempt
from .coding_problem import CodingProblem
from .objective import objective
from .outcome import Outcome, Status


def commit(problem: CodingProblem, held: Attempt, samples: Tensor, attempt: Attempt) -> Attempt:
    """`attempt` is for these samples of the problem."""
    old = held.outcome
    new = attempt.outcome
    if not held.route and len(samples) == len(held.codes) and attempt.is_exact:
        # The first method has solved them all, which for a million small samples is quicker than merging.
        outcome = replace(
            new, rho=torch.where(new.rho.isnan(), old.rho, new.rho), n_iter=old.n_iter + new.n_iter
        )
        return _with_outcome(attempt, outcome)
    was_converged = old.converged[samples]
    has_verdict = (new.status != Status.MAX_ITER) & (new.status != Status.NON_FINITE)
    better = attempt.exact | (has_verdict & ~was_converged)
    if len(open_rows := (~better).nonzero()[:, 0]) and problem.is_least_squares:
        part = problem.select(samples[open_rows])
        before = _objective(part, held.codes[samples[open_rows]])
        better[open_rows] = _objective(part, attempt.codes[open_rows]) < before
    elif len(open_rows):  # Iterates that miss a bound have no objective to compare, so the residuals decide.
        better |= ~was_converged & ~(_worst(old)[samples] <= _worst(new)) & _worst(new).isfinite()

    # Codes that are better than converged ones have converged too.
    status = torch.where(better & (attempt.exact | ~was_converged), new.status, old.status[samples])
    measured = better & new.dual_residual.isfinite()
    columns = (
        status,
        old.n_iter[samples] + new.n_iter,
        torch.where(new.rho.isnan(), old.rho[samples], new.rho),
        *(_residual(before[samples], after, measured) for before, after in _residuals(old, new)),
    )
    pairs = zip(old._columns(), columns, strict=True)
    outcome = Outcome(*(whole.index_copy(0, samples, rows) for whole, rows in pairs))
    outcome._log = old._log or (new._log if len(samples) == len(held.codes) else None)
    merged = _with_rows(problem, held, samples, attempt, better.nonzero()[:, 0])
    exact = held.exact.index_copy(0, samples, attempt.exact)
    return _with_outcome(replace(merged, exact=exact, route=held.route + attempt.route), outcome)


def _with_outcome(attempt: Attempt, outcome: Outcome) -> Attempt:
    return replace(
        attempt, outcome=outcome, make_state=lambda: replace(attempt.make_state(), rho=outcome.rho)
    )


def _worst(outcome: Outcome) -> Tensor:
    return outcome.primal_residual.maximum(outcome.dual_residual)


def _residuals(old: Outcome, new: Outcome) -> list[tuple[Tensor, Tensor]]:
    return [(old.primal_residual, new.primal_residual), (old.dual_residual, new.dual_residual)]


def _residual(before: Tensor, after: Tensor, measured: Tensor) -> Tensor:
    return torch.where(measured | before.isnan(), after, before)


def _objective(problem: CodingProblem, codes: Tensor) -> Tensor:
    """Infinite for codes that are not finite, or that lie off their simplex."""
    dtype = precise_dtype(codes)
    total = problem.terms.total
    value = objective(problem.to(dtype), codes.to(dtype)).nan_to_num(torch.inf, torch.inf)
    if total is None:
        return value
    return value.masked_fill((codes.sum(1) - total).abs() > 1e-3 * total, torch.inf)


def _with_rows(
    problem: CodingProblem, held: Attempt, samples: Tensor, attempt: Attempt, rows: Tensor
) -> Attempt:
    """The held codes and state, with these rows of the attempt in place of their samples'."""
    if len(rows) == len(held.codes):
        return attempt
    if not len(rows):
        return held
    taken = samples[rows]
    codes = held.codes.index_copy(0, taken, attempt.codes[rows])
    if problem.is_least_squares:
        return Attempt.at(problem, codes, held.outcome, held.exact)
    state = held.make_state().with_rows(taken, attempt.make_state().select(rows))
    background = held.background
    if background is not None and attempt.background is not None:
        background = background.index_copy(0, taken, attempt.background[rows])
    return replace(held, codes=codes, make_state=lambda: state, background=background)
