"""CBPDN's ADMM on a working set, in tensor operations. With y = Dᵀq + e, where z and e are zero off the set:

    w  = (ρ + G)⁻¹(s − D(z − e/ρ) + Gq/ρ)         by FFT
    q⁺ = (1 − α)q + αρw
    p  = z + (1 − α)e/ρ                           on the set, like the next two
    z⁺ = prox(p + Dᵀq⁺/ρ)
    e⁺ = ρ(p − z⁺)

These are the dense iteration's equations, so ρ and the residuals mean the same. But a code can only become
non-zero once a scan has listed it, so the iterates differ. A mask adds impulse atoms, as in `blocks.py`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....linalg.sparse.listed import ListedDictionary, likely_codes, scan, windows_work
from ....model.coding_problem import CodingProblem, sum_per_sample
from ....model.gap import Snapshot
from ....model.operators import per_sample
from ....model.regularizers import GroupL1
from ....model.state import State
from ...interface import Norms, leaving
from ..factorised.blocks import keep_freed_blocks

# A code joins when it is pulled by this share of its λ.
JOINING_PULL = 0.96
# Most filters are pulled at first. For so many iterations, only those near the strongest at their place join.
EARLY_ITERATIONS = 25
NEAR_THE_STRONGEST = 0.9
# A zero code leaves when its e has decayed to this share of its λ.
DECAYED = 0.05
# The iterations between scans are this share of all so far, within the two bounds.
SCAN_GROWTH = 0.7
SCAN_GAPS = (3, 60)


class Step(NamedTuple):
    """What the last step leaves for its norms."""

    q_move: Tensor
    gq_move: Tensor
    z: Tensor
    e: Tensor
    correlation: Tensor
    """Dᵀq⁺. The other fields are from before the step."""
    fill: Tensor | None
    w: Tensor


class ListedIteration:
    """`listed` and the tensors hold the running samples alone."""

    backend = "torch"

    def __init__(self, problem: CodingProblem, relaxation: float, init: State | None, group: int = 1) -> None:
        """With a `group` above one, ℓ1 is over the ℓ2 norms of so many consecutive atoms."""
        keep_freed_blocks()
        self.problem, self.alpha, self.group = problem, relaxation, group
        self.running = torch.arange(len(problem.signal), device=problem.signal.device)
        self.stopped: list[tuple[Tensor, ListedDictionary, State]] = []
        self.count, self.scanned, self.next_scan = 0, -1, 1
        self.signal = problem.signal
        self.q = self.gq = torch.zeros_like(self.signal)
        self.fill = None if problem.observed is None else self.q
        if init is None:
            padding = self.running.new_full((len(self.running), group), problem.codes_per_sample)
            self._list(ListedDictionary(problem, padding))
            self.z = self.e = torch.zeros_like(self.lmbda)
            return
        self._list(ListedDictionary.on_support(problem, init.codes, group))
        self.z = self.listed.take(init.codes)
        self.e = torch.zeros_like(self.z) if init.remainder is None else self.listed.take(init.remainder)
        self.q, self.gq = init.multiplier, problem.operator.gram(init.multiplier)
        if self.fill is not None and init.fill is not None:
            self.fill = init.fill

    def _list(self, listed: ListedDictionary) -> None:
        self.listed, self.lmbda = listed, listed.take(listed.problem.finite_lmbda)

    def _renew(self, with_all: bool) -> None:
        old, group, part = self.listed, self.group, self.listed.problem
        chosen = likely_codes(part, self.q, JOINING_PULL, 0.0 if with_all else NEAR_THE_STRONGEST, group)
        staying = (self.z != 0) | (self.e.abs() > DECAYED * self.lmbda)
        self._list(ListedDictionary.of(part, old.marked(chosen, staying), group))
        self.z, self.e = self.listed.carried(old, self.z, self.e)
        if with_all:
            self.scanned = self.count

    def correlation_peaks(self) -> tuple[Tensor, Tensor]:
        peak, excess = self.signal.new_full((2, len(self.signal)), -math.inf)
        for samples, _, pull, lmbda in scan(self.problem, self.signal):
            axes = tuple(range(1, pull.ndim))
            if self.problem.allowed is not None:
                pull *= lmbda.isfinite()
            peak[samples] = peak[samples].maximum(pull.amax(axes))
            excess[samples] = excess[samples].maximum(pull.sub_(lmbda).amax(axes))
        return peak, excess

    def advance(self, rho: Tensor, steps: int) -> Norms:
        for _ in range(steps):
            self.step(rho)
        return self.norms(rho)

    def step_towards(self, target: Tensor, rho: Tensor, shifts: Tensor) -> Tensor:
        """A step with this in place of the signal and these shifts of G, as one block of many. Returns w."""
        self.signal = target
        self.step(rho, shifts)
        return self.last.w

    def step(self, rho: Tensor, shifts: Tensor | None = None) -> None:
        self.count += 1
        step = rho.reciprocal()[:, None]
        fill, (q_move, gq_move, w) = self.fill, self._move_multiplier(rho, step, shifts)
        if self.count >= self.next_scan:
            self._renew(with_all=self.count > EARLY_ITERATIONS)
            self.next_scan = self.count + min(
                max(round(SCAN_GROWTH * self.count), SCAN_GAPS[0]), SCAN_GAPS[1]
            )
        self.last = Step(q_move, gq_move, self.z, self.e, self.listed.analyze(self.q), fill, w)
        p = torch.addcmul(self.z, self.e, step, value=1 - self.alpha)
        self.z = self._shrink(torch.addcmul(p, self.last.correlation, step), step)
        self.e = p.sub_(self.z).div_(step)

    def _move_multiplier(
        self, rho: Tensor, step: Tensor, shifts: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        part, wide, alpha = self.listed.problem, per_sample(rho, self.q), self.alpha
        target = torch.addcdiv(self.signal, self.gq, wide)
        target -= self.listed.synthesize(torch.addcmul(self.z, self.e, step, value=-1))
        if self.fill is not None and part.observed is not None:
            gain = self.problem.impulse_gain
            target -= gain * torch.where(part.observed, -self.fill / wide, self.fill)
            shifts = rho + gain**2
        shifts = rho if shifts is None else shifts
        w = part.operator.solve(target, shifts)
        gw = target.addcmul_(w, per_sample(shifts, w), value=-1)
        q_move, gq_move = (w * wide).sub_(self.q).mul_(alpha), gw.mul_(wide).sub_(self.gq).mul_(alpha)
        self.q, self.gq = self.q + q_move, self.gq + gq_move
        if self.fill is not None and part.observed is not None:
            pull = alpha * gain * w
            self.fill = torch.where(part.observed, (1 - alpha) * self.fill + wide * pull, self.fill + pull)
        return q_move, gq_move, w

    def _shrink(self, v: Tensor, step: Tensor) -> Tensor:
        threshold = self.lmbda * step
        if self.group > 1:
            z = GroupL1(self.group).prox(v.relu_() if self.problem.nonnegative else v, threshold)
        elif self.problem.nonnegative:
            z = v.sub_(threshold).relu_()
        else:
            z = v - v.clamp(-threshold, threshold)
        return z / (1 + self.listed.ridge * step) if self.problem.l2 else z

    def norms(self, rho: Tensor) -> Norms:
        """Each vector is Dᵀa + b with b on the set, and ‖Dᵀa + b‖² = ⟨a, Ga⟩ + ⟨b, 2Dᵀa + b⟩."""
        last, relaxed = self.last, self.alpha * rho
        moved, energy = self.listed.analyze(last.q_move), sum_per_sample(last.q_move * last.gq_move)
        ahead, x_energy = moved / relaxed[:, None], energy / relaxed**2
        x = last.z - last.e / rho[:, None]

        def squared(dense: Tensor, correlation: Tensor, rows: Tensor) -> Tensor:
            return dense + (rows * rows.add(correlation, alpha=2)).sum(1)

        table = torch.stack(
            [
                squared(x_energy, ahead, x),
                squared(x_energy, ahead, x - self.z),
                self.z.square().sum(1),
                (self.z - last.z).square().sum(1),
                squared(sum_per_sample(self.q * self.gq), last.correlation, self.e),
                squared(energy, moved, self.e - last.e),
            ]
        )
        if self.fill is not None:
            table += self._impulse_norms(per_sample(rho, self.q))
        # Rounding can take a sum just below zero. Its size is then the best estimate that there is.
        ax, primal, bz, z_step, y, y_step = table.abs().sqrt()
        return Norms(primal, rho * z_step, ax=ax, bz=bz, dual_scale=y, y_step=y_step, z_step=z_step)

    def _impulse_norms(self, rho: Tensor) -> Tensor:
        observed, old, new = self.listed.problem.observed, self.last.fill, self.fill
        assert observed is not None and old is not None and new is not None
        x = torch.where(observed, -old / rho, old) + self.problem.impulse_gain * self.last.w
        z, z_move = new * ~observed, (new - old) * ~observed
        parts = torch.stack([x, x - z, z, z_move, new - z, new - old - z_move])
        return parts.square().flatten(2).sum(2)

    def last_cost(self) -> float:
        if not self.listed.has_windows:
            return math.inf
        return windows_work(self.listed.problem, self.listed.keys.shape[1])

    def snapshot(self, positions: Tensor) -> Snapshot:
        """After a scan, so that the set holds all codes that violate their conditions."""
        if self.scanned < self.count:
            self._renew(with_all=True)
        listed, z, q, lmbda = self.listed, self.z, self.q, self.lmbda
        # A part of the batch needs windows of its own, which cost more than a few needless products.
        if 2 * len(positions) <= len(z):
            listed, z, q, lmbda = listed.select(positions), z[positions], q[positions], lmbda[positions]
            positions = torch.arange(len(z), device=z.device)
        rows = z, listed.analyze(q), lmbda, listed.atoms, listed.synthesize(z), q
        z, correlation, lmbda, atoms, rebuilt, q = (values[positions] for values in rows)
        return Snapshot(z, correlation, lmbda, atoms, rebuilt, q, listed.problem.select(positions))

    def _rows(self) -> State:
        return State(self.z, self.q, remainder=self.e, fill=self.fill)

    def keep(self, positions: Tensor) -> None:
        gone = leaving(positions, len(self.running))
        self.stopped.append((self.running[gone], self.listed.select(gone), self._rows().select(gone)))
        self.running, self.signal = self.running[positions], self.signal[positions]
        self.z, self.e, self.q, self.gq = (values[positions] for values in (self.z, self.e, self.q, self.gq))
        self.fill = None if self.fill is None else self.fill[positions]
        if len(positions):
            self._list(self.listed.select(positions))

    def _of_all(self, field: str, on_list: bool) -> Tensor:
        """A field of the state, for the samples that have stopped too."""
        whole = self.signal.new_zeros(self.problem.codes_shape if on_list else self.problem.signal.shape)
        for samples, listed, state in (*self.stopped, (self.running, self.listed, self._rows())):
            if len(samples):
                values = getattr(state, field)
                whole[samples] = listed.dense(values) if on_list else values
        return whole

    def codes(self) -> Tensor:
        return self._of_all("codes", on_list=True)

    def state(self) -> State:
        fill = None if self.fill is None else self._of_all("fill", on_list=False)
        multiplier, remainder = self._of_all("multiplier", False), self._of_all("remainder", True)
        return State(self.codes(), multiplier, remainder=remainder, fill=fill)
