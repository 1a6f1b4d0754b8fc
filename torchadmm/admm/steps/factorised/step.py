"""The factorised step in tensor operations, for any terms. `blocks.py` has its equations.

The problem is split into the codes x, the residual γe and the background βb, under `Dx + γe + βb = s`.
The shift of G = DDᵀ is then γ² + β². Plain squared loss needs no block, and puts ρ in the place of γ².
The lasso's mask is a block of impulse atoms, whose codes are free where a value is missing.

The lasso's prox is a clamp, unless autograd must follow it with a tensor for λ.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from ....core.devices import holds_values, is_on_host
from ....core.memo import Memo
from ....core.per_sample import per_sample
from ....model.background import first_background, smooth
from ....model.coding_problem import CodingProblem
from ....model.gap import Snapshot
from ....model.operators import ImpulseOperator
from ....model.periodic import PeriodicForm
from ....model.settings import Settings
from ....model.slices import keep_freed_blocks
from ....model.state import State
from ....model.terms import LASSO
from ....model.units import scale_of, units_for
from ...interface import Norms
from ..protocol import rows_of
from ..pure import PureCarry, PureStep, scaled_shrink
from .blocks import Block, BlockIterate, Pair, clamp_dual, iterate_blocks
from .channels_last import ColumnOperator, channels_last
from .compiling import compiled_iteration
from .eigenbasis import gram_product, in_eigenbasis, project, restore


class FactorisedStep(PureStep[BlockIterate]):
    """ADMM with an exact x-update. The codes' block is first, and a background's block is last."""

    def __init__(
        self, problem: CodingProblem, settings: Settings, replayed: "FactorisedStep | None" = None
    ) -> None:
        """Make the step. For autograd, `replayed` is the same step outside its graph."""
        keep_freed_blocks()
        self.follow(problem, settings, replayed.units if replayed else units_for(problem, settings))
        self.replayed = replayed
        self.scale = scale_of(problem, self.units)
        self.form = PeriodicForm.of(problem)
        self.clamps = self.units is None and replayed is None
        signal = problem.signal
        self.compiles = (
            settings.solver.compile and self.clamps and holds_values(signal) and not signal.is_meta
        )
        if self.units is not None and replayed is None:
            problem = replace(problem, memo=problem.memo or Memo())  # Parts of the batch share one operator.
        self._set_problem(problem)

        # Signal blocks and direct convolutions need w itself.
        self.in_eigenbasis = self.clamps and not self.signal_blocks and not self.operator.direct
        self.products: Any = self.operator
        if self.in_eigenbasis:
            self.products = in_eigenbasis(self.operator)
        elif self.operator.direct and len(problem.grid) == 2:
            self.products = ColumnOperator(self.operator)
        self.signal = self._projected(self.periodic.signal)
        if self.compiles:  # A graph cannot fill the operator's caches.
            self.products.synthesize(self.products.analyze(self.signal[:1]))
        self.gram = gram_product(self.operator) if replayed else None

    def _set_problem(self, problem: CodingProblem) -> None:
        """Find the periodic problem of scaled atoms, and the blocks that are shaped like its signal."""
        self.problem = problem
        self.periodic = problem
        self.prepared: tuple[Tensor, list[Block], Callable[[Tensor], Tensor]] | None = None
        self.signal_blocks = []
        self.has_residual = False
        if self.units is not None:
            atoms = problem.dictionary if self.scale is None else problem.scaled(self.scale)
            plain = replace(problem, dictionary=atoms, terms=LASSO, weights=None)
            self.periodic = plain if self.form is None else self.form.problem(plain)
            is_weighted = problem.weights is not None or self.periodic.observed is not None
            self.has_residual = is_weighted or not problem.terms.is_squared
            if self.has_residual:
                prox = partial(problem.fit, is_rough=self.is_rough)
                self._add_block(self.units.gain, partial(_fit, prox, self.form, self.periodic.observed))
            if problem.terms.background:
                self._add_block(self.units.background_gain, partial(_smooth, problem, self.form))
        elif problem.observed is not None:
            self.signal_blocks = [
                Block(ImpulseOperator(problem.impulse_gain), lambda t, _: problem.masked(t))
            ]
        self.operator = self.periodic.operator

    def _add_block(self, gain: Tensor, prox: Callable[[Tensor, Tensor], Tensor]) -> None:
        def dual(t: Tensor, rho: Tensor) -> Tensor:
            step = gain / rho
            return t.addcdiv(prox(step * t, step * gain), step, value=-1)

        self.signal_blocks.append(Block(ImpulseOperator(gain), dual))

    def select(self, positions: Tensor) -> Self:
        part = copy.copy(self)
        part.units = self.units and self.units.select(positions)
        part._set_problem(self.problem.select(positions))
        part.signal = self.signal[positions]
        return part

    def _projected(self, signal: Tensor) -> Tensor:
        return project(self.operator, signal) if self.in_eigenbasis else signal

    def _code_dual(self) -> Callable[[Tensor, Tensor], Tensor]:
        """The function that gives the codes' y."""
        problem = self.problem
        high: Any = problem.thresholds
        # On a CPU, a clamp is five times as fast between numbers. A graph would be made anew for each.
        is_number = high.numel() == 1 and is_on_host(high) and not self.compiles and not high.requires_grad
        if self.units is not None or not (self.clamps or is_number):
            return partial(_shrink_dual, problem, self.form, self.scale, problem.finite_lmbda)
        high = high.item() if is_number else high
        l2 = problem.per_atom(problem.ridge_per_atom) if problem.l2 else None
        return partial(clamp_dual, None if problem.nonnegative else -high, high, l2)

    def initial(self, init: State | None) -> BlockIterate:
        problem = self.problem
        rho = (
            problem.atom_energy.detach().repeat(len(self.signal))
            if self.units is None
            else self.units.rho.flatten()
        )
        z, y, q, signals = self.first_values(init)
        if isinstance(self.products, ColumnOperator):
            z, y = map(channels_last, (z, y))
        return BlockIterate(self._projected(q), [Pair.of(*pair, rho) for pair in ((z, y), *signals)], rho)

    def first_values(self, init: State | None) -> tuple[Tensor, Tensor, Tensor, list[tuple[Tensor, Tensor]]]:
        """The codes' z and y, the multiplier, and each signal block's z and y."""
        problem = self.problem
        signal = self.periodic.signal
        if self.units is None and init is not None:
            z, y, fill = init.blocks(problem)
            impulses = [(fill - problem.masked(fill), problem.masked(fill)) for _ in self.signal_blocks]
            return z, y, init.multiplier, impulses
        background = first_background(problem) if init is None or init.background is None else init.background
        if init is None:
            q = torch.zeros_like(signal)
            z = y = signal.new_zeros(self.periodic.codes_shape)
            residual = _placed(self.form, (problem.signal - background) * (problem.value_weights == 0))
        else:
            q = _placed(self.form, init.multiplier)
            z = init.codes if self.scale is None else init.codes / self.scale
            z = z if self.form is None else self.form.placed(z)
            y = self.operator.analyze(q)
            residual = signal - self.operator.synthesize(z) - _placed(self.form, background)
        values = [residual, _placed(self.form, background)] if problem.terms.background else [residual]
        gains = [block.operator.gain for block in self.signal_blocks]
        pairs = zip(gains, values[len(values) - len(gains) :], strict=True)
        return z, y, q, [(value / gain, gain * q) for gain, value in pairs]

    def at_penalty(self, iterate: BlockIterate, rho: Tensor) -> BlockIterate:
        return iterate.at_penalty(rho)

    def shift(self, rho: Tensor) -> Tensor:
        """What the x-update adds to G, for each sample. `rho` broadcasts against the signal."""
        gains = (block.operator.gain**2 for block in self.signal_blocks)
        return sum(gains, 0 * rho if self.has_residual else rho).flatten()

    def _solver(self, rho: Tensor) -> Callable[[Tensor], Tensor]:
        """The x-update, as a function from the blocks' total fit to w."""
        target = rho * self.signal
        shift = self.shift(rho)
        operator = (self.replayed or self).operator
        eigenvalues = operator.eigensystem[0]  # Found here, outside any compiled graph.
        if self.in_eigenbasis:
            gains = (rho + eigenvalues).reciprocal_()
            return partial(torch.addcmul, target.mul_(gains), gains, value=-1)
        return partial(_solve, operator, self.gram, target, shift)

    def once(
        self, iterate: BlockIterate, rho: Tensor, alpha: float, measures: bool
    ) -> tuple[BlockIterate, Norms | None]:
        if self.prepared is None or self.prepared[0] is not rho:
            blocks = [Block(self.products, self._code_dual()), *self.signal_blocks]
            self.prepared = rho, blocks, self._solver(rho)
        _, blocks, solve = self.prepared
        run = compiled_iteration() if self.compiles else iterate_blocks
        w, tables = run(blocks, iterate.pairs, solve, rho, alpha, measures)
        return iterate._replace(multiplier=iterate.multiplier.lerp(w, alpha)), self.norms(
            tables, iterate.rho
        ) if measures else None

    def norms(self, measured: list[Tensor], rho: Tensor) -> Norms:
        """The residuals' norms, from the blocks' tables."""
        table = measured[0] if len(measured) == 1 else torch.linalg.vector_norm(torch.stack(measured), dim=0)
        norms = Norms.of_scaled(table / rho, rho)
        # The paper's scale ‖x‖ is the lasso's. The other terms' penalties are tuned without it.
        return norms if self.units is None else norms._replace(ax=norms.primal)

    def given_codes(self, z: Tensor) -> Tensor:
        """From the periodic problem's codes to the given problem's."""
        z = z if self.form is None else self.form.visible(z)
        return z if self.scale is None else z * self.scale

    def given_signal(self, signal: Tensor) -> Tensor:
        return _given(self.form, signal)

    def background(self, iterate: BlockIterate) -> Tensor | None:
        if not self.problem.terms.background:
            return None
        return self.given_signal(self.signal_blocks[-1].operator.gain * iterate.z(-1))

    def read(self, iterate: BlockIterate) -> State:
        q = restore(self.operator, iterate.multiplier) if self.in_eigenbasis else iterate.multiplier
        return State(self.given_codes(iterate.z(0)), self.given_signal(q), self.background(iterate))

    def codes(self, carry: PureCarry) -> Tensor:
        return self.given_codes(carry.iterate.z(0)).contiguous()

    def dual(self, carry: PureCarry) -> Tensor:
        y = carry.iterate.pairs[0].y
        y = y if self.form is None else self.form.visible(y)
        return y if self.scale is None else y / self.scale

    def state(self, carry: PureCarry) -> State:
        return self._resumable(self.problem, carry) if self.units is None else self.read(carry.iterate)

    def _resumable(self, problem: CodingProblem, carry: PureCarry) -> State:
        """The lasso's state, from which any back end goes on with the same iterates."""
        iterate = carry.iterate
        fill = None if problem.observed is None else iterate.z(-1) + iterate.pairs[-1].y
        return State.from_dual(problem, self.codes(carry), self.dual(carry), fill, iterate.rho.clone())

    def snapshot(self, carry: PureCarry, positions: Tensor) -> Snapshot:
        """The lasso's multiplier is the one that its kernels take, so that all back ends are judged alike."""
        if self.units is not None:
            return super().snapshot(carry, positions)
        part = self.problem.select(positions)
        carry = rows_of(carry, positions)
        return Snapshot.of(part, self.read(carry.iterate) if part.grid else self._resumable(part, carry))


