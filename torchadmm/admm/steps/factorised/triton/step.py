"""What the fused iterations share: the arrays that the kernels update, and the state that those stand for.

A finished sample stays where it is. `running` names the others, and the kernels pass over the rest.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .....model.coding_problem import CodingProblem
from .....model.gap import Snapshot
from .....model.operators import per_sample
from .....model.state import State
from ....interface import Norms
from .code_kernels import SUMS, update_codes


class Penalties(NamedTuple):
    """The arguments that every kernel of a step takes."""

    running: Tensor
    last_rho: Tensor
    rho: Tensor
    alpha: float


class Lmbda(NamedTuple):
    """λ as the kernels read it: the values, and their strides, which are zero where it is broadcast."""

    values: Tensor
    per_sample: int
    per_atom: int
    per_place: int

    @classmethod
    def of(cls, lmbda: Tensor, grid: tuple[int, ...]) -> "Lmbda":
        if math.prod(lmbda.shape[2:]) > 1:
            lmbda = lmbda.expand(-1, -1, *grid)
        values = lmbda.reshape(*lmbda.shape[:2], -1).contiguous()
        return cls(values, *(step * (n > 1) for n, step in zip(values.shape, values.stride(), strict=True)))


class Codes:
    """The codes of some atoms. The first `one_sided` atoms' are non-negative."""

    def __init__(self, z: Tensor | None, u: Tensor, lmbda: Tensor, ridge: Tensor, one_sided: int) -> None:
        """Without a `z`, u must be zero. The kernels overwrite u."""
        self.t = u.contiguous()
        self.warm = None if z is None else z.contiguous()
        self.places = math.prod(u.shape[2:])
        self.terms = *Lmbda.of(lmbda, tuple(u.shape[2:])), ridge, one_sided, u.shape[1], self.places

    def for_step(self) -> tuple[Tensor | int, ...]:
        """The first arguments of a kernel, which must then run."""
        warm, self.warm = self.warm, None
        return self.t, self.t if warm is None else warm, int(warm is not None), *self.terms

    def update(
        self, penalties: Penalties, measures: int, correlation: Tensor, result: Tensor, gain: Tensor
    ) -> Tensor:
        """By the pointwise kernel. Returns its programs' sums."""
        slots, size = len(penalties.running), self.t[0].numel()
        sums = self.t.new_empty(slots, update_codes.blocks(size), SUMS.value)
        update_codes.launch(
            size, slots, *self.for_step(), *penalties, measures, sums, correlation, result, gain
        )
        return sums


class FusedIteration:
    """`rho` goes by slot, and `all_rho` by sample. Each is the one that its u is scaled by."""

    backend = "triton"
    masks_finished_samples = True

    def __init__(self, problem: CodingProblem, relaxation: float) -> None:
        self.problem, self.alpha = problem, float(relaxation)
        self.running = torch.arange(len(problem.signal), device=problem.signal.device)
        self.rho = self.all_rho = problem.atom_energy.expand(len(problem.signal)).contiguous()

    def advance(self, rho: Tensor, steps: int) -> Norms:
        for step in range(1, steps + 1):
            last, self.rho = self.rho, rho.contiguous()
            sums = self._step(Penalties(self.running, last, self.rho, self.alpha), int(step == steps))
        norms = sums.permute(2, 0, 1).sum(2).sqrt_().contiguous()
        (x, primal, z, z_step), (dual, y, y_step) = norms[:4], rho * norms[3:]
        return Norms(primal, dual, ax=x, bz=z, dual_scale=y, y_step=y_step, z_step=z_step)

    def _step(self, penalties: Penalties, measures: int) -> Tensor:
        """Returns each slot's and program's `SUMS`, which are written only if it `measures`."""
        raise NotImplementedError

    def _iterates(self, samples: Tensor | slice) -> tuple[Tensor, Tensor | None]:
        """t of the codes, and of a mask's impulse atoms."""
        raise NotImplementedError

    def correlation_peaks(self) -> tuple[Tensor, Tensor]:
        return self.problem.correlation_peaks()

    def keep(self, positions: Tensor) -> None:
        self.all_rho = self._rho_of_all()
        self.running = self.running.index_select(0, positions)
        self.rho = self.rho.index_select(0, positions)

    def _rho_of_all(self) -> Tensor:
        if len(self.rho) == len(self.all_rho):
            return self.rho
        return self.all_rho.index_copy(0, self.running, self.rho) if len(self.rho) else self.all_rho

    def codes(self) -> Tensor:
        return shrunk(self.problem, self._iterates(slice(None))[0], self._rho_of_all())

    def state(self) -> State:
        return self._state(self.problem, slice(None), self._rho_of_all())

    def snapshot(self, positions: Tensor) -> Snapshot:
        samples = self.running.index_select(0, positions)
        part = self.problem.select(samples)
        return Snapshot.of(part, self._state(part, samples, self.rho.index_select(0, positions)))

    def _state(self, part: CodingProblem, samples: Tensor | slice, rho: Tensor) -> State:
        t, fill = self._iterates(samples)
        z = shrunk(part, t, rho)
        if fill is not None and part.observed is not None:
            fill = torch.where(part.observed, fill * per_sample(rho, fill), fill)
        return State.from_dual(part, z, (t - z).mul_(per_sample(rho, t)), fill, rho)


def shrunk(problem: CodingProblem, t: Tensor, rho: Tensor) -> Tensor:
    """z, in torch, so that no result rests on the kernels' own prox alone."""
    return problem.shrink(t, per_sample(rho.reciprocal(), t), problem.thresholds).contiguous()


def impulse_start(problem: CodingProblem, fill: Tensor | None) -> tuple[Tensor | None, Tensor, Tensor]:
    """z, u and λ of a mask's impulse atoms. They are free where a value is missing, and zero elsewhere."""
    assert problem.observed is not None
    lmbda = torch.zeros_like(problem.signal).masked_fill_(problem.observed, math.inf)
    if fill is None:
        return None, torch.zeros_like(lmbda), lmbda
    return fill.masked_fill(problem.observed, 0.0), problem.masked(fill) / problem.atom_energy, lmbda
