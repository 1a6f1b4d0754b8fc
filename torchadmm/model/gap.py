"""The gap estimate: how far an iterate may be from the optimum, from the optimality conditions code by code.

For any multiplier q, let v be each code's distance from the slopes that its terms have there to Dᵀq. Then

    objective(z) − optimum ≤ the loss's and the background's own gaps at q + Σ v·|x* − z|

The optimum x* is unknown, so this is an estimate. Codes may yet travel by a share of their size, and the
worst violators may grow as large as any code. That holds only while λ restrains them: a code whose violation
is not small beside its λ may run off along any direction that float32 atoms can tell from zero.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.devices import is_on_host
from ..core.per_sample import max_per_sample, per_sample, sum_per_sample
from .background import roughness, smooth
from .coding_problem import SMALLEST_SHARE, CodingProblem
from .geometry import CONVOLVE
from .outliers import OVER_DECILE, is_robust, usual_range
from .problem_data import Kind
from .regularizers import GroupL1
from .state import State
from .units import atom_scale, choose_units

# Over many codes of distinct filters, errors are local and mostly undo themselves. With few codes, or with
# filters that are nearly alike, whole codes may have to move to another atom.
SHORT_TRAVEL = 0.35
LONG_TRAVEL = 2.0
MANY_CODES = 1 << 14
ALIKE = 0.98
NEW_CODES = 3.0
# λ restrains a code whose correlation exceeds it by at most this many times rtol.
RESTRAINED = 50.0
FLATTEST = 1e-14
SHIFTS = 2
LARGEST_CROSS_CORRELATION = 1e8
# Steps, over the curvature, whose prox finds nearly all of a term's gap. A background is nearly free.
LOSS_STEP = 4.0
BACKGROUND_STEP = 100.0
SHORTFALL = 1.05


class Snapshot(NamedTuple):
    """Some samples' iterates, for the estimate. The first four fields may leave out codes at rest."""

    codes: Tensor
    correlation: Tensor
    """Dᵀq"""
    lmbda: Tensor
    atoms: Tensor
    """Each code's atom."""
    rebuilt: Tensor
    """Dz"""
    multiplier: Tensor
    problem: CodingProblem
    """Of these samples."""
    background: Tensor | None = None
    curvature: Tensor | None = None
    """That of `Units`, if it is at hand."""
    group: int | None = None
    """For rows that leave out codes: the regulariser is ℓ1 over groups of so many."""

    @classmethod
    def of(cls, problem: CodingProblem, state: State, curvature: Tensor | None = None) -> "Snapshot":
        operator = problem.operator
        z = state.codes
        q = state.multiplier
        atoms = torch.arange(z.shape[1], device=z.device).view(1, -1, *[1] * len(problem.grid))
        rebuilt = operator.synthesize(z)
        lmbda = problem.finite_lmbda
        return cls(z, operator.analyze(q), lmbda, atoms, rebuilt, q, problem, state.background, curvature)