def _solve(
    operator: Any, gram: Callable[[Tensor], Tensor] | None, target: Tensor, shift: Tensor, fit: Tensor
) -> Tensor:
    """(shift + G)⁻¹(target − fit). With a `gram` that multiplies by G, autograd can follow it."""
    rest = target - fit
    if gram is None:
        return operator.solve(rest, shift)
    fixed_shift = shift.detach()
    w = operator.solve(rest.detach(), fixed_shift)
    # This correction adds nothing, and has the solve's derivative.
    return w + operator.solve(rest - per_sample(shift, w) * w - gram(w), fixed_shift)


def _shrink_dual(
    problem: CodingProblem,
    form: PeriodicForm | None,
    scale: Tensor | None,
    lmbda: Tensor,
    t: Tensor,
    rho: Tensor,
) -> Tensor:
    """The codes' y under any regulariser. Codes in the periodic form's margin are held at zero."""
    step = 1 / rho
    z = scaled_shrink(problem, (t if form is None else form.visible(t)) * step, step, scale, lmbda)
    return t.addcmul(z if form is None else form.placed(z), rho, value=-1)


def _fit(
    prox: Callable[..., Tensor], form: PeriodicForm | None, observed: Tensor | None, v: Tensor, step: Tensor
) -> Tensor:
    """The loss's prox in the periodic form, whose margin is free."""
    fitted = _placed(form, prox(_given(form, v), step))
    return fitted if observed is None else torch.where(observed, fitted, v)


def _smooth(problem: CodingProblem, form: PeriodicForm | None, v: Tensor, step: Tensor) -> Tensor:
    """The background's prox in the periodic form."""
    return _placed(form, smooth(problem, _given(form, v), step))


def _given(form: PeriodicForm | None, signal: Tensor) -> Tensor:
    return signal if form is None else form.given_signal(signal)


def _placed(form: PeriodicForm | None, signal: Tensor) -> Tensor:
    return signal if form is None else form.signal(signal)
