"""The gradient of the solution for any terms, from the derivatives of their proxes.

With X = (x, r, b), AX = Dx + r + b and a step S for each block, the solution has X = prox(t), t = X + S·Aᵀq
and AX = s. Let J be the derivative of the prox, which is symmetric. For an upstream gradient g,

    J(1 − J)S⁻¹·y + JAᵀp = −Jg          AJy = 0

is a symmetric system, and the gradients are those of ⟨g − S⁻¹Jy + Aᵀp, prox(t)⟩ − ⟨A·Jy, q⟩ − ⟨p, s⟩.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.listed import ListedDictionary
from ..linalg.minres import Blocks, minimum_residual
from ..model.background import centred, smooth
from ..model.coding_problem import CodingProblem, Gradients
from ..model.curvature import code_lmbda, group_size
from ..model.outliers import capped
from ..model.settings import Settings
from ..model.solvers import Mode
from ..model.state import State
from ..model.units import choose_units, least_rho
from ..solve.backends import choose_backend
from .on_support import DEFAULT_RTOL, report_backward

Map = Callable[[Tensor], Tensor]


class CodesBlock(NamedTuple):
    """The products and the prox on the codes where J may not vanish."""

    take: Map
    dense: Map
    synthesize: Map
    analyze: Map
    shrink: Map


def _codes_block(problem: CodingProblem, t: Tensor, step: Tensor, backend: str) -> CodesBlock:
    """The block of the support, where the regulariser is known to act on it alone, or else of all codes."""
    size = group_size(problem)
    lmbda = problem.finite_lmbda
    if size is None:
        shrink = partial(problem.shrink, step=step, lmbda=lmbda)
        return CodesBlock(
            torch.clone, torch.clone, problem.operator.synthesize, problem.operator.analyze, shrink
        )
    listed = ListedDictionary.on_support(problem, problem.shrink(t, step, lmbda), size, backend)
    ridge_scale = None if problem.ridge_scale is None else listed.take(problem.ridge_scale)
    shrink = partial(
        replace(problem, ridge_scale=ridge_scale).shrink,
        step=torch.where(listed.present, listed.take(step), step.amin()),
        lmbda=listed.take(code_lmbda(problem, lmbda))[:, :: problem.terms.halves],
    )
    return CodesBlock(listed.take, listed.dense, listed.synthesize, listed.analyze, shrink)


def prox_gradients(
    problem: CodingProblem, settings: Settings, state: State, upstream: list[Tensor], dtype: torch.dtype
) -> Gradients:
    """The gradients, from the `upstream` of the codes and of any background. `dtype` is the user's."""
    z = state.codes
    q = state.multiplier
    operator = problem.operator
    b = torch.zeros_like(q) if state.background is None else state.background
    any_means = settings.mode is Mode.OBJECTIVE
    units = choose_units(centred(capped(problem) if any_means else problem)[0], stepwise=not any_means)
    rho = units.rho.clamp(min=least_rho(problem, units.scale))
    rtol = settings.backward_rtol or DEFAULT_RTOL[dtype]
    # In units in which every block has the step 1/ρ, and the constraint has about unit norm.
    sizes = (units.scale, units.gain, units.gain)
    steps = tuple(size.square() / rho for size in sizes)
    t = (z + steps[0] * operator.analyze(q), problem.residual(z, b) + steps[1] * q, b + steps[2] * q)
    block = _codes_block(problem, t[0], steps[0], choose_backend(problem, settings.solver)[0])
    scale = block.take(units.scale)

    def signal_prox(own: CodingProblem, residual: Tensor, background: Tensor) -> Blocks:
        return own.fit(residual, steps[1]), smooth(
            own, background, steps[2]
        ) if own.terms.background else 0 * background

    def prox(codes: Tensor, *signals: Tensor) -> Blocks:
        return block.shrink(codes), *signal_prox(problem, *signals)

    derivative = partial(torch.func.vjp(prox, block.take(t[0]), *t[1:])[1], create_graph=False)

    def apply(vector: Blocks) -> Blocks:
        moved = derivative(vector[:3])
        p = vector[3]
        correlations = scale * block.analyze(p / units.gain), p, p
        rest = tuple(
            y - jy + correlation for y, jy, correlation in zip(vector[:3], moved, correlations, strict=True)
        )
        return *derivative(rest), block.synthesize(scale * moved[0]) / units.gain + moved[1] + moved[2]

    g = (upstream[0], torch.zeros_like(b), upstream[1] if problem.terms.background else torch.zeros_like(b))
    right = derivative((-scale * block.take(g[0]), g[1], -units.gain * g[2]))
    solution, residual = minimum_residual(apply, (*right, g[1]), rtol, settings.backward_max_iter)
    report_backward(residual, residual > 10 * rtol, rtol, settings)
    moved = derivative(solution[:3])
    p = solution[3] / units.gain
    moved = (block.dense(moved[0]), *moved[1:])
    correlations = (operator.analyze(p), p, p)
    slopes = [
        part - jy / size + correlation
        for part, jy, size, correlation in zip(g, moved, sizes, correlations, strict=True)
    ]
    codes_move = moved[0] * sizes[0] / rho

    def value(inputs: Blocks) -> Tensor:
        own = problem.with_inputs(*inputs)
        total = (
            p * (own.operator.synthesize(z) - own.signal) - q * own.operator.synthesize(codes_move)
        ).sum()
        moved = own.shrink(t[0], steps[0], own.finite_lmbda), *signal_prox(own, *t[1:])
        return total + sum((slope * x).sum() for slope, x in zip(slopes, moved, strict=True))

    return torch.func.grad(value)(problem.inputs())
