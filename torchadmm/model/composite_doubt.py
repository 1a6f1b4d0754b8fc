"""`doubt.py`'s estimate for any terms, from their proxes and values alone."""

import torch
from torch import Tensor

from .coding_problem import sum_per_sample
from .composite import Composite, Point
from .doubt import LONG_TRAVEL, MANY_CODES, NEW_CODES, SHORT_TRAVEL
from .units import Units

# Steps, over the curvature, that find nearly all of a term's gap. The background is nearly free, so its is
# long.
LOSS_STEP, LONG_STEP, SHORTFALL = 4.0, 100.0, 1.05
# An optimum of zero has no relative error, so the objective counts as at least this share of that of no
# codes.
SMALLEST_SHARE = 1e-6


def composite_doubt(composite: Composite, units: Units, point: Point, rtol: float) -> Tensor:
    """How many times too far from the optimum, or past a constraint, each sample may be."""
    (z, b, q), problem = point, composite.problem
    travel = SHORT_TRAVEL if problem.grid and problem.codes_per_sample >= MANY_CODES else LONG_TRAVEL
    residual = composite.residual(z, b)

    fitted = composite.fit(residual + q * (LOSS_STEP / units.curvature), LOSS_STEP / units.curvature)
    gaps = (composite.loss(residual) - composite.loss(fitted) - sum_per_sample(q * (residual - fitted))).abs()
    if problem.weights is not None:
        gaps += travel * sum_per_sample(
            (q * (problem.signal - residual - b)).abs() * (composite.paired_weights == 0)
        )
    if composite.terms.background:
        smoothed = composite.smooth(b + q * (LONG_STEP / units.curvature), LONG_STEP / units.curvature)
        gaps += (
            composite.roughness(b) - composite.roughness(smoothed) - sum_per_sample(q * (b - smoothed))
        ).abs()

    step = units.scale.square() / units.rho.clamp(
        min=2 * composite.terms.regularizer.concavity * units.scale.amax() ** 2
    )
    move = (composite.shrink(torch.addcmul(z, composite.operator.analyze(q), step), step) - z).abs_()
    violation, size = move / step, z.abs()
    estimate = SHORTFALL * gaps + sum_per_sample(violation * (travel * size + move))
    estimate += (
        NEW_CODES * (size / units.scale).flatten(1).amax(1) * (violation * units.scale).flatten(1).amax(1)
    )

    floor = SMALLEST_SHARE * composite.loss(problem.signal - b)
    doubt = (estimate / torch.maximum(composite.objective(z, b), floor)).masked_fill_(estimate == 0, 0.0)
    return torch.maximum(doubt, composite.overshoot(residual)) / rtol
