"""Merges a stage's result into the result so far, sample by sample."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.devices import precise_dtype
from ..model.coding_problem import CodingProblem
from ..model.objective import objective
from ..model.outcome import Status
from ..model.result import Result


def commit(problem: CodingProblem, held: Result, samples: Tensor | None, new: Result) -> Result:
    """The held result, with the better rows of a `new` one for these samples. None stands for all."""
    is_whole = samples is None or len(samples) == problem.n_samples
    if samples is None:
        samples = torch.arange(problem.n_samples, device=held.status.device)
    was_converged = held.converged[samples]
    has_verdict = (new.status != Status.MAX_ITER) & (new.status != Status.NON_FINITE)
    # Codes from a method that takes converged samples on purpose are the better ones too.
    better = new.exact | new.converged | (has_verdict & ~was_converged)
    if len(undecided := (~better).nonzero()[:, 0]) and problem.terms.loss.uses_lmbda:
        part = problem.select(samples[undecided])
        better[undecided] = _objective(part, new, undecided) < _objective(part, held, samples[undecided])
    elif len(undecided):  # Iterates that miss a bound have no objective to compare, so the residuals decide.
        better |= ~(held._worst_residual[samples] <= new._worst_residual) & new._worst_residual.isfinite()

    def merged(whole: Tensor, rows: Tensor, taken: Tensor) -> Tensor:
        return whole.index_copy(0, samples, torch.where(taken, rows, whole[samples]))

    is_measured = (better & new.dual_residual.isfinite()) | held.dual_residual[samples].isnan()
    rho = merged(held.rho, new.rho, ~new.rho.isnan())
    best = new if not len(undecided) and is_whole else _with_rows(held, samples, new, better)
    return replace(
        best,
        # Codes that are better than converged ones have converged too.
        status=merged(held.status, new.status, better & (new.exact | ~was_converged)),
        n_iter=held.n_iter.index_add(0, samples, new.n_iter),
        rho=rho,
        primal_residual=merged(held.primal_residual, new.primal_residual, is_measured),
        dual_residual=merged(held.dual_residual, new.dual_residual, is_measured),
        exact=held.exact.index_copy(0, samples, new.exact),
        make_state=lambda: replace(best.make_state(), rho=rho),
        route=held.route + new.route,
        _log=held._log or (new._log if is_whole else None),
    )


def _objective(problem: CodingProblem, result: Result, rows: Tensor) -> Tensor:
    """The objective of these rows. It is infinite for codes that are not finite, or are off their simplex."""
    codes = result.codes[rows].to(precise_dtype(result.codes))
    background = None if result.background is None else result.background[rows]
    value = objective(problem.to(codes.dtype), codes, background).nan_to_num(torch.inf, torch.inf)
    if (total := problem.terms.total) is None:
        return value
    return value.masked_fill(((codes.sum(1, True) - total).abs() > 1e-3 * total).flatten(1).any(1), torch.inf)


def _with_rows(held: Result, samples: Tensor, new: Result, better: Tensor) -> Result:
    """The held codes and state, with the `better` rows of the new result in place of their samples'."""
    rows = better.nonzero()[:, 0]
    if len(rows) == len(held.codes):
        return new
    if not len(rows):
        return held
    taken = samples[rows]
    background = held.background
    if background is not None and new.background is not None:
        background = background.index_copy(0, taken, new.background[rows])
    return replace(
        held,
        codes=held.codes.index_copy(0, taken, new.codes[rows]),
        make_state=lambda: held.make_state().with_rows(taken, new.make_state().select(rows)),
        background=background,
    )
