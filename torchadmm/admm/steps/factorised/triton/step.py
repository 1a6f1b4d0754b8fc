"""What the fused steps share: the arrays that the kernels update, and the state that those stand for.

A finished sample stays where it is. The carry names the others, and the kernels pass over the rest.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .....core.per_sample import per_sample
from .....model.coding_problem import CodingProblem
from .....model.settings import Settings
from .....model.solvers import ADMM
from .....model.state import State
from ....interface import Iterating, Norms, Setup
from ....loop import Loop
from ...protocol import InPlaceStep
from .balancing import with_fused_policy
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
        warm = self.warm
        self.warm = None
        return self.t, self.t if warm is None else warm, int(warm is not None), *self.terms

    def update(
        self, penalties: Penalties, measures: int, correlation: Tensor, result: Tensor, gain: Tensor
    ) -> Tensor:
        """Update the codes by the pointwise kernel, and return its programs' sums."""
        slots = len(penalties.running)
        size = self.t[0].numel()
        sums = self.t.new_empty(slots, update_codes.blocks(size), SUMS.value)
        update_codes.launch(
            size, slots, *self.for_step(), *penalties, measures, sums, correlation, result, gain
        )
        return sums


class KernelCarry(NamedTuple):
    """The running samples, and what the kernels keep for each of them."""

    samples: Tensor
    rho: Tensor
    """That by which u is scaled."""
    dz: Tensor
    """Dz, in the basis where G is diagonal."""


class KernelStep(InPlaceStep[KernelCarry]):
    """A factorised step on Triton's kernels. A subclass writes `start`, `_once` and `_iterates`."""

    backend = "triton"

    def __init__(self, problem: CodingProblem, settings: Settings) -> None:
        self.problem = problem
        self.alpha = float(settings.solver.relaxation)

    def _first_carry(self, dz: Tensor) -> KernelCarry:
        return KernelCarry(
            torch.arange(len(dz), device=dz.device), self.problem.atom_energy.repeat(len(dz)), dz
        )

    def step(self, carry: KernelCarry, rho: Tensor, count: int, measures: bool) -> tuple[KernelCarry, Norms]:
        samples, last, dz = carry
        rho = rho.contiguous()
        for taken in range(1, count + 1):
            dz, sums = self._once(Penalties(samples, last, rho, self.alpha), dz, int(taken == count))
            last = rho
        return KernelCarry(samples, rho, dz), Norms.of_scaled(
            sums.permute(2, 0, 1).sum(2).sqrt_().contiguous(), rho
        )

    def _once(self, penalties: Penalties, dz: Tensor, measures: int) -> tuple[Tensor, Tensor]:
        """Run one iteration. Returns Dz, and each slot's and program's `SUMS` if it `measures`."""
        raise NotImplementedError

    def _iterates(self, samples: Tensor | slice) -> tuple[Tensor, Tensor | None]:
        """t of the codes, and of a mask's impulse atoms."""
        raise NotImplementedError

    def codes(self, carry: KernelCarry) -> Tensor:
        part, samples = self.part(carry.samples)
        return shrunk(part, self._iterates(samples)[0], carry.rho)

    def state(self, carry: KernelCarry) -> State:
        part, samples = self.part(carry.samples)
        rho = carry.rho
        t, fill = self._iterates(samples)
        z = shrunk(part, t, rho)
        if fill is not None and part.observed is not None:
            fill = torch.where(part.observed, fill * per_sample(rho, fill), fill)
        return State.from_dual(part, z, (t - z).mul_(per_sample(rho, t)), fill, rho)

    def loop(self, iteration: Iterating, setup: Setup, solver: ADMM, is_observed: bool) -> Loop:
        return Loop(iteration, setup, with_fused_policy(solver))


def shrunk(problem: CodingProblem, t: Tensor, rho: Tensor) -> Tensor:
    """The codes z, from torch's prox, so that no result rests on the kernels' own alone."""
    return problem.shrink(t, per_sample(rho.reciprocal(), t), problem.thresholds).contiguous()


def code_start(problem: CodingProblem, init: State | None) -> tuple[Tensor | None, Tensor, Tensor | None]:
    """The codes' first z and u, and a mask's filling. A cold start has no z and no filling."""
    if init is None:
        return None, problem.signal.new_zeros(problem.codes_shape), None
    z, y, fill = init.blocks(problem)
    return z, y / problem.atom_energy, fill


def impulse_start(problem: CodingProblem, fill: Tensor | None) -> tuple[Tensor | None, Tensor, Tensor]:
    """z, u and λ of a mask's impulse atoms. They are free where a value is missing, and zero elsewhere."""
    lmbda = problem.impulse_thresholds()
    if fill is None:
        return None, torch.zeros_like(lmbda), lmbda
    return fill - problem.masked(fill), problem.masked(fill) / problem.atom_energy, lmbda
