"""`doubt.py`'s estimate for any terms, from their proxes and values alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from .coding_problem import sum_per_sample
from .composite import Composite, Point
from .doubt import LONG_TRAVEL, MANY_CODES, NEW_CODES, SHORT_TRAVEL, Glimpse
from .regularizers import GroupL1
from .units import Units

# Steps, over the curvature, that find nearly all of a term's gap. The background is nearly free, so its is
# long.
LOSS_STEP, LONG_STEP, SHORTFALL = 4.0, 100.0, 1.05
# An optimum of zero has no relative error, so the objective counts as at least this share of that of no
# codes.
SMALLEST_SHARE = 1e-6


class CodeEvidence(NamedTuple):
    """What the estimate needs of the codes. The first three are for the rescaled atoms."""

    size: Tensor
    move: Tensor
    """How far a proximal step takes each code."""
    rho: Tensor
    """One over that step."""
    price: Tensor
    rebuilt: Tensor

    @classmethod
    def of_all(cls, composite: Composite, units: Units, point: Point) -> "CodeEvidence":
        z, q, scale = point.codes, point.multiplier, units.scale
        rho = units.rho.clamp(min=2 * composite.terms.regularizer.concavity * scale.amax() ** 2)
        step = scale.square() / rho
        move = composite.shrink(torch.addcmul(z, composite.operator.analyze(q), step), step) - z
        rebuilt = composite.operator.synthesize(z)
        return cls(z.abs().div_(scale), move.abs_().div_(scale), rho, composite.price(z), rebuilt)

    @classmethod
    def of_working_set(cls, glimpse: Glimpse, group: int, rho: Tensor) -> "CodeEvidence":
        """The same for ℓ1 over groups, as a proximal step moves no code outside the set."""
        z, rho, norms = glimpse.codes, rho.view(-1, 1), GroupL1(group)
        ridge = glimpse.problem.ridge_per_atom[glimpse.atoms]
        ahead = rho * z + glimpse.correlation
        ahead = norms.prox(ahead.relu() if glimpse.problem.nonnegative else ahead, glimpse.lmbda)
        price = norms.value(z, glimpse.lmbda) + sum_per_sample(ridge * z.square()) / 2
        return cls(z.abs(), (ahead / (rho + ridge) - z).abs_(), rho, price, glimpse.rebuilt)


def composite_doubt(
    composite: Composite, units: Units, codes: CodeEvidence, b: Tensor, q: Tensor, rtol: float
) -> Tensor:
    """How many times too far from the optimum, or past a constraint, each sample may be.

    b is the background, and q the multiplier.
    """
    problem = composite.problem
    travel = SHORT_TRAVEL if problem.grid and problem.codes_per_sample >= MANY_CODES else LONG_TRAVEL
    residual = problem.signal - codes.rebuilt - b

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

    size, move, rho = codes.size.flatten(1), codes.move.flatten(1), codes.rho.flatten()
    moving = (move * move.add(size, alpha=travel)).sum(1) + NEW_CODES * size.amax(1) * move.amax(1)
    estimate = SHORTFALL * gaps + rho * moving

    objective = composite.loss(residual) + composite.roughness(b) + codes.price
    floor = SMALLEST_SHARE * composite.loss(problem.signal - b)
    doubt = (estimate / torch.maximum(objective, floor)).masked_fill_(estimate == 0, 0.0)
    return torch.maximum(doubt, composite.overshoot(residual)) / rtol
