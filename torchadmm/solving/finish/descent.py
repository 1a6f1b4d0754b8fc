"""The finish of a convolution on the kernels: coordinate descent with momentum, on a working set.

It ends when the gap estimate is within `rtol` or, if the stage is exact, when all conditions hold.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...model.coding_problem import CodingProblem
from ...model.dense_lasso import Finished
from ...model.devices import precise_dtype
from ...model.gap import GapEstimate
from .. import backend
from ..result import Result
from ..route import DENSE_PER_CODE, PlannedStage
from .exactness import allowed_violation, rounding_loss

SWEEPS_PER_SCAN, SCANS_PER_REFRESH = 6, 16
# The momentum is age/(age + 3). An overshoot takes the age down by this factor.
OVERSHOOT = 0.6
# Its gap estimate must be this share of `rtol`. A loss sees these codes, and their error enters its gradient.
MARGIN = 0.25
# It gives up where a sweep costs more than so many iterations of ADMM on all codes.
DEAREST_SWEEP = 2.0


def finish(problem: CodingProblem, stage: PlannedStage, result: Result, samples: Tensor) -> int:
    from ...backends.numba.descent.descent import Descent

    result.start_from_codes(problem)
    backend.loaded[True].add(problem.signal.dtype)
    part = problem if len(samples) == len(problem.signal) else problem.select(samples)
    part = replace(part.to(precise_dtype(part.signal)) if stage.precise else part, memo=None)
    descent = Descent(part, result.codes, samples)
    with np.errstate(all="ignore"):
        violation, sweeps = _descend(descent, stage, allowed_violation(part, problem.signal.dtype).numpy())
    index, values = descent.nonzeros()
    result.codes.flatten(1)[samples[index[0]], index[1]] = values.to(result.codes.dtype)
    worst = torch.from_numpy(violation) / part.signal.flatten(1).norm(dim=1).clamp(min=1e-30)
    loss = rounding_loss(part, index, values, result.codes.dtype, descent.objective())
    result.note(problem, samples, Finished(worst.isfinite(), worst, loss), stage)
    return sweeps


def _descend(descent: Any, stage: PlannedStage, allowed: np.ndarray) -> tuple[np.ndarray, int]:
    """Each sample's worst violation, which is infinite if it was given up, and the most sweeps."""
    problem, rtol = descent.problem, MARGIN * stage.solver.rtol
    estimate = None if stage.exact else GapEstimate(problem, rtol)
    running, violation = np.arange(len(allowed)), np.full(len(allowed), np.inf)
    age, due, scans = np.zeros(len(allowed)), np.full(len(allowed), np.inf), 0
    if estimate is not None:
        due[:] = rtol / estimate.travel
    dearest = (
        DEAREST_SWEEP
        * DENSE_PER_CODE
        * (problem.codes_per_sample + problem.signal[0].numel() * problem.signal.shape[1])
    )
    while len(running) and scans * SWEEPS_PER_SCAN < stage.budget:
        ages = age[running] + np.arange(SWEEPS_PER_SCAN)[:, None]
        last, scans = descent.descend(running, ages / (ages + 3)), scans + 1
        age[running] = (ages[-1] + 1) * np.where(last.overshot, OVERSHOOT, 1)
        if scans % SCANS_PER_REFRESH == 0:
            descent.refresh(running)
        # A sweep meets the codes where the momentum has left them, so they are nearer than it says.
        near = last.worst <= allowed[running] if estimate is None else last.slope <= 1.7 * due[running]
        if len(tested := running[near]):
            worst = descent.measure(tested)
            if estimate is None:
                passed = worst <= allowed[tested]
            else:
                tolerances = estimate.tolerances(descent.snapshot(tested)).numpy()
                passed = (tolerances <= 1) & np.isfinite(worst)
                due[tested] = last.slope[near] / 1.7 / tolerances.clip(1, 1.5)
            violation[tested[passed]] = worst[passed]
        hopeless = descent.is_full(running) | np.isnan(last.worst + last.slope * (last.worst > 0))
        hopeless |= (descent.sweep_cost(running) > dearest) & (scans > 2) & (not stage.exact)
        running = running[np.isinf(violation[running]) & ~hopeless]
    return violation, scans * SWEEPS_PER_SCAN
