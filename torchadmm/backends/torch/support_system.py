"""Linear systems on a support S: `(D_SᵀW·D_S + l2)·v = b`, where W holds the weights or the mask."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ...core.budget import CALL, PASS, PRODUCT
from ...model.coding_problem import CodingProblem, sum_per_sample
from ...model.operators import per_sample
from ...tensors.devices import for_linear_algebra, moved_like

# Values of gathered atoms that a direct solve holds at once.
DIRECT_BATCH_SIZE = 1 << 21
FEWEST_STEPS = 100
IN_PLACE_OF_FACTORISING = 1e-8
CHECK_EVERY = 10


class TorchSupportSystem:
    """In plain tensor operations on dense codes: Cholesky for BPDN, conjugate residuals for CBPDN."""

    def __init__(self, problem: CodingProblem, support: Tensor) -> None:
        self.problem, self.support, self.index = problem, support, support.flatten().nonzero()[:, 0]

    def _dense(self, values: Tensor) -> Tensor:
        return (
            values.new_zeros(self.support.numel()).index_copy_(0, self.index, values).view(self.support.shape)
        )

    def synthesize(self, values: Tensor) -> Tensor:
        return self.problem.operator.synthesize(self._dense(values))

    def outer(self, values: Tensor, signal: Tensor) -> Tensor:
        return self.problem.operator.outer(self._dense(values), signal)

    def solve(self, target: Tensor, rtol: float, max_iter: int) -> tuple[Tensor, Tensor]:
        """v is finite even if the system is singular."""
        problem, dense = self.problem, self._dense(target)
        if problem.grid:
            solution, residual, _ = conjugate_residuals(problem, self.support, dense, rtol, max_iter)
            return solution.flatten()[self.index], residual
        # Iterating gets as much work as factorising would take, so the wrong one costs a factor of two.
        steps = self._steps_worth_factorising()
        if steps >= FEWEST_STEPS:
            tight = min(rtol, IN_PLACE_OF_FACTORISING)
            solution, residual, _ = conjugate_residuals(
                problem, self.support, dense, tight, min(steps, max_iter)
            )
            if steps > max_iter or (residual <= tight).all():
                return solution.flatten()[self.index], residual
        solution, residual = self._by_factorising(dense)
        return solution.flatten()[self.index], residual

    def _steps_worth_factorising(self) -> int:
        (atoms, values), sizes = self.problem.dictionary.shape, self.support.sum(1).float()
        gathering = 5 * PASS * sizes if self._gram is not None else values * (3 * PASS + 3 * PRODUCT * sizes)
        step = 30 * CALL + len(sizes) * atoms * (4 * PRODUCT * values + 12 * PASS) + PASS * atoms * values
        return int((sizes * gathering + PRODUCT * sizes**3).sum() / step)

    @cached_property
    def _gram(self) -> Tensor | None:
        """That of all atoms, where the samples share one and it is cheaper than their own."""
        problem, count = self.problem, len(self.problem.dictionary)
        if problem.observed is not None or problem.weights is not None or count**2 > 16 * DIRECT_BATCH_SIZE:
            return None
        if count**2 > self.support.sum(1).square().sum():
            return None
        atoms = for_linear_algebra(problem.dictionary)
        return atoms @ atoms.T

    def _own_grams(self, samples: Tensor, index: Tensor, present: Tensor) -> Tensor:
        problem = self.problem
        if self._gram is not None:
            index = index.to(self._gram.device)
            gram = self._gram.take(index[:, :, None] * len(self._gram) + index[:, None])
            return gram.mul_(present[:, :, None]).mul_(present[:, None])
        atoms = for_linear_algebra(problem.dictionary[index]).mul_(present[..., None])
        if problem.observed is not None or problem.weights is not None:
            part = problem.select(samples)
            atoms *= for_linear_algebra(part.weighted(torch.ones_like(part.signal))).sqrt()[:, None]
        return atoms @ atoms.mT

    def _by_factorising(self, target: Tensor) -> tuple[Tensor, Tensor]:
        solution, residual = torch.zeros_like(target), target.new_zeros(len(target))
        sizes, order = self.support.sum(1).sort(descending=True)
        counts, first = sizes.tolist(), 0
        while first < len(counts) and counts[first]:
            size = counts[first]
            last = first + max(1, DIRECT_BATCH_SIZE // (size * max(size, self.problem.signal.shape[1])))
            samples = order[first:last]
            solution[samples], residual[samples] = self._direct(samples, size, target[samples])
            first = last
        return solution, residual

    def _direct(self, samples: Tensor, size: int, target: Tensor) -> tuple[Tensor, Tensor]:
        problem = self.problem
        chosen, index = self.support[samples].to(target.dtype).topk(size, dim=1)
        diagonal = torch.where(chosen > 0, problem.ridge_per_atom[index], problem.atom_energy)
        present, diagonal = for_linear_algebra(chosen), for_linear_algebra(diagonal)
        gram = self._own_grams(samples, index, present)
        gram.diagonal(dim1=1, dim2=2).add_(diagonal)
        right = for_linear_algebra(target.gather(1, index))[..., None]

        factor, failed = torch.linalg.cholesky_ex(gram)
        values = torch.cholesky_solve(right, factor)
        cutoff = torch.finfo(gram.dtype).eps ** 0.7
        pivots = factor.diagonal(dim1=1, dim2=2).square() / gram.diagonal(dim1=1, dim2=2)
        singular = (failed != 0) | ~(pivots.amin(1) > cutoff)
        if singular.any():
            values[singular] = (
                torch.linalg.pinv(gram[singular], rtol=cutoff, hermitian=True) @ right[singular]
            )
        residual = ((gram @ values - right).norm(dim=(1, 2)) / right.norm(dim=(1, 2))).nan_to_num(0.0)
        solution = torch.zeros_like(target).scatter_(1, index, moved_like(values[..., 0] * present, target))
        return solution, moved_like(residual, target)


def conjugate_residuals(
    problem: CodingProblem, support: Tensor, target: Tensor, rtol: Tensor | float, max_iter: int
) -> tuple[Tensor, Tensor, int]:
    """Like conjugate gradients, but the residual never grows, also on a singular system.

    Returns the solution, each sample's relative residual, and the number of steps.
    """
    inside, flat = support.to(target.dtype), problem.flatness
    scale = per_sample(
        (target * inside).flatten(1).abs().amax(1).clamp(min=torch.finfo(target.dtype).tiny), target
    )
    residual = target * inside / scale
    solution, direction, mapped = (torch.zeros_like(target) for _ in range(3))
    size = initial = _inner(residual, residual)
    energy, running, step = torch.ones_like(size), size > 0, 0
    for step in range(max_iter):
        product = problem.operator.analyze(problem.weighted(problem.operator.synthesize(residual))).mul_(
            inside
        )
        product = product.add_(problem.ridge * residual) if problem.l2 else product
        last_energy, energy = energy, _inner(residual, product)
        running = running & (size > rtol**2 * initial) & (energy > flat * size)
        if step % CHECK_EVERY == 0 and not running.any():
            break
        beta = per_sample(torch.where(running, energy / last_energy, 0.0), target)
        direction, mapped = direction.mul_(beta).add_(residual), mapped.mul_(beta).add_(product)
        alpha = per_sample(torch.where(running, energy / _inner(mapped, mapped), 0.0), target)
        solution.addcmul_(alpha, direction)
        residual.addcmul_(alpha, mapped, value=-1)
        size = _inner(residual, residual)
    return solution * scale, (size / initial).nan_to_num(0.0, math.inf).sqrt(), step


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return sum_per_sample(a * b)
