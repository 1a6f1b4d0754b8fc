"""The exact finish of BPDN, and of convolutions that are small enough to be written as a matrix."""

import torch
from torch import Tensor

from ...core.settings import ADMM
from ...model.coding_problem import CodingProblem
from ...model.dense_lasso import DenseLasso, Finished
from ..backend import finish_dense
from ..result import Result
from ..route import PlannedStage


def finish(problem: CodingProblem, stage: PlannedStage, result: Result, samples: Tensor) -> int:
    rtol = stage.solver.rtol or ADMM.rtol
    finished = _finish(DenseLasso.of(problem), result.codes.flatten(1), samples, rtol, stage.backend)
    result.note(problem, samples, finished, rtol)
    return int(finished.steps.max())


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
