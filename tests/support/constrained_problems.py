"""Hard problems in three more forms: non-negative least squares, the simplex, and a λ for each sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sparse
import torch
from hard_problems import BASES, HardProblem, hard_atoms, hard_problem
from scipy.optimize import nnls

import torchadmm as ta


class LeastSquaresProblem(HardProblem):
    @cached_property
    def optimum(self) -> float:
        """By Lawson and Hanson's method in SciPy, on atoms of unit length."""
        matrix, signal, _ = self.arrays
        lengths = np.linalg.norm(matrix, axis=0).clip(1e-300)
        return self.objective(nnls(matrix / lengths, signal, maxiter=100 * len(lengths))[0] / lengths)


def nnls_problem(seed: int) -> LeastSquaresProblem:
    hard = hard_problem(seed)
    options = hard.options | {"nonnegative": True, "l2": 0.0}
    return LeastSquaresProblem(hard.kind, hard.dictionary, hard.signal, torch.zeros(()), hard.mask, options)


class SimplexProblem(HardProblem):
    def objective(self, codes: Any) -> float:
        """Of the codes scaled to their total, which they must miss by rounding alone."""
        x, total = np.asarray(codes, np.float64), self.options["regularizer"].total
        if x.min() < 0 or abs(x.sum() / total - 1) > 1e-5:
            return np.inf
        return super().objective(x * total / x.sum())

    @cached_property
    def optimum(self) -> float:
        """By Clarabel, over the codes and the residual. The fixed total lets the atoms be centred."""
        (matrix, signal, _), total = self.arrays, self.options["regularizer"].total
        (n, m), mean = matrix.shape, matrix.mean(1)
        best, settings = self.objective(np.full(m, total / m)), clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-10, 1e-10
        for _ in range(2):  # Its tolerances are absolute, so the second run scales the objective to one.
            root = max(best, 1e-300) ** 0.5
            quadratic = sparse.diags(np.r_[np.full(m, self.options["l2"] * (total / root) ** 2), np.ones(n)])
            fit = sparse.csc_matrix((matrix - mean[:, None]) * total / root)
            rows = [[fit, sparse.identity(n)], [np.ones((1, m)), None], [-sparse.identity(m), None]]
            right = np.r_[(signal - total * mean) / root, 1.0, np.zeros(m)]
            cones = [clarabel.ZeroConeT(n + 1), clarabel.NonnegativeConeT(m)]
            given = quadratic.tocsc(), np.zeros(m + n), sparse.bmat(rows, "csc"), right, cones, settings
            x = np.nan_to_num(clarabel.DefaultSolver(*given).solve().x[:m]).clip(1e-300)
            best = min(best, self.objective(x * total / x.sum()))
        return best


def simplex_problem(seed: int) -> SimplexProblem:
    random = np.random.default_rng([1, seed])
    count, length = (round(10 ** random.uniform(0.5, high)) for high in (2.7, 2.1))
    kind, total = random.choice(BASES), 10 ** random.uniform(-2, 2)
    atoms = hard_atoms(random, kind, count, (length,)) * 10 ** random.uniform(-3, 3)
    clean = total * random.dirichlet(np.full(count, 10 ** random.uniform(-2, 0))) @ atoms
    noise = 10 ** random.uniform(-3, 0) * total * atoms.std() * random.standard_normal(length)
    seen = random.random(length) < random.choice([1, 1, 0.6])
    seen[0] = True
    l2 = float((random.random() < 0.3) * atoms.var() * 10 ** random.uniform(-3, 2))
    tensors = torch.from_numpy(atoms).float(), torch.from_numpy(clean + noise).float(), torch.zeros(())
    mask, options = (
        None if seen.all() else torch.from_numpy(seen),
        {"regularizer": ta.Simplex(total), "l2": l2},
    )
    return SimplexProblem(f"dense, {kind}", *tensors, mask, options)


@dataclass
class BatchProblem:
    """Samples that share a dictionary, each with a λ of its own for every atom."""

    kind: str
    samples: list[HardProblem]

    def solve(self, init: Any = None, **options: Any) -> ta.Solution:
        first = self.samples[0]
        kind = ta.BPDN if first.dictionary.ndim == 2 else ta.CBPDN
        layer = kind.from_dictionary(first.dictionary, 1.0, **first.options, **options)
        signal, lmbda = (
            torch.stack([getattr(s, name) for s in self.samples]) for name in ("signal", "lmbda")
        )
        return layer.solve(signal, lmbda, first.mask, init)

    def excess(self, codes: torch.Tensor) -> float:
        return max(sample.excess(own) for sample, own in zip(self.samples, codes, strict=True))


def batch_problem(seed: int) -> BatchProblem:
    """Some samples may use few of the atoms. One dictionary in five has thousands."""
    hard, random = hard_problem(seed), np.random.default_rng([2, seed])
    if seed % 5 == 0:
        atoms = torch.from_numpy(
            hard_atoms(random, "gaussian", int(random.integers(4200, 8000)), (64,))
        ).float()
        signal = torch.from_numpy(random.standard_normal(64)).float()
        hard = HardProblem("dense, many atoms", atoms, signal, torch.tensor(1.0), None, {})
    count, samples = len(hard.dictionary), []
    shape = (count,) + (1,) * (hard.dictionary.ndim - 2)
    for _ in range(3):
        share = 40 / count if count > 1000 else random.choice([1, 0.3])
        factors = np.where(random.random(count) < share, 10 ** random.uniform(-2, 1, count), np.inf)
        factors[random.integers(count)] = 1.0
        lmbda = (hard.lmbda * torch.from_numpy(factors).view(shape)).nan_to_num(np.inf, np.inf).float()
        samples.append(replace(hard, signal=hard.signal * 10 ** random.uniform(-1, 1), lmbda=lmbda))
    return BatchProblem(hard.kind, samples)
