"""CBPDN's ADMM on a working set, in tensor operations. With y = Dᵀq + e, where z and e are zero off the set:

    w  = (ρ + G)⁻¹(s − D(z − e/ρ) + Gq/ρ)         by FFT
    q⁺ = (1 − α)q + αρw
    p  = z + (1 − α)e/ρ                           on the set, like the next two
    z⁺ = prox(p + Dᵀq⁺/ρ)
    e⁺ = ρ(p − z⁺)

These are the dense iteration's equations, so ρ and the residuals mean the same. But a code can only become
non-zero once a scan has listed it, so the iterates differ. A mask adds impulse atoms, as in `blocks.py`.
"""

import copy
import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ....linalg.sparse.listed import ListedDictionary, likely_codes, scan, windows_work
from ....model.coding_problem import CodingProblem, sum_per_sample
from ....model.gap import Snapshot
from ....model.operators import per_sample
from ....model.regularizers import GroupL1
from ....model.settings import Settings
from ....model.slices import keep_freed_blocks
from ....model.state import State
from ...interface import Norms
from ..protocol import WorkingSet, rows_of
from .terms import TermsOnWorkingSet

# A code joins when its correlation is this share of its λ.
JOINING_SHARE = 0.96
# Most filters correlate at first. For so many iterations, only those near the best at their place join.
EARLY_ITERATIONS = 25
NEAR_THE_STRONGEST = 0.9
# A zero code leaves when its e has decayed to this share of its λ.
DECAYED = 0.05
# The iterations between scans are this share of all so far, within the two bounds.
SCAN_GROWTH = 0.7
SCAN_GAPS = (3, 60)


class Carry(NamedTuple):
    keys: Tensor
    """Of the codes in the set. z and e have a value for each."""
    z: Tensor
    e: Tensor
    q: Tensor
    gq: Tensor
    fill: Tensor | None
    iterations: int = 0
    next_scan: int = 1
    last_full_scan: int = -1


class Moves(NamedTuple):
    """What an iteration leaves for its norms."""

    q: Tensor
    gq: Tensor
    correlation: Tensor
    """Dᵀq⁺"""
    w: Tensor


def step_for(problem: CodingProblem, settings: Settings) -> WorkingSet:
    if problem.is_plain_lasso:
        return SetStep(problem, settings)
    return TermsOnWorkingSet(problem, settings, partial(SetStep, settings=settings))


