"""The linear system on a support S, whose matrix is the objective's second derivative there:

    D_SᵀW·(D_S·v + β) + (H + l2)·v = g           W·(D_S·v + β) + μΔ·β = g_b

W is the loss's curvature, and H the regulariser's. β and the second equation come with a background.
"""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.budget import PASS, PRODUCT, call_price
from ..core.devices import cholesky_solve, for_linear_algebra, moved_like
from ..core.per_sample import per_sample
from ..model.background import smooth, stiffness
from ..model.coding_problem import CodingProblem
from ..model.curvature import GroupCurvature, concave_part, curved, group_lmbda, group_size
from ..model.operators import diagonalise
from ..model.problem_data import Kind
from .krylov import Search, conjugate_residuals
from .listed import ListedDictionary
from .measurement import Measurement

# Values of Gram matrices, or of gathered atoms, that a direct solve holds at once.
DIRECT_BATCH_SIZE = 1 << 21
# Iterations that stand in for a factorisation must reach this. They are tried only if so many are as cheap,
# or as many as a signal has values, which is enough where l2 lets the support outgrow those.
IN_PLACE_OF_FACTORISING = 1e-8
FEWEST_STEPS = 100


class TorchSupportSystem:
    """The system in tensor operations. Its values are the rows of a `ListedDictionary`."""

    search: type[Search] = Search

    def __init__(self, listed: ListedDictionary, x: Tensor) -> None:
        """The list may hold more than the support of its codes `x`."""
        self.listed = listed
        self.problem = problem = listed.problem
        self.x = x
        self.take = listed.take
        self.synthesize = listed.synthesize
        size = group_size(problem) or 1
        dtype = problem.dtype
        free = x != 0
        if size > 1 and not problem.nonnegative:
            free = free.unflatten(1, (-1, size)).any(2).repeat_interleave(size, 1)
        self.free = free.to(dtype)
        self.ridge = listed.ridge
        self.groups = None
        if size > 1:
            self.groups = GroupCurvature(x.to(dtype), listed.take(group_lmbda(problem)), size)
        if concavity := problem.regularizer.concavity:
            is_curved = concave_part(problem, x, listed.take(problem.finite_lmbda)) == x
            self.ridge = self.ridge - concavity * is_curved * self.free

    @classmethod
    def on_support(
        cls, problem: CodingProblem, codes: Tensor, backend: str = "torch"
    ) -> "TorchSupportSystem":
        listed = ListedDictionary.on_support(problem, codes, group_size(problem) or 1, backend)
        return cls(listed, listed.take(codes))

    def solve(
        self, curvature: Tensor | None, targets: list[Tensor], rtol: float, max_iter: int
    ) -> tuple[list[Tensor], Tensor]:
        """Solve for the codes' target and any background's. Returns v and β, and the relative residuals."""
        is_measured = isinstance(self.problem.terms.loss, Measurement)
        if self.problem.grid or self.groups is not None or is_measured:
            return self.iterate(curvature, targets, rtol, max_iter)[:2]
        if self.problem.kind is Kind.MATRICES:
            return self._by_factorising(curvature, targets[0] * self.free)
        # Iterating gets as much work as factorising would take, so the wrong one costs a factor of two.
        steps = self._steps_worth_factorising(curvature)
        if steps >= min(FEWEST_STEPS, self.problem.channels):
            tight = min(rtol, IN_PLACE_OF_FACTORISING)
            solution, residual, _ = self.iterate(curvature, targets, tight, min(steps, max_iter))
            if steps > max_iter or (residual <= tight).all():
                return solution, residual
        return self._by_factorising(curvature, targets[0] * self.free)

    def iterate(
        self, curvature: Tensor | None, targets: list[Tensor], rtol: Tensor | float, max_iter: int
    ) -> tuple[list[Tensor], Tensor, int]:
        """`solve` by conjugate residuals, which also returns the number of their steps."""
        equations = self.equations(curvature)
        target = _joined([targets[0] * self.free, *targets[1:]])
        vector, residual, steps = conjugate_residuals(equations, target, rtol, max_iter, self.search)
        return equations.parted(vector), residual, steps

    def equations(self, curvature: Tensor | None) -> "SupportEquations":
        return SupportEquations(self, curvature)

    @cached_property
    def _by_size(self) -> tuple[Tensor, Tensor]:
        """The supports' sizes on the host, the largest first, and their samples."""
        sizes, order = self.listed.present.sum(1).sort(descending=True)
        return sizes.cpu(), order

    def _shares_gram(self, curvature: Tensor | None) -> bool:
        """Whether the Gram matrix of all atoms serves every sample, and is cheaper than their own."""
        entries = len(self.problem.dictionary) ** 2
        sizes = self._by_size[0]
        is_shared = curvature is None and self.problem.kind is Kind.MATRIX
        return is_shared and entries <= min(16 * DIRECT_BATCH_SIZE, int(sizes.square().sum()))

    def _steps_worth_factorising(self, curvature: Tensor | None) -> int:
        """How many steps of conjugate residuals cost as much as factorising."""
        atoms, values = self.problem.dictionary.shape
        sizes = self._by_size[0].float()
        shared = self._shares_gram(curvature)
        gathering = 5 * PASS * sizes if shared else values * (3 * PASS + 3 * PRODUCT * sizes)
        step = len(sizes) * atoms * (4 * PRODUCT * values + 12 * PASS) + PASS * atoms * values
        step += 30 * call_price(self.x.device)
        return int((sizes * gathering + PRODUCT * sizes**3).sum() / step)

    def _by_factorising(self, curvature: Tensor | None, target: Tensor) -> tuple[list[Tensor], Tensor]:
        """Solve directly, in batches of like supports. A singular system gets a finite solution."""
        solution = torch.zeros_like(target)
        residual = target.new_zeros(len(target))
        atoms = self.problem.dictionary
        shared = None
        if self._shares_gram(curvature):
            atoms = for_linear_algebra(atoms)
            shared = atoms @ atoms.T
        sizes, order = self._by_size
        diagonal = torch.where(self.free > 0, self.ridge, self.problem.atom_energy)
        counts = sizes.tolist()
        first = 0
        while first < len(counts) and counts[first]:
            size = counts[first]
            width = size if shared is not None else max(size, atoms.shape[-1])
            samples = order[first : first + max(1, DIRECT_BATCH_SIZE // (size * width))]
            index = self.listed.atoms[samples, :size].to(atoms.device)
            present = for_linear_algebra(self.free[samples, :size])
            if shared is not None:
                gram = shared.take(index[:, :, None] * len(shared) + index[:, None])
            else:
                if atoms.ndim == 3:
                    index = index + self.problem.owners_of(samples[:, None]) * atoms.shape[1]  # type: ignore[operator]
                own = for_linear_algebra(F.embedding(index, atoms.flatten(0, -2)))
                weighted = own if curvature is None else own * for_linear_algebra(curvature[samples, None])
                gram = weighted @ own.mT
            gram.mul_(present[:, :, None]).mul_(present[:, None])
            gram.diagonal(dim1=1, dim2=2).add_(for_linear_algebra(diagonal[samples, :size]))
            values, misfit = _solve_each(gram, for_linear_algebra(target[samples, :size, None]))
            solution[samples, :size] = moved_like(values[..., 0] * present, target)
            residual[samples] = moved_like(misfit, target)
            first += len(samples)
        return [solution], residual


class SupportEquations:
    """The system as `conjugate_residuals` takes it. A row holds the listed codes, then any background."""

    def __init__(self, system: TorchSupportSystem, curvature: Tensor | None) -> None:
        self.system = system
        self.curvature = curvature
        self.problem = system.problem
        # The lasso's atoms are rescaled already, and only plain steps find the solution of least norm.
        self.is_preconditioned = not self.problem.is_least_squares
        if not self.is_preconditioned:
            self.flat = self.problem.flatness
            return
        usual = torch.ones_like(system.free[:, 0]) if curvature is None else curvature.flatten(1).mean(1)
        self.usual = torch.where(usual > 0, usual, 1.0)
        energy = system.take(self.problem.per_atom(self.problem.atom_lengths.square()))
        diagonal = self.usual[:, None] * energy + system.listed.ridge
        self.diagonal = torch.where(diagonal > 0, diagonal, 1.0)
        self.flat = (
            10 * torch.finfo(usual.dtype).eps * self.usual[:, None] * self.diagonal.amin().clamp(max=1)
        )

    def select(self, rows: Tensor) -> "SupportEquations":
        system = type(self.system)(self.system.listed.select(rows), self.system.x[rows])
        return system.equations(None if self.curvature is None else self.curvature[rows])

    def parted(self, vector: Tensor) -> list[Tensor]:
        width = self.system.free.shape[1]
        if vector.shape[1] == width:
            return [vector]
        return [vector[:, :width], vector[:, width:].view_as(self.problem.signal)]

    def apply(self, vector: Tensor) -> Tensor:
        problem = self.problem
        system = self.system
        v, *backgrounds = self.parted(vector)
        moved = curved(problem, self.curvature, sum(backgrounds, system.synthesize(v)))
        product = system.listed.analyze(moved)
        if problem.l2 or problem.regularizer.concavity:
            product.addcmul_(system.ridge, v)
        if system.groups is not None:
            product += system.groups.times(v)
        return _joined([product.mul_(system.free), *(moved + stiffness(problem, b) for b in backgrounds)])

    def precondition(self, vector: Tensor) -> Tensor:
        if not self.is_preconditioned:
            return vector
        v, *backgrounds = self.parted(vector)
        groups = self.system.groups
        v = v / self.diagonal if groups is None else groups.solve(self.diagonal, v) * self.system.free
        softness = per_sample(1 / self.usual, self.problem.signal)
        return _joined([v, *(smooth(self.problem, softness * b, softness) for b in backgrounds)])


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat([part.flatten(1) for part in parts], 1)


def _solve_each(gram: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Solve by Cholesky factors, and singular systems by their eigenvectors. Also returns the residuals."""
    factor, failed = torch.linalg.cholesky_ex(gram)
    values = cholesky_solve(right, factor)
    cutoff = torch.finfo(gram.dtype).eps ** 0.7
    pivots = factor.diagonal(dim1=1, dim2=2).square() / gram.diagonal(dim1=1, dim2=2)
    singular = (failed != 0) | ~(pivots.amin(1) > cutoff)
    if singular.any():
        spectrum, vectors = (part.to(gram.device) for part in diagonalise(gram[singular]))
        inverse = torch.where(
            spectrum.abs() > cutoff * spectrum.abs().amax(1, keepdim=True), 1 / spectrum, 0.0
        )
        values[singular] = vectors @ (inverse[..., None] * (vectors.mT @ right[singular]))
    return values, ((gram @ values - right).norm(dim=(1, 2)) / right.norm(dim=(1, 2))).nan_to_num(0.0)
