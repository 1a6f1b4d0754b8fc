"""The exact finish of BPDN, and of convolutions that are small enough to be written as a matrix."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.outcome import Outcome, Status
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem
from ..model.dense_lasso import DenseLasso, Finished
from ..model.devices import moved_like
from ..model.state import State
from .backend import finish_dense
from .iterating import Result

REMEDY = "The exact finish could not certify them either: raise lmbda, or add a small l2."


def finish_as_matrix(
    problem: CodingProblem, solver: ADMM, result: Result, wanted: Tensor, backend: str
) -> Result:
    """Samples that it cannot solve keep their codes, and are no longer called converged."""
    codes, (status, n_iter, rho, primal, dual) = result.codes.contiguous(), result.outcome._columns()
    # A sample that took no iteration has zero codes, which are exact.
    samples = (wanted & (status != Status.NON_FINITE) & (n_iter > 0)).nonzero()[:, 0]
    if not len(samples):
        return result
    rtol = solver.rtol or ADMM.rtol
    certified, violation, loss = _finish(DenseLasso.of(problem), codes.flatten(1), samples, rtol, backend)
    ending = torch.where(loss <= rtol, Status.CONVERGED, Status.IMPRECISE).masked_fill_(
        ~certified, Status.MAX_ITER
    )
    solved = samples[certified.to(samples.device)]
    outcome = Outcome(
        status.index_copy(0, samples, ending.to(status.device)),
        n_iter,
        rho,
        primal.index_fill(0, solved, 0.0),
        dual.index_copy(0, solved, moved_like(violation[certified], dual)),
        _trail=result.outcome._trail,
    )
    return replace(
        result, codes=codes, outcome=outcome, make_state=lambda: State.at(problem, codes, rho), remedy=REMEDY
    )


def _finish(lasso: DenseLasso, codes: Tensor, samples: Tensor, rtol: float, backend: str) -> Finished:
    """A sample whose mask nearly hides an atom gets atoms of its own, as tolerances follow their lengths."""
    alone = lasso.nearly_hides_an_atom(samples)
    if not alone.any():
        return finish_dense(lasso, codes, samples, rtol, backend)
    parts = [finish_dense(lasso, codes, samples[~alone], rtol, backend)] if not alone.all() else []
    for sample in samples[alone].tolist():
        own = codes[sample : sample + 1]
        parts.append(finish_dense(lasso.as_seen_by(sample), own, samples.new_zeros(1), rtol, backend))
    order = alone.to(parts[0].certified.device).long().argsort(stable=True).argsort()
    return Finished(*(torch.cat(column)[order] for column in zip(*parts, strict=True)))


def from_zero(problem: CodingProblem) -> Tensor:
    """BPDN's codes by the compiled finish alone, which beats any ADMM where supports are small."""
    codes, samples = problem.signal.new_zeros(problem.codes_shape), torch.arange(len(problem.signal))
    if len(samples):
        finish_dense(DenseLasso.of(problem), codes, samples, ADMM.rtol, "numba")
    return codes