class SetStep(WorkingSet[Carry]):
    def __init__(self, problem: CodingProblem, settings: Settings, group: int = 1) -> None:
        """With a `group` above one, ℓ1 is over the ℓ2 norms of so many consecutive atoms."""
        keep_freed_blocks()
        self.problem = problem
        self.alpha = settings.solver.relaxation
        self.group = group

    def start(self, init: State | None) -> Carry:
        problem = self.problem
        zeros = torch.zeros_like(self.problem.signal)
        fill = None if problem.observed is None else zeros
        if init is None:
            padding = zeros.new_full((len(zeros), self.group), problem.codes_per_sample, dtype=torch.long)
            self._use(ListedDictionary(problem, padding))
            z = torch.zeros_like(self.lmbda)
            return Carry(padding, z, z, zeros, zeros, fill)
        self._use(ListedDictionary.on_support(problem, init.codes, self.group))
        z = self.listed.take(init.codes)
        q = init.multiplier
        e = torch.zeros_like(z) if init.remainder is None else self.listed.take(init.remainder)
        fill = fill if fill is None or init.fill is None else init.fill
        return Carry(self.listed.keys, z, e, q, problem.operator.gram(q), fill)

    def _use(self, listed: ListedDictionary) -> None:
        """What follows from the carry's keys."""
        self.listed = listed
        self.lmbda = listed.take(listed.problem.finite_lmbda)

    def select(self, positions: Tensor) -> "SetStep":
        part = copy.copy(self)
        part._use(self.listed.select(positions))
        part.problem = part.listed.problem
        return part

    def _scanned(self, carry: Carry, in_full: bool) -> Carry:
        old = self.listed
        group = self.group
        problem = self.problem
        chosen = likely_codes(problem, carry.q, JOINING_SHARE, 0.0 if in_full else NEAR_THE_STRONGEST, group)
        staying = (carry.z != 0) | (carry.e.abs() > DECAYED * self.lmbda)
        self._use(ListedDictionary.of(problem, old.marked(chosen, staying), group))
        z, e = self.listed.carried(old, carry.z, carry.e)
        last_full_scan = carry.iterations if in_full else carry.last_full_scan
        return carry._replace(keys=self.listed.keys, z=z, e=e, last_full_scan=last_full_scan)

    def correlation_peaks(self) -> tuple[Tensor, Tensor]:
        peak, excess = self.problem.signal.new_full((2, len(self.problem.signal)), -math.inf)
        for samples, _, correlation, lmbda in scan(self.problem, self.problem.signal):
            axes = tuple(range(1, correlation.ndim))
            if self.problem.allowed is not None:
                correlation *= lmbda.isfinite()
            peak[samples] = peak[samples].maximum(correlation.amax(axes))
            excess[samples] = excess[samples].maximum(correlation.sub_(lmbda).amax(axes))
        return peak, excess

    def step(self, carry: Carry, rho: Tensor, count: int, measures: bool) -> tuple[Carry, Norms | None]:
        shifts = rho if carry.fill is None else rho + self.problem.impulse_gain**2
        for taken in range(1, count + 1):
            carry, norms, _ = self.towards(
                carry, rho, self.problem.signal, shifts, measures and taken == count
            )
        return carry, norms

    def towards(
        self, carry: Carry, rho: Tensor, signal: Tensor, shifts: Tensor, measures: bool
    ) -> tuple[Carry, Norms | None, Tensor]:
        """One iteration for this signal and these shifts of G, as one block of many. It returns w too."""
        problem = self.problem
        alpha = self.alpha
        step = rho.reciprocal()[:, None]
        wide = per_sample(rho, signal)
        target = torch.addcdiv(signal, carry.gq, wide)
        fill = carry.fill
        target -= self.listed.synthesize(torch.addcmul(carry.z, carry.e, step, value=-1))
        if fill is not None and problem.observed is not None:
            target -= problem.impulse_gain * torch.where(problem.observed, -fill / wide, fill)
        w = problem.operator.solve(target, shifts)
        gw = target.addcmul_(w, per_sample(shifts, w), value=-1)
        q_move = (w * wide).sub_(carry.q).mul_(alpha)
        gq_move = gw.mul_(wide).sub_(carry.gq).mul_(alpha)
        last = carry._replace(q=carry.q + q_move, gq=carry.gq + gq_move, iterations=carry.iterations + 1)
        if (count := last.iterations) >= last.next_scan:
            gap = min(max(round(SCAN_GROWTH * count), SCAN_GAPS[0]), SCAN_GAPS[1])
            last = self._scanned(last, in_full=count > EARLY_ITERATIONS)._replace(next_scan=count + gap)
        if fill is not None and problem.observed is not None:
            move = alpha * problem.impulse_gain * w
            fill = torch.where(problem.observed, (1 - alpha) * fill + wide * move, fill + move)

        correlation = self.listed.analyze(last.q)
        p = torch.addcmul(last.z, last.e, step, value=1 - alpha)
        z = self._shrink(torch.addcmul(p, correlation, step), step)
        new = last._replace(z=z, e=p.sub_(z).div_(step), fill=fill)
        return (
            new,
            self._norms(last, new, Moves(q_move, gq_move, correlation, w), rho) if measures else None,
            w,
        )

    def _shrink(self, v: Tensor, step: Tensor) -> Tensor:
        threshold = self.lmbda * step
        if self.group > 1:
            z = GroupL1(self.group).prox(v.relu_() if self.problem.nonnegative else v, threshold)
        elif self.problem.nonnegative:
            z = v.sub_(threshold).relu_()
        else:
            z = v - v.clamp(-threshold, threshold)
        return z / (1 + self.listed.ridge * step) if self.problem.l2 else z

    def _norms(self, last: Carry, new: Carry, moves: Moves, rho: Tensor) -> Norms:
        """Each vector is Dᵀa + b with b on the set, and ‖Dᵀa + b‖² = ⟨a, Ga⟩ + ⟨b, 2Dᵀa + b⟩."""
        relaxed = self.alpha * rho
        moved = self.listed.analyze(moves.q)
        energy = sum_per_sample(moves.q * moves.gq)
        ahead = moved / relaxed[:, None]
        x_energy = energy / relaxed**2
        x = last.z - last.e / rho[:, None]

        def squared(dense: Tensor, correlation: Tensor, rows: Tensor) -> Tensor:
            return dense + (rows * rows.add(correlation, alpha=2)).sum(1)

        table = torch.stack(
            [
                squared(x_energy, ahead, x),
                squared(x_energy, ahead, x - new.z),
                new.z.square().sum(1),
                (new.z - last.z).square().sum(1),
                squared(sum_per_sample(new.q * new.gq), moves.correlation, new.e),
                squared(energy, moved, new.e - last.e),
            ]
        )
        if last.fill is not None and new.fill is not None:
            table += self._impulse_norms(last.fill, new.fill, moves.w, per_sample(rho, new.q))
        # Rounding can take a sum just below zero. Its size is then the best estimate that there is.
        ax, primal, bz, z_step, y, y_step = table.abs().sqrt()
        return Norms(primal, rho * z_step, ax=ax, bz=bz, dual_scale=y, y_step=y_step, z_step=z_step)

    def _impulse_norms(self, old: Tensor, new: Tensor, w: Tensor, rho: Tensor) -> Tensor:
        observed = self.problem.observed
        assert observed is not None
        x = torch.where(observed, -old / rho, old) + self.problem.impulse_gain * w
        z = new * ~observed
        z_move = (new - old) * ~observed
        parts = torch.stack([x, x - z, z, z_move, new - z, new - old - z_move])
        return parts.square().flatten(2).sum(2)

    def cost(self, carry: Carry) -> float:
        return windows_work(self.problem, carry.keys.shape[1]) if self.listed.has_windows else math.inf

    def before_test(self, carry: Carry) -> Carry:
        """The set must hold all codes that violate their conditions."""
        return self._scanned(carry, in_full=True) if carry.last_full_scan < carry.iterations else carry

    def snapshot(self, carry: Carry, positions: Tensor) -> Snapshot:
        listed = self.listed
        z = carry.z
        q = carry.q
        lmbda = self.lmbda
        # A part of the batch needs windows of its own, which cost more than a few needless products.
        if 2 * len(positions) <= len(z):
            listed = listed.select(positions)
            z = z[positions]
            q = q[positions]
            lmbda = lmbda[positions]
            positions = torch.arange(len(z), device=z.device)
        rows = z, listed.analyze(q), lmbda, listed.atoms, listed.synthesize(z), q
        z, correlation, lmbda, atoms, rebuilt, q = rows_of(rows, positions)
        return Snapshot(z, correlation, lmbda, atoms, rebuilt, q, listed.problem.select(positions))

    def codes(self, carry: Carry) -> Tensor:
        return ListedDictionary(self.problem, carry.keys).dense(carry.z)

    def state(self, carry: Carry) -> State:
        listed = ListedDictionary(self.problem, carry.keys)
        return State(listed.dense(carry.z), carry.q, remainder=listed.dense(carry.e), fill=carry.fill)
