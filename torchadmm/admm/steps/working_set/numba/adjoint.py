"""The unrolled gradient of CBPDN at the cost of the non-zeros: the adjoint of `signal_update`.

With a bar for a gradient, γ a mask's impulse height, and h the gradient of De:

    w̄ = αρq̄ + αγt̄              t̄ is the gradient of the impulses' t
    b̄ = (ρ + γ² + G)⁻¹ w̄        the signal's gradient gains b̄, and G's gains b̄ ⊗ (q/ρ − w)
    q̄ ← (1 − α)q̄ + Gb̄/ρ
    m = ρh − b̄;   h ← (1 − α)h + b̄/ρ;   m ← m − ρ₋h, where ρ₋ is the penalty of the step before
"""

import numpy as np
import torch
from torch import Tensor

from .....kernels.numba.simd import aligned_zeros
from .....kernels.numba.threads import new_queue, run_team
from .....linalg.numba.layout.tiling import Tiling
from .....linalg.numba.support_kernels import sum_windows
from .....model.coding_problem import CodingProblem
from .....model.operators import ConvOperator, mix
from .adjoint_kernel import CodeGradients, Factors, pull_back_codes
from .spectral import SpectralSolver
from .tape import Step, as_arrays

# The filters' gradient is summed in fixed shares, so that it does not depend on which thread took which.
SHARES_PER_THREAD = 4


class Adjoint:
    """Arrays have a row for every sample. Rows stay zero until the last step of their sample is reached."""

    def __init__(
        self, problem: CodingProblem, alpha: float, upstream: Tensor, steps: int, to_lmbda: bool
    ) -> None:
        assert isinstance(problem.operator, ConvOperator)
        self.problem, self.operator, self.alpha = problem, problem.operator, alpha
        self.tiling = tiling = Tiling(problem.dictionary.numpy(), problem.grid, None)
        batch, dtype, self.threads = len(upstream), tiling.dtype, torch.get_num_threads()
        self.spectral, self.gain = SpectralSolver(self.operator, tiling, batch), float(problem.impulse_gain)
        self.signal, self.q, self.h, self.m, self.fill = (tiling.new_planes(batch) for _ in range(5))
        self.missing = None if problem.observed is None else tiling.to_planes(~problem.observed.numpy())
        self.next_rho, self.gain_gradient = np.zeros(batch, dtype), 0.0
        self.ridge = problem.ridge_per_atom.numpy()
        self.pairs: list[tuple[np.ndarray, np.ndarray]] = []

        wanted = np.ascontiguousarray(upstream.flatten(2).numpy())
        decay = (1 - alpha) ** np.arange(steps + 2.0)
        decay[np.abs(decay) < 1e-20] = 0  # Subnormal numbers are slow.
        lmbda = np.zeros((batch * to_lmbda, *wanted.shape[1:]), dtype)
        self.codes = CodeGradients(
            wanted,
            np.zeros(wanted.shape, dtype),
            np.zeros(wanted.shape, np.int32),
            lmbda,
            decay.astype(dtype),
        )
        self.filters = aligned_zeros((SHARES_PER_THREAD * self.threads, *tiling.filters.chunks.shape), dtype)
        self.windows = tiling.new_windows(batch, tiling.n_tiles)
        self.scratches = tiling.new_windows(self.threads, 2)

    def run(self, tape: list[Step]) -> tuple[Tensor, Tensor, Tensor | None]:
        """The gradients of the signal, the dictionary and λ."""
        problem, tiling, tape = self.problem, self.tiling, as_arrays(tape)
        with np.errstate(all="ignore"):  # A loss scaler's overflow must pass through.
            for number in range(len(tape), 0, -1):
                step = tape[number - 1]
                self._through_codes(step, number)
                self._through_signals(step, tape[number - 2] if number > 1 else None)
            filters = torch.from_numpy(tiling.unpack(self.filters.sum(0))).reshape(problem.dictionary.shape)
        filters = filters + self._through_gram() + self.gain_gradient * problem.impulse_slope
        lmbda = torch.from_numpy(self.codes.lmbda).view(-1, *problem.codes_shape[1:])
        signal = torch.from_numpy(tiling.from_planes(self.signal))
        return signal, filters, lmbda.sum_to_size(problem.lmbda.shape) if len(lmbda) else None

    def _through_codes(self, step: Step, number: int) -> None:
        tiling, own, next_rho = self.tiling, step.samples, self.next_rho[step.samples]
        factors = Factors(
            next_rho - (1 - self.alpha) * step.rho, next_rho == 0, 1 / (step.rho[:, None] + self.ridge)
        )
        m = self.m[own] - _wide(step.rho) * self.h[own]
        team = self.threads if len(step.z) > 5000 else 1
        shared = (
            step,
            number,
            m,
            factors,
            self.codes,
            tiling.tiles,
            tiling.filters,
            self.windows,
            new_queue(len(self.filters), team),
        )
        run_team(lambda member: pull_back_codes(*shared, member, *self.scratches[member], self.filters), team)
        sum_windows(self.windows, tiling.tiles, m, 0, len(own))
        self.q[own] += m
        self.next_rho[own] = step.rho

    def _through_signals(self, step: Step, before: Step | None) -> None:
        own, rho, alpha, gain = step.samples, _wide(step.rho), self.alpha, self.gain
        rows = (
            own
            if before is None
            else np.argsort(before.samples)[np.searchsorted(np.sort(before.samples), own)]
        )
        last_q = 0 if before is None else before.q[rows]
        w = (step.q - (1 - alpha) * last_q) / (alpha * rho)
        q_bar, h = self.q[own], self.h[own]
        w_bar = alpha * rho * q_bar
        if self.missing is not None:
            missing = self.missing[own]
            # `fill` is t where the signal is missing, and ρt where it is observed.
            t_bar = self.fill[own] * (missing + rho * (1 - missing))
            w_bar += alpha * gain * t_bar
        b_bar = self.spectral.solve(w_bar, step.rho + gain**2)

        self.signal[own] += b_bar
        self.pairs.append((last_q / rho - w, b_bar))
        self.q[own] = (1 - alpha) * q_bar + (w_bar - (rho + gain**2) * b_bar) / rho
        self.m[own], self.h[own] = rho * h - b_bar, (1 - alpha) * h + b_bar / rho
        if self.missing is not None:
            to_target = missing - (1 - missing) / rho
            last_fill = 0 if before is None else before.fill[rows]
            self.gain_gradient += float(
                np.sum((alpha * t_bar - 2 * gain * b_bar) * w - b_bar * last_fill * to_target)
            )
            self.fill[own] = t_bar * (missing + (1 - alpha) * (1 - missing) / rho) - gain * b_bar * to_target

    def _through_gram(self) -> Tensor:
        """The gradient of Σ⟨Dᵀv, Dᵀb̄⟩ over the pairs, from their cross-spectrum."""
        operator, channels = self.operator, self.tiling.channels
        cross = operator.spectra.new_zeros(channels, *operator.spectra.shape[1:])
        while self.pairs:
            v, b_bar = (
                operator.fft(torch.from_numpy(self.tiling.from_planes(part))) for part in self.pairs.pop()
            )
            for channel in range(channels):
                cross[channel] += (v[:, channel, None].conj() * b_bar).sum(0)
        lags = operator.ifft(mix(operator.spectra, cross + cross.transpose(0, 1).conj()))
        return lags[tuple(map(slice, operator.dictionary.shape))]


def _wide(values: np.ndarray) -> np.ndarray:
    return values[:, None, None, None, None]
