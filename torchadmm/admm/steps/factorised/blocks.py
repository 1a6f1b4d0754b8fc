"""One ADMM iteration in plain tensor operations, on blocks of atoms. With `u = y/ρ` and `G = DDᵀ`:

w  = (ρ + G)⁻¹ (s − D(z − u))
x  = z − u + Dᵀw
t⁺ = t + α(Dᵀw − u)          where t = z + u
z⁺ = prox(t⁺)                u⁺ = t⁺ − z⁺
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import torch
from torch import Tensor

from ....model.coding_problem import CodingProblem, take_samples
from ....model.operators import ImpulseOperator, Operator, per_sample
from ....tensors.devices import is_on_host

# On a CPU, temporaries of this many values stay in cache and are recycled without page faults.
CPU_BLOCK_SIZE = 1 << 19


@cache
def keep_freed_blocks() -> None:
    """glibc returns freed memory to the system past twice the largest block that it has yet seen freed.

    Until that is large, every iteration faults its temporaries in anew. Freeing an untouched block of just
    under its limit, 32 MiB, costs nothing, and does what any earlier large tensor would have done.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def cut(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]


def sample_slices(problem: CodingProblem, batch: int, block_size: int = CPU_BLOCK_SIZE) -> list[slice]:
    if problem.signal.device.type != "cpu":
        return [slice(None)]
    return cut(batch, max(1, block_size // problem.codes_per_sample))


def atom_slices(problem: CodingProblem) -> list[slice]:
    if problem.signal.device.type != "cpu":
        return [slice(None)]
    return cut(len(problem.dictionary), max(1, CPU_BLOCK_SIZE // math.prod(problem.grid)))


def take_atoms(values: Tensor, atoms: slice) -> Tensor:
    """Index the atom axis, unless it is broadcast."""
    return values if values.shape[1] == 1 else values[:, atoms]


@dataclass
class Block:
    """Some atoms, with their share of the iterate."""

    operator: Any
    """Has `synthesize` and `analyze`."""
    thresholds: Tensor
    t: Tensor
    """z + u. Most steps need no z, and are an operation shorter without it."""
    u: Tensor
    l2: Tensor | None = None
    nonnegative: bool = False

    def select(self, samples: Tensor | slice) -> "Block":
        """A slice gives views, so that updates reach this block."""
        thresholds = take_samples(self.thresholds, samples)
        return Block(self.operator, thresholds, self.t[samples], self.u[samples], self.l2, self.nonnegative)

    @property
    def z(self) -> Tensor:
        return self.t - self.u

    def rescale(self, factor: Tensor) -> None:
        """Multiply u by a factor for each sample. The zeros of z stay exact."""
        self.t.sub_(self.u).add_(self.u.mul_(per_sample(factor, self.u)))

    def prepare(self, rho: Tensor, for_graph: bool = False) -> None:
        """What stays the same until ρ changes."""
        rho = per_sample(rho, self.t)
        high = self.thresholds / rho
        # On a CPU, `clamp` is five times as fast between numbers. A graph would be made anew for each.
        self.high: Any = high.item() if high.numel() == 1 and is_on_host(high) and not for_graph else high
        self.low = None if self.nonnegative else -self.high
        self.ridge = None if self.l2 is None else self.l2 / (rho + self.l2)

    def update(self, w: Tensor, alpha: float, observe: "Observer | None") -> None:
        t, u = self.t, self.u
        ahead = self.operator.analyze(w).sub_(u)
        last_z = None if observe is None else self.z
        t.add_(ahead, alpha=alpha)
        new_u = torch.clamp(t, self.low, self.high, out=u if observe is None else None)
        if self.ridge is not None:
            new_u.lerp_(t, self.ridge)
        if observe is not None and last_z is not None:
            observe(ahead.add_(last_z), last_z, t - new_u, u, new_u)
            u.copy_(new_u)


Observer = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], None]
"""Called for each block with x, z, z⁺, u and u⁺. It may overwrite x, z and u."""


def split_operator(problem: CodingProblem) -> list[tuple[slice, Operator]]:
    return [(atoms, problem.operator.atoms(atoms)) for atoms in atom_slices(problem)]


def make_blocks(
    problem: CodingProblem, operators: list[tuple[slice, Operator]], start: tuple[Tensor, ...] | None
) -> list[Block]:
    """Blocks at zero, or at `start` = (z, y, fill). Their u is for a ρ of `problem.atom_energy`."""
    signal, blocks = problem.signal, []
    if is_on_host(signal):
        keep_freed_blocks()
    for atoms, operator in operators:
        if start is None:
            t = signal.new_zeros(len(signal), len(operator.dictionary), *problem.grid)
            u = torch.zeros_like(t)
        else:
            u = start[1][:, atoms] / problem.atom_energy
            t = start[0][:, atoms] + u
        thresholds = take_atoms(problem.thresholds, atoms)
        l2 = problem.ridge_per_atom[atoms].view(-1, *[1] * len(problem.grid)) if problem.l2 else None
        blocks.append(Block(operator, thresholds, t, u, l2, problem.nonnegative))
    if problem.observed is not None:
        fill = torch.zeros_like(signal) if start is None else start[2]
        thresholds = torch.zeros_like(signal).masked_fill_(problem.observed, math.inf)
        u = problem.masked(fill) / problem.atom_energy
        t = torch.where(problem.observed, u, fill)
        blocks.append(Block(ImpulseOperator(problem.impulse_gain), thresholds, t, u))
    return blocks


Solve = Callable[[Tensor], Tensor]
"""From D(z − u) to w."""


def solve_signal_system(problem: CodingProblem, signal: Tensor | float, rho: Tensor, fit: Tensor) -> Tensor:
    """(ρ + G)⁻¹·(signal − fit), where G includes a mask's impulse atoms."""
    return problem.operator.solve(
        signal - fit, rho if problem.observed is None else rho + problem.impulse_gain**2
    )


def iterate(blocks: list[Block], solve: Solve, alpha: float, observe: Observer | None = None) -> Tensor:
    """Update prepared blocks in place, and return w."""
    fits = [block.operator.synthesize(block.t.sub(block.u, alpha=2)) for block in blocks]
    w = solve(reduce(torch.add, fits))
    for block in blocks:
        block.update(w, alpha, observe)
    return w
