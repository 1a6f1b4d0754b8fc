"""The exact finish of BPDN, and of convolutions that are small enough to be written as a matrix."""

import torch
from torch import Tensor

from ...core.outcome import Status
from ...core.settings import ADMM
from ...model.coding_problem import CodingProblem
from ...model.dense_lasso import DenseLasso, Finished
from ..backend import finish_dense
from ..result import Result
from ..route import FEW_ATOMS, PlannedStage


def finish(problem: CodingProblem, stage: PlannedStage, result: Result, samples: Tensor) -> int:
    rtol = stage.solver.rtol or ADMM.rtol
    if problem.l2:  # Without it, no support outgrows the signal.
        dear = result.codes[samples].flatten(1).count_nonzero(1) > stage.budget
        result.outcome.status[samples[dear]], samples = Status.MAX_ITER, samples[~dear]
    if not len(samples):
        return 0
    if problem.is_nnls and problem.codes_per_sample <= FEW_ATOMS and not result.route:
        result.codes.masked_fill_(
            result.codes == 0, 1.0
        )  # Most are in use, so it is sooner to drop the others.
    finished = solve_dense(DenseLasso.of(problem), result.codes.flatten(1), samples, rtol, stage.backend)
    result.note(problem, samples, finished, stage)
    return 0 if finished.steps is None else int(finished.steps.max())


def solve_dense(lasso: DenseLasso, codes: Tensor, samples: Tensor, rtol: float, backend: str) -> Finished:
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
