"""The linearised step of a wide layer, whose convolutions stay cuDNN's, with one kernel for its codes."""

import math
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from ....core.saved_tensors import IN_PLACE
from ....kernels.triton import Floats, kernel, row_and_items
from ....model.coding_problem import CodingProblem
from ....model.solvers import ADMM
from ...interface import Iterating, Norms, Setup
from ...loop import Loop
from ..factorised.triton.balancing import with_fused_policy
from ..factorised.triton.code_kernels import dual_part
from ..factorised.triton.step import Lmbda
from .step import LinearisedIterate, LinearisedStep, Relaxed


@kernel(block=1024)
def shrink_and_relax(
    z: Floats,
    v: Floats,
    relaxed: Floats,
    lmbda: Floats,
    lmbda_per_sample: tl.int32,
    lmbda_per_atom: tl.int32,
    lmbda_per_place: tl.int32,
    ridge: Floats,
    one_sided: tl.int32,
    atoms: tl.int32,
    places: tl.int32,
    atoms_last: tl.int32,
    rho: Floats,
    alpha: tl.float32,
    measures: tl.int32,
    sums: Floats,
    BLOCK: tl.constexpr,
) -> None:
    """Update z, which comes as the correlation, and v. The sums are the squares of z − v, z, t − z."""
    size = atoms * places
    sample, code = row_and_items(size, BLOCK)
    there = code < size
    atom = tl.where(atoms_last != 0, code % atoms, code // places)
    place = tl.where(atoms_last != 0, code // atoms, code % places)
    last = tl.load(v + sample * size + code, there, 0.0)
    t = last + tl.load(z + sample * size + code, there, 0.0)
    own_lmbda = lmbda + sample * lmbda_per_sample + atom * lmbda_per_atom + place * lmbda_per_place
    own_ridge = tl.load(ridge + atom, there, 0.0)
    u = dual_part(t, tl.load(own_lmbda, there, 0.0), own_ridge, one_sided != 0, tl.load(rho + sample))
    new_z = t - u
    tl.store(z + sample * size + code, new_z, there)
    tl.store(relaxed + sample * size + code, last + alpha * (new_z - last), there)
    if measures != 0:
        own = sums + 3 * tl.program_id(0).to(tl.int64)
        tl.store(own, tl.sum((new_z - last) * (new_z - last)))
        tl.store(own + 1, tl.sum(new_z * new_z))
        tl.store(own + 2, tl.sum(u * u))


class FusedStep(LinearisedStep):
    """The plain lasso's linearised step, with one launch for its codes."""

    backend = "triton"

    def __init__(self, problem: CodingProblem, operator: Any, scale: Tensor | None, norm: Tensor) -> None:
        super().__init__(problem, operator, scale, norm)
        self.atoms_last = len(problem.grid) == 2
        sizes = problem.n_atoms, math.prod(problem.grid)
        self.terms = problem.ridge_per_atom, int(problem.nonnegative), *sizes, int(self.atoms_last)
        self.thresholds = Lmbda.of(problem.lmbda, problem.grid)

    def select(self, positions: Tensor) -> "FusedStep":
        part = super().select(positions)
        part.thresholds = Lmbda.of(part.lmbda, part.problem.grid)
        return part

    def loop(self, iteration: Iterating, setup: Setup, solver: ADMM, is_observed: bool) -> Loop:
        return Loop(iteration, setup, with_fused_policy(solver))

    def _laid_out(self, codes: Tensor) -> Tensor:
        return (codes.movedim(1, -1) if self.atoms_last else codes).contiguous()

    def once(
        self, iterate: LinearisedIterate | None, rho: Tensor, alpha: Tensor | float | None, measures: bool
    ) -> tuple[LinearisedIterate, Norms | None]:
        assert isinstance(alpha, float) and iterate is not None
        d = self._multiplier_move(iterate, rho, IN_PLACE)
        z = self._laid_out(self.operator.analyze(iterate.multiplier.add(d, alpha=2).div_(rho)))
        relaxed = torch.empty_like(z)
        size = z[0].numel()
        rho = rho.flatten().contiguous()
        sums = z.new_empty(len(z), shrink_and_relax.blocks(size), 3)
        arrays = z, self._laid_out(iterate.codes.v), relaxed
        shrink_and_relax.launch(
            size, len(z), *arrays, *self.thresholds, *self.terms, rho, alpha, int(measures), sums
        )
        if self.atoms_last:
            z = z.movedim(-1, 1)
            relaxed = relaxed.movedim(-1, 1)
        new = LinearisedIterate(iterate.multiplier.add(d, alpha=alpha), Relaxed(relaxed, z), [])
        return new, self._norms(sums.sum(1).sqrt_().unbind(1), d, rho, alpha) if measures else None
