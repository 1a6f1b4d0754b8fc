"""Seeded problems that mix the convex terms, and CVXPY as the judge of their optimum."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from hard_problems import as_matrix
from torch import Tensor

import torchadmm as ta


@dataclass
class MatrixMeasurement:
    """A dense operator on one flattened signal of this shape."""

    matrix: Tensor
    shape: torch.Size
    has_prox: bool

    def as_operator(self) -> ta.Operator:
        matrix = self.matrix
        precise = matrix.to(torch.promote_types(matrix.dtype, torch.float64))

        def prox(v, measured, step):
            system = torch.eye(matrix.shape[1]) + step.flatten() * (precise.mH @ precise)
            target = v.flatten() + step.flatten() * (precise.mH @ measured.to(precise.dtype))
            return torch.linalg.solve(system, target).view_as(v).to(v.dtype)

        return ta.Operator(
            lambda x: matrix @ x.flatten(),
            lambda y: (matrix.mH @ y).view(self.shape),
            prox if self.has_prox else None,
        )


@dataclass
class TermProblem:
    dictionary: Tensor
    signal: Tensor
    """One sample."""
    lmbda: float
    weights: Tensor | None
    options: dict[str, Any]
    operator: "MatrixMeasurement | None" = None
    """With one, `signal` holds the measurements."""

    def layer(self, **options: Any) -> ta.BPDN | ta.CBPDN:
        kind = ta.BPDN if self.dictionary.ndim == 2 else ta.CBPDN
        return kind.from_dictionary(self.dictionary, self.lmbda, **self.options, **options)

    def solve(self, init: Any = None, **options: Any) -> ta.Solution:
        operator = self.operator and self.operator.as_operator()
        return self.layer(**options).solve(self.signal, init=init, weights=self.weights, operator=operator)

    @property
    def _units(self) -> tuple[float, float]:
        """Of the variables for the codes and the background. Large counts would spoil the solver's cones."""
        if not isinstance(self.options.get("loss"), ta.PoissonLoss):
            return 1.0, 1.0
        return (self.signal.mean() / self.dictionary.abs().mean()).item(), self.signal.mean().item()

    @cached_property
    def _model(self) -> tuple[cp.Variable, cp.Variable, cp.Expression, list[tuple[cp.Expression, float]]]:
        """The codes, the background, the objective, and sizes with their bounds."""
        options, atoms, is_complex = self.options, self.dictionary, self.dictionary.is_complex()
        placing = {"padding_mode": "circular", "stride": 1} | options
        shape = self.signal.shape if self.operator is None else self.operator.shape
        matrix = as_matrix(atoms.real, shape, placing)
        if is_complex:
            matrix = matrix + 1j * as_matrix(atoms.imag, shape, placing)
        x, b = (cp.Variable(n, complex=is_complex) for n in matrix.shape[::-1])
        variables = x, b
        x, b = (unit * variable for unit, variable in zip(self._units, variables, strict=True))
        signal, fit = _numbers(self.signal), matrix @ x
        weights = np.ones(signal.size) if self.weights is None else self.weights.double().flatten().numpy()
        value, bounds = options.get("l2", 0) / 2 * cp.sum_squares(x), []

        if mu := options.get("background"):
            fit, places = fit + b, np.arange(b.size).reshape(shape)
            for axis in range(1, places.ndim):
                ahead = np.roll(places, -1, axis)
                if placing["padding_mode"] == "zeros":
                    ahead = np.maximum(ahead, places)
                value += mu / 2 * cp.sum_squares(b[ahead.ravel()] - b[places.ravel()])
        if self.operator is not None:
            fit = _numbers(self.operator.matrix).reshape(signal.size, -1) @ fit
        residual = fit - signal
        loss, lmbda = options.get("loss", ta.SquaredLoss()), self.lmbda
        if isinstance(loss, ta.NoiseBound):
            bounds.append((cp.norm(cp.multiply(np.sqrt(weights / weights.sum()), residual)), loss.sigma))
            lmbda = 1.0
        elif isinstance(loss, ta.HuberLoss):
            value += weights @ cp.huber(cp.abs(residual), loss.delta) / 2
        elif isinstance(loss, ta.AbsoluteLoss):
            value += weights @ cp.abs(residual)
        elif isinstance(loss, ta.QuantileLoss):
            value += weights @ cp.maximum(-loss.q * residual, (1 - loss.q) * residual)
        elif isinstance(loss, ta.LogisticLoss):
            value += weights @ (cp.logistic(fit) - cp.multiply(signal, fit))
        elif isinstance(loss, ta.PoissonLoss):
            counted, usual = np.flatnonzero(weights * signal), max(signal.mean(), 1e-30)
            value += weights @ residual
            if counted.size:
                value -= (weights * signal)[counted] @ cp.log(fit[counted] / signal[counted])
            bounds.append((1 - cp.min(fit[np.flatnonzero(weights)] / usual), 1.0))
        else:
            value += cp.sum_squares(cp.multiply(np.sqrt(weights), residual)) / 2

        regularizer = options.get("regularizer", ta.L1())
        if isinstance(regularizer, ta.L1Ball):
            bounds.append((cp.sum(cp.abs(x)), regularizer.radius))
        elif isinstance(regularizer, ta.GroupL1):
            members = np.arange(x.size).reshape(len(atoms) // regularizer.size, regularizer.size, -1)
            rows = cp.vstack([cp.abs(x[members[:, i].ravel()]) for i in range(regularizer.size)])
            value += lmbda * cp.sum(cp.norm(rows, axis=0))
        else:
            value += lmbda * cp.sum(cp.abs(x))
        return *variables, value, bounds

    @cached_property
    def optimum(self) -> float:
        """Infinite if no codes meet the bound."""
        x, _, value, bounds = self._model
        x = self._units[0] * x
        constraints = [size <= bound for size, bound in bounds]
        if isinstance(box := self.options.get("regularizer"), ta.Box):
            lower, upper = (np.repeat(end, x.size // np.size(end)) for end in (box.lower, box.upper))
            constraints += [x >= lower, x <= upper]
        constraints += [x >= 0] if self.options.get("nonnegative") else []
        problem = cp.Problem(cp.Minimize(value), constraints)
        try:
            return problem.solve(cp.CLARABEL, tol_gap_abs=1e-12)
        except cp.SolverError:
            return problem.solve(cp.SCS, eps=1e-8)

    def judge_zeros(self) -> float:
        """The objective of no codes and the best constant background."""
        x, b, value, _ = self._model
        x.value = np.zeros(x.size)
        b.value = np.full(b.size, _numbers(self.signal).mean() * ("background" in self.options))
        return float(value.value)

    def judge(self, solution: ta.Solution) -> tuple[float, float]:
        """The solution's objective, and the share by which it exceeds a bound."""
        x, b, value, bounds = self._model
        x.value = _numbers(solution.codes) / self._units[0]
        b.value = np.zeros(b.size) if solution.background is None else _numbers(solution.background)
        b.value = b.value / self._units[1]
        return float(value.value), max([0.0, *(size.value / bound - 1 for size, bound in bounds)])


def _numbers(values: Tensor) -> np.ndarray:
    return values.detach().to(torch.complex128 if values.is_complex() else torch.float64).flatten().numpy()


def term_problem(seed: int) -> TermProblem:
    random, generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    dtype = torch.complex64 if random.random() < 0.2 else torch.float32
    options: dict[str, Any] = {}
    ndim, count = int(random.integers(3)), 2 * int(random.integers(1, 4))
    if ndim:
        channels, stride = int(random.integers(1, 3)), int(random.choice([1, 1, 2]))
        shape, size = (count, channels, *[7 - 2 * ndim] * ndim), (channels, *([40], [7, 8])[ndim - 1])
        options |= {"stride": stride, "padding_mode": str(random.choice(["circular", "zeros"]))}
    else:
        shape, size = (10 * count, 30), (30,)
    units, length = (10 ** random.uniform(-2, 2) for _ in range(2))
    atoms = torch.randn(shape, generator=generator, dtype=dtype) / math.sqrt(math.prod(shape[1:]))
    spread = torch.randn(shape[0], *[1] * (ndim + 1), generator=generator) * random.choice([0, 0.7])
    atoms = atoms * length * spread.exp()
    signal = torch.randn(size, generator=generator, dtype=dtype)
    signal = units * signal * (1 + 5 * (torch.rand(size, generator=generator) < 0.05))

    weights = [None, torch.rand(size, generator=generator) * 10 ** random.uniform(-2, 2)][random.integers(2)]
    if random.random() < 0.25:
        weights = (torch.rand(size, generator=generator) < 0.7) * (1.0 if weights is None else weights)
    if ndim and random.random() < 0.4:
        options["background"] = 10 ** random.uniform(0, 1.5) * (
            1 if weights is None else weights.mean().item()
        )
        signal = signal + units * 10 ** random.uniform(0, 2)
    losses = (ta.SquaredLoss(), ta.AbsoluteLoss(), ta.HuberLoss(0.3 * units), ta.NoiseBound(0.7 * units))
    options["loss"] = loss = losses[random.integers(4)]
    if "background" in options and isinstance(loss, ta.AbsoluteLoss | ta.NoiseBound):
        options["background"] /= units * (1 if isinstance(loss, ta.AbsoluteLoss) else length)
    radius = units / length * math.prod(size) * random.uniform(0.05, 0.4)
    regularizers = (ta.L1(), ta.GroupL1(2), ta.L1Ball(radius))
    options["regularizer"] = regularizer = regularizers[random.integers(2 + loss.uses_lmbda)]
    options["nonnegative"] = bool(not dtype.is_complex and random.random() < 0.2)

    problem = TermProblem(atoms, signal, 1.0, weights, options)
    if loss.uses_lmbda and regularizer.uses_lmbda:
        largest = problem.layer().lmbda_max(signal, weights=weights).item()
        problem.lmbda = largest * 10 ** random.uniform(-2, -0.2)
        options["l2"] = (random.random() < 0.2) * problem.lmbda * length / units
    return problem
