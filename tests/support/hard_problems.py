"""Seeded lasso problems that are hard but ordinary, and an independent judge of their optimum."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sparse
import torch
import torch.nn.functional as F
from numpy.random import Generator

import torchadmm as ta

BASES = ("gaussian", "offset", "near-duplicates", "polynomial", "exponential", "bumps")
FILTERS = ("gaussian", "offset", "near-duplicates", "blur")


@dataclass
class HardProblem:
    kind: str
    dictionary: torch.Tensor
    signal: torch.Tensor
    """One sample, in float32 like the rest."""
    lmbda: torch.Tensor
    mask: torch.Tensor | None
    options: dict[str, Any] = field(default_factory=dict)

    def solve(self, init: Any = None, **options: Any) -> ta.Solution:
        kind = ta.BPDN if self.dictionary.ndim == 2 else ta.CBPDN
        layer = kind.from_dictionary(self.dictionary, self.lmbda, **self.options, **options)
        return layer.solve(self.signal, mask=self.mask, init=init)

    @cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The observed rows of D and of the signal, and each code's λ, in float64."""
        matrix = as_matrix(self.dictionary, self.signal.shape, self.options)
        seen = slice(None) if self.mask is None else self.mask.flatten().numpy()
        per_atom = self.lmbda.double().flatten().expand(len(self.dictionary)).numpy()
        return (
            matrix[seen],
            self.signal.double().flatten().numpy()[seen],
            per_atom.repeat(matrix.shape[1] // len(per_atom)),
        )

    def objective(self, codes: Any) -> float:
        (matrix, signal, lmbda), x = self.arrays, np.asarray(codes, np.float64).ravel()
        if self.options.get("nonnegative") and x.min() < 0:
            return np.inf
        penalty = lmbda[x != 0] @ np.abs(x[x != 0]) + self.options.get("l2", 0) / 2 * x @ x
        return float(np.square(matrix @ x - signal).sum() / 2 + penalty)

    def excess(self, codes: Any) -> float:
        """Without λ a fit may be perfect, so the optimum counts as at least 1e-6 of no codes' loss."""
        least = 0.0 if self.lmbda.nan_to_num(posinf=0).any() else 1e-6 * np.square(self.arrays[1]).sum() / 2
        return (self.objective(codes) - self.optimum) / max(self.optimum, least)

    @cached_property
    def optimum(self) -> float:
        """The best of Clarabel's interior point in float64, and of least squares on its support."""
        matrix, signal, lmbda = self.arrays
        lengths, size = np.linalg.norm(matrix, axis=0), np.linalg.norm(signal)
        live = (lengths > 0) & (lmbda < lengths * size)
        if not live.any():
            return self.objective(np.zeros(len(lmbda)))
        l2, unit = self.options.get("l2", 0), np.hypot(lengths[live], self.options.get("l2", 0) ** 0.5)
        scaled = (matrix[:, live] / unit, signal / size, lmbda[live] / unit / size, l2 / unit**2)

        def value(x: np.ndarray) -> float:
            codes = np.zeros(len(lmbda))
            codes[live] = x * size / unit
            return self.objective(codes)

        best = value(np.zeros(live.sum()))
        for _ in range(2):  # Its tolerances are absolute, so the second run scales the objective to one.
            x = _interior_point(*scaled, self.options.get("nonnegative", False), max(best / size**2, 1e-14))
            polished = (_on_support(*scaled, x, cut * np.abs(x).max()) for cut in (1e-4, 1e-8))
            best = min(best, value(x), *map(value, polished))
        return best


def _interior_point(
    matrix: np.ndarray, signal: np.ndarray, lmbda: np.ndarray, l2: np.ndarray, nonnegative: bool, level: float
) -> np.ndarray:
    """Over x, a bound t on |x|, and the residual."""
    (n, m), eye, root = matrix.shape, sparse.identity(matrix.shape[1]), level**0.5
    quadratic = sparse.diags(np.concatenate([l2 / level, np.zeros(m), np.ones(n)])).tocsc()
    linear = np.concatenate([np.zeros(m), np.maximum(lmbda / level, 1e-12), np.zeros(n)])
    rows = [[sparse.csc_matrix(matrix), None, root * sparse.identity(n)], [eye, -eye, None]]
    rows.append([-eye, None if nonnegative else -eye, None])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-9, 1e-9, 1e-12
    cones = [clarabel.ZeroConeT(n), clarabel.NonnegativeConeT(2 * m)]
    right = np.concatenate([signal, np.zeros(2 * m)])
    solver = clarabel.DefaultSolver(quadratic, linear, sparse.bmat(rows, "csc"), right, cones, settings)
    x = np.nan_to_num(np.array(solver.solve().x[:m]))
    return x.clip(0) if nonnegative else x


def _on_support(
    matrix: np.ndarray, signal: np.ndarray, lmbda: np.ndarray, l2: np.ndarray, x: np.ndarray, cut: float
) -> np.ndarray:
    support, result = np.abs(x) > cut, np.zeros_like(x)
    inverse = np.linalg.pinv(np.vstack([matrix[:, support], np.diag(l2[support] ** 0.5)]))
    target = np.concatenate([signal, np.zeros(support.sum())])
    result[support] = inverse @ (target - inverse.T @ (lmbda * np.sign(x))[support])
    return result


def as_matrix(dictionary: torch.Tensor, shape: torch.Size, options: dict[str, Any]) -> np.ndarray:
    """D, with a column for each code, from PyTorch's own convolutions."""
    if dictionary.ndim == 2:
        return dictionary.double().T.numpy()
    basis = torch.eye(shape.numel(), dtype=torch.float64).view(-1, *shape)
    sides = [side for k in reversed(dictionary.shape[2:]) for side in ((k - 1) // 2, k // 2)]
    padded = F.pad(basis, sides, "constant" if options["padding_mode"] == "zeros" else "circular")
    convolve = F.conv1d if dictionary.ndim == 3 else F.conv2d
    return convolve(padded, dictionary.double(), stride=options["stride"]).flatten(1).numpy()


def hard_atoms(random: Generator, kind: str, count: int, size: tuple[int, ...]) -> np.ndarray:
    atoms, time = random.standard_normal((count, *size)), np.linspace(0, 1, size[-1])
    if kind == "offset":
        return atoms + 10 ** random.uniform(0, 3)
    if kind == "near-duplicates":
        return atoms[random.integers(max(1, count // 3), size=count)] + 10 ** random.uniform(-7, -1) * atoms
    if kind == "polynomial":
        return (time * random.choice([1, 2, 10]) - random.choice([0, 1])) ** (
            np.arange(count)[:, None] % 9
        ) * (np.cos(np.arange(count)[:, None] // 9 * np.pi * time))
    if kind == "exponential":
        return np.exp(-np.geomspace(0.1, 50, count)[:, None] * time)
    if kind == "bumps":
        return np.exp(-np.square((time - np.linspace(0, 1, count)[:, None]) / random.uniform(0.02, 0.3)))
    if kind == "blur":
        squared = sum(np.square(axis - axis.mean()) for axis in np.indices(size[1:]))
        widths = random.uniform(0.1, 0.4, (count, size[0], *[1] * (len(size) - 1))) * size[-1]
        return np.exp(-squared / (2 * widths**2))
    return atoms


def hard_problem(seed: int) -> HardProblem:
    """Seven in ten are dense, tall or wide. The others are convolutional, in one or two dimensions."""
    random, options = np.random.default_rng(seed), {}
    if seed % 10 < 7:
        count, length = (round(10 ** random.uniform(0.5, 2.1)) for _ in range(2))
        kind, shape = random.choice(BASES), (length,)
        atoms, name = hard_atoms(random, kind, count, shape), f"dense, {kind}"
    else:
        ndim, channels, count = random.integers(1, 3), random.choice([1, 1, 2]), random.integers(1, 6)
        kernel = tuple(random.integers(2, (0, 16, 6)[ndim], ndim))
        kind, shape = (
            random.choice(FILTERS),
            (channels, *random.integers(*((), (20, 100), (6, 12))[ndim], ndim)),
        )
        atoms, name = hard_atoms(random, kind, count, (channels, *kernel)), f"convolutional, {kind}"
        options = {
            "padding_mode": str(random.choice(["circular", "zeros"])),
            "stride": int(random.choice([1, 1, 2])),
        }
    per_atom = (count,) + (1,) * (atoms.ndim - 1)
    atoms = atoms * 10 ** (random.choice([0, 0, 1, 6]) * random.uniform(-1, 1, per_atom))
    dictionary = torch.from_numpy(atoms).float()

    matrix = as_matrix(dictionary, torch.Size(shape), options)
    lengths = np.linalg.norm(matrix, axis=0).clip(1e-30)
    codes = random.standard_normal(len(lengths)) * (random.random(len(lengths)) < random.uniform(0.02, 0.4))
    signal = matrix @ (codes / lengths) + 10 ** random.uniform(-3, 0) * random.standard_normal(len(matrix))
    signal = (signal + random.choice([0, 0, 1]) * 10 ** random.uniform(0, 3)) * 10 ** random.uniform(-3, 3)
    seen = random.random(len(signal)) < random.choice([1, 1, 0.7, 0.25])
    seen[random.integers(len(seen), size=2)] = True

    # λ is one number, or follows the atoms' lengths, or is uneven with some atoms free or switched off.
    style, norms = random.integers(4), np.linalg.norm(atoms.reshape(count, -1), axis=1)
    weights = np.ones(count) if style < 2 else norms * 10 ** (random.uniform(-1, 1, count) * (style - 2))
    pulls = np.abs(matrix[seen].T @ signal[seen]).reshape(count, -1).max(1)
    weights = weights * (pulls / weights).max() * 10 ** random.uniform(-8, -0.1)
    if style == 3 and count > 2:
        weights[1] = random.choice([np.inf, 1e6 * weights[1]])
        weights[0] *= not (atoms.ndim == 2 and seen.sum() > 4)
    options["nonnegative"] = bool(random.random() < 0.2)
    options["l2"] = float((random.random() < 0.15) * np.median(norms) ** 2 * 10 ** random.uniform(-6, 0))
    lmbda = torch.tensor(weights[0] if style < 2 else weights.reshape(per_atom[:-1])).float()
    mask = None if seen.all() else torch.from_numpy(seen).view(*shape)
    return HardProblem(name, dictionary, torch.from_numpy(signal).float().view(*shape), lmbda, mask, options)
