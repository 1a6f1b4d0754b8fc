"""The exact gradient of the iterations that ran, with their penalties held constant.

The forward solve keeps only the penalties. The backward pass replays the iterations on a few samples at a
time before it runs their adjoint. With a bar for a gradient, and J the derivative of the prox:

    t̄ = ū⁺ + J(z̄⁺ − ū⁺)
    b̄ = (ρ + G)⁻¹ αDt̄                     the signal's gradient gains b̄
    z̄ = t̄ − Dᵀb̄        ū = (1 − α)t̄ + Dᵀb̄
    the dictionary's gradient gains (αt̄ − Dᵀb̄) ⊗ w − x ⊗ b̄
"""

from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from ....core.settings import ADMM
from ....model.coding_problem import CodingProblem, Gradients, Needs, take_samples
from ....model.operators import Operator, per_sample
from ....model.state import State
from .blocks import iterate, make_blocks, sample_slices, solve_signal_system, split_operator, take_atoms

# The adjoint has more arrays in flight than the iteration, so its parts are smaller.
PART_SIZE = 1 << 18


@dataclass
class _Step:
    """What the adjoint needs of one iteration. The lists have an item per block."""

    rho: Tensor
    w: Tensor = field(init=False)
    x: list[Tensor] = field(default_factory=list)
    signs: list[Tensor] = field(default_factory=list)

    def record(self, x: Tensor, last_z: Tensor, z: Tensor, *_: Tensor) -> None:
        self.x.append(x)
        self.signs.append(z.sign().to(torch.int8))


def unrolled_gradients(
    problem: CodingProblem,
    solver: ADMM,
    penalties: list[Tensor],
    counts: Tensor,
    start: State | None,
    upstream: Tensor,
    needs: Needs,
) -> Gradients:
    """`penalties` has an item per iteration, and `counts` says how many of them each sample ran."""
    operators = split_operator(problem)
    signal_gradient = torch.zeros_like(problem.signal)
    dictionary_gradient = torch.zeros_like(problem.dictionary) if needs.dictionary else None
    lmbda_gradient = torch.zeros_like(problem.lmbda) if needs.lmbda else None
    for samples in sample_slices(problem, len(upstream), PART_SIZE):
        n_iter = counts[samples]
        ends = set(n_iter.tolist()) if solver._stops_early else {len(penalties)}
        init = None if start is None else start.select(samples)
        unrolling = _Unrolling(problem.select(samples), operators, solver.relaxation, init)
        unrolling.replay([rho[samples].nan_to_num(1.0) for rho in penalties[: max(ends)]])
        wanted = upstream[samples]
        gradients = (
            signal_gradient[samples],
            dictionary_gradient,
            None if lmbda_gradient is None else take_samples(lmbda_gradient, samples),
        )
        for count in range(max(ends), 0, -1):
            if count in ends:
                unrolling.add_upstream(torch.where(per_sample(n_iter == count, wanted), wanted, 0.0))
            unrolling.step_back(gradients)
    return signal_gradient, dictionary_gradient, lmbda_gradient


class _Unrolling:
    def __init__(
        self,
        problem: CodingProblem,
        operators: list[tuple[slice, Operator]],
        alpha: float,
        init: State | None,
    ) -> None:
        self.problem, self.alpha, self.init = problem, alpha, init
        self.atoms = [atoms for atoms, _ in operators]
        start = None if init is None else init.blocks(problem)
        self.blocks = make_blocks(problem, operators, start)
        self.tape: list[_Step] = []

    def replay(self, penalties: list[Tensor]) -> None:
        """Record the iterations. From then on the blocks' t and u hold z̄ and ū."""
        for rho in penalties:
            step, last_rho = _Step(rho), self.tape[-1].rho if self.tape else self.problem.atom_energy
            for block in self.blocks:
                block.rescale(last_rho / rho)
                block.prepare(rho)
            solve = partial(solve_signal_system, self.problem, self.problem.signal, rho)
            step.w = iterate(self.blocks, solve, self.alpha, step.record)
            if self.problem.observed is not None:  # The impulses pass t through, even where it is zero.
                step.signs[-1] = ~self.problem.observed
            self.tape.append(step)
        for block in self.blocks:
            block.t.zero_()
            block.u.zero_()

    def _rescale_back(self, rho: Tensor) -> None:
        """From a step with this ρ to the tape's last one, or else to y."""
        factor = self.tape[-1].rho / rho if self.tape else 1 / rho
        for block in self.blocks:
            block.u *= per_sample(factor, block.u)

    def add_upstream(self, upstream: Tensor) -> None:
        for atoms, block in zip(self.atoms, self.blocks, strict=False):
            block.t += upstream[:, atoms]

    def step_back(self, gradients: tuple[Tensor, Tensor | None, Tensor | None]) -> None:
        signal_gradient, dictionary_gradient, lmbda_gradient = gradients
        problem, alpha, step = self.problem, self.alpha, self.tape.pop()
        rho = per_sample(step.rho, step.w)
        w_bar = torch.zeros_like(step.w)
        for i, block in enumerate(self.blocks):
            sign = step.signs[i].to(block.t.dtype)
            along_sign = block.t.sub_(block.u).mul_(sign)
            if block.l2 is not None:
                along_sign *= rho / (rho + block.l2)
            if lmbda_gradient is not None and i < len(self.atoms):
                own = take_atoms(lmbda_gradient, self.atoms[i])
                own -= (along_sign / rho).sum_to_size(own.shape)
            w_bar += block.operator.synthesize(block.u.addcmul_(along_sign, sign))
        b_bar = solve_signal_system(problem, 0.0, step.rho, -alpha * w_bar)
        signal_gradient += b_bar

        for i, block in enumerate(self.blocks):
            t_bar, back = block.u, block.operator.analyze(b_bar)
            torch.sub(t_bar, back, out=block.t)
            block.u = back.add_(t_bar, alpha=1 - alpha)
            if dictionary_gradient is not None:
                gradient = block.operator.outer(t_bar.sub_(block.u), step.w) - block.operator.outer(
                    step.x[i], b_bar
                )
                if i < len(self.atoms):
                    dictionary_gradient[self.atoms[i]] += gradient
                else:
                    dictionary_gradient += gradient * problem.impulse_slope
        self._rescale_back(step.rho)

        if not self.tape and self.init is not None and dictionary_gradient is not None:
            for atoms, block in zip(self.atoms, self.blocks, strict=False):
                dictionary_gradient[atoms] += block.operator.outer(block.u, self.init.multiplier)