class GapEstimate:
    """Estimates how far the iterates of one problem are from its optimum."""

    def __init__(self, problem: CodingProblem, rtol: float) -> None:
        self.problem = problem
        self.rtol = rtol
        self.ridge = problem.ridge_per_atom
        energy = problem.dictionary.flatten(1).square().sum(1)
        self.flattest = (FLATTEST * energy).clamp(min=torch.finfo(energy.dtype).tiny)
        scale, self.energy = atom_scale(problem, stepwise=False)
        self.scale = None if problem.is_lasso else scale.flatten()
        local = (
            problem.grid
            and problem.codes_per_sample >= MANY_CODES
            and not problem.recall("coherence", lambda: _coherence(problem)) > ALIKE
        )
        self.travel = SHORT_TRAVEL if local else LONG_TRAVEL

    def tolerances(self, snapshot: Snapshot) -> Tensor:
        """How many times `rtol` each sample may be from its optimum, or past a constraint."""
        gap, objective = self.estimate(snapshot)
        return (gap / (self.rtol * objective)).masked_fill_(gap == 0, 0.0).nan_to_num(torch.inf, torch.inf)

    def estimate(self, snapshot: Snapshot) -> tuple[Tensor, Tensor]:
        """How far each sample's objective may be above the optimum, and the objective that it is held to."""
        part = snapshot.problem
        atoms = snapshot.atoms
        curvature = snapshot.curvature
        if curvature is None and not part.is_plain_lasso:
            curvature = choose_units(part).curvature
        softness = snapshot.codes.new_ones(1) if curvature is None else 1 / curvature.flatten()
        gap, objective, overshoot = self._of_signals(snapshot, per_sample(softness, part.signal))

        size = snapshot.codes.abs()
        lmbda = snapshot.lmbda.clamp(max=torch.finfo(gap.dtype).max ** 0.7)
        if part.terms.is_l1:
            violation, excess, price = self._l1_conditions(snapshot, size, lmbda)
        else:
            violation, price = self._prox_conditions(snapshot, per_sample(softness, size))
            excess = violation.clone()
            lmbda = lmbda.repeat_interleave(2, 1) if 1 < lmbda.shape[1] < size.shape[1] else lmbda
        objective += price
        gap += self.travel * sum_per_sample(size * violation)
        if self.scale is None:
            gap += NEW_CODES * max_per_sample(size) * max_per_sample(excess)
        else:
            violation *= (scale := self.scale[atoms])
            gap += NEW_CODES * max_per_sample(size / scale) * max_per_sample(excess * scale)
        gap += sum_per_sample(violation.square()) * softness / self.energy

        if not part.regularizer.uses_lmbda:  # A bound keeps codes from running off.
            objective = objective.maximum(SMALLEST_SHARE * part.loss(part.within_domain(part.signal)))
            return gap, objective
        loose = excess.sub_(RESTRAINED * self.rtol * lmbda).clamp_(min=0)
        if not is_on_host(loose) or loose.amax() > 0:
            flattest = self.flattest[atoms] / per_sample(softness, size) + self.ridge[atoms]
            runaway = sum_per_sample(loose.square_() / flattest) / 2
            # The root makes the term fall in step with the residuals, as the others do.
            gap = torch.maximum(gap, (runaway * self.rtol * objective).sqrt())
        if not part.is_lasso:  # A user's terms may be negative.
            objective = objective.abs()
        if self.problem.is_unpriced:  # No optimum is below zero.
            return gap.minimum(objective), objective.maximum(part.least_objective())
        return gap if overshoot is None else torch.maximum(gap, overshoot * objective), objective

    def _of_signals(self, snapshot: Snapshot, step: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The gap and the value of the loss and the background, and how far a bound is exceeded."""
        part = snapshot.problem
        q = snapshot.multiplier
        b = snapshot.background
        fit = snapshot.rebuilt if b is None else snapshot.rebuilt + b
        residual = part.masked(part.signal - fit)
        value = part.loss(residual)
        if part.is_plain_lasso:
            gap = sum_per_sample((residual - q).square()) / 2
        else:
            fitted = part.fit(residual + LOSS_STEP * step * q, LOSS_STEP * step)
            gap = SHORTFALL * (value - part.loss(fitted) - sum_per_sample(q * (residual - fitted))).abs()
        if is_robust(part):  # What an outlier costs says nothing of how well the rest is fitted.
            reach = usual_range(part)[1] / OVER_DECILE
            value = part.loss(residual.clamp(-reach, reach))
        if part.mask_or_weights is not None:
            # What is hidden is like a code with no λ, whose correlation is q.
            seen = part.value_weights > 0 if part.observed is None else part.observed
            gap += self.travel * sum_per_sample((fit * q).abs_().masked_fill_(seen, 0))
        if b is not None:
            smoothed = smooth(part, b + BACKGROUND_STEP * step * q, BACKGROUND_STEP * step)
            own = roughness(part, b)
            gap += SHORTFALL * (own - roughness(part, smoothed) - sum_per_sample(q * (b - smoothed))).abs()
            value += own
        is_free = part.terms.loss.uses_lmbda and part.terms.is_of_residual
        return gap, value, None if is_free else part.overshoot(residual)

    def _l1_conditions(
        self, snapshot: Snapshot, size: Tensor, lmbda: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each code's violation, the part of it that points away from zero, and the codes' price."""
        z = snapshot.codes
        correlation = snapshot.correlation
        price = sum_per_sample(lmbda * size)
        if self.problem.l2:
            correlation = correlation - self.ridge[snapshot.atoms] * z
            price += sum_per_sample(self.ridge[snapshot.atoms] * z.square()) / 2
        excess = (self.problem.magnitude(correlation) - lmbda).clamp_(min=0)
        # A maximum is much faster than a choice by mask, and the violation is never below the excess.
        return torch.maximum((correlation - lmbda * z.sign()).abs_().mul_(size.sign()), excess), excess, price

    def _prox_conditions(self, snapshot: Snapshot, softness: Tensor) -> tuple[Tensor, Tensor]:
        """Each code's violation under any regulariser, from a proximal step, and the codes' price."""
        assert self.scale is not None
        z = snapshot.codes
        part = snapshot.problem
        lmbda = snapshot.lmbda
        step = self.scale[snapshot.atoms].square() * softness / self.energy
        step = step.clamp(max=0.5 / c) if (c := part.regularizer.concavity) else step
        ahead = torch.addcmul(z, snapshot.correlation, step)
        if snapshot.group is None:
            return (part.shrink(ahead, step, lmbda) - z).abs_().div_(step), part.price(z)
        groups = GroupL1(snapshot.group)
        ridge = self.ridge[snapshot.atoms]
        ahead = groups.prox(ahead.relu() if part.nonnegative else ahead, lmbda * step) / (1 + ridge * step)
        return (ahead - z).abs_().div_(step), groups.value(z, lmbda) + sum_per_sample(ridge * z.square()) / 2


def _coherence(problem: CodingProblem) -> float:
    """The largest cosine between two filters, at small shifts too if that is cheap to find."""
    filters = F.normalize(problem.dictionary.flatten(1), eps=1e-30).view_as(problem.dictionary)
    reach = [min(k - 1, SHIFTS) for k in filters.shape[2:]]
    if (
        problem.kind is Kind.DIRECT
        or len(filters) * filters.numel() * math.prod(2 * r + 1 for r in reach) > LARGEST_CROSS_CORRELATION
    ):
        reach = [0] * len(reach)
    cosines = CONVOLVE[len(reach)](filters, filters, padding=reach)
    cosines.flatten(2)[:, :, cosines[0, 0].numel() // 2].fill_diagonal_(0)
    if (groups := problem.placing.groups) > 1:
        group = torch.arange(len(filters), device=filters.device) * groups // len(filters)
        cosines[group[:, None] != group] = 0
    return float(cosines.abs_().amax())
