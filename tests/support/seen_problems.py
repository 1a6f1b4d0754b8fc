"""Seeded problems whose loss sees the signal: likelihoods, and measurements through an operator."""

import math
from dataclasses import replace

import numpy as np
import torch
from term_problems import MatrixMeasurement, TermProblem, term_problem

import torchadmm as ta


def _without_loss(seed: int) -> tuple[TermProblem, np.random.Generator, torch.Generator]:
    """A problem of `term_problems`, under squared loss and ℓ1, with no weights."""
    given = term_problem(seed)
    kept = {
        name: given.options[name]
        for name in ("stride", "padding_mode", "nonnegative")
        if name in given.options
    }
    options = kept | {"loss": ta.SquaredLoss(), "regularizer": ta.L1()}
    problem = replace(given, weights=None, options=options)
    return problem, np.random.default_rng([seed, 1]), torch.Generator().manual_seed(seed)


def _with_price(
    problem: TermProblem, largest: float, code: float, random: np.random.Generator
) -> TermProblem:
    """Choose λ below the `largest`, and a regulariser for codes of about this size."""
    atoms = len(problem.dictionary)
    regularizers = [ta.L1(), ta.L1(), ta.GroupL1(2)]
    if not problem.dictionary.is_complex():
        regularizers += [
            ta.Box(-code, 2 * code),
            ta.Box(0.01 * code, code * (1 + torch.arange(atoms) / atoms)),
        ]
    problem.options["regularizer"] = regularizers[random.integers(len(regularizers))]
    problem.options["l2"] = (random.random() < 0.2) * 0.1 * largest / code
    return replace(problem, lmbda=largest * 10 ** random.uniform(-2, -0.2))


def likelihood_problem(seed: int) -> TermProblem:
    problem, random, generator = _without_loss(seed)
    atoms, noise, options = problem.dictionary.real.contiguous(), problem.signal.real, problem.options
    length, size = atoms.flatten(1).norm(dim=1).mean().item(), noise.std().item()
    has_background = atoms.ndim > 2 and random.random() < 0.5
    if seed % 3 == 0:  # From mostly empty to thousands.
        rate = 10 ** random.uniform(-0.7, 3.5)
        signal = torch.poisson(rate * (0.2 + (noise / size).abs()), generator)
        signal.view(-1)[0] += 1
        loss, fit, slope, curvature = ta.PoissonLoss(), rate, min(1.0, 3 / math.sqrt(rate)), 1 / rate
        # Without a background, some fit must be positive everywhere.
        has_background |= options.get("stride", 1) > 1
        atoms = atoms if has_background else atoms.abs()
    elif seed % 3 == 1:  # From even to lopsided.
        signal = torch.bernoulli((2 * noise / size - random.uniform(0, 3)).sigmoid(), generator=generator)
        signal.flatten(1 if atoms.ndim > 2 else 0)[..., :2] = torch.tensor([0.0, 1.0])
        loss, fit, slope, curvature = ta.LogisticLoss(), 2.0, 1.0, 0.2
    else:
        signal = noise + has_background * 10 * size
        loss, fit, slope, curvature = (
            ta.QuantileLoss(random.choice([0.05, 0.3, 0.5, 0.9])),
            size,
            1.0,
            1 / size,
        )
    weights = None
    if random.random() < 0.4:
        weights = torch.rand(signal.shape, generator=generator) * (
            torch.rand(signal.shape, generator=generator) < 0.8
        )
        weights.flatten(1 if atoms.ndim > 2 else 0)[..., :2] = 1.0
    options |= {"loss": loss} | (
        {"background": curvature * 10 ** random.uniform(0, 1.5)} if has_background else {}
    )
    problem = replace(problem, dictionary=atoms, signal=signal, weights=weights)
    return _with_price(problem, slope * length, fit / length, random)


def measured_problem(seed: int) -> TermProblem:
    problem, random, generator = _without_loss(seed)
    signal, options = problem.signal, problem.options
    values = signal.numel()
    rows = max(2, int(values * random.choice([0.3, 0.6, 1.5])))
    matrix = torch.randn(rows, values, generator=generator, dtype=signal.dtype) / math.sqrt(values)
    if seed % 3 == 1:  # A blur, whose singular values fall by orders of magnitude.
        places = torch.linspace(0, values - 1, rows)[:, None] - torch.arange(values)
        matrix = (-((places / random.uniform(0.7, 2.5)) ** 2) / 2).exp().to(signal.dtype)
    elif seed % 3 == 2:  # Missing samples.
        matrix = torch.eye(values, dtype=signal.dtype)[torch.randperm(values, generator=generator)[:rows]]
    gain = 10 ** random.uniform(-2, 2)
    operator = MatrixMeasurement(gain * matrix, signal.shape, bool(seed % 2))
    measured = operator.matrix @ signal.flatten()
    measured += 0.02 * measured.abs().mean() * torch.randn(measured.shape, generator=generator)
    weights = torch.rand(measured.shape, generator=generator) if random.random() < 0.2 else None
    if problem.dictionary.ndim > 2 and random.random() < 0.4:
        options["background"] = gain**2 * 10 ** random.uniform(0, 1.5)
    problem = replace(problem, signal=measured, weights=weights, operator=operator)
    layer = problem.layer(solver=ta.ADMM(on_failure="ignore"))
    largest = layer.lmbda_max(measured, weights=weights, operator=operator.as_operator()).item()
    code = (signal.abs().std() / problem.dictionary.flatten(1).norm(dim=1).mean()).item()
    return _with_price(problem, largest, code, random)
