"""CBPDN's iteration on the kernels. Both forms transform by `torch.fft`."""

import math

import torch
from torch import Tensor

from .....kernels.triton import window_sizes
from .....model.coding_problem import CodingProblem
from .....model.gap import Snapshot
from .....model.settings import Settings
from .....model.state import State
from ....interface import planned_batch
from ..eigenbasis import SpectralOperator, project, restore
from .code_kernels import SUMS, TILE_ATOMS, TILE_TAPS, update_tiles
from .signal_kernels import update_channels, update_signal
from .step import Codes, KernelCarry, KernelStep, Penalties, code_start, impulse_start, shrunk


class _Convolution(KernelStep):
    """What both steps share. `s`, `dt` and `q` are spectra in the eigenbasis."""

    def start(self, init: State | None) -> KernelCarry:
        problem = self.problem
        signal = problem.signal
        self.operator = problem.operator
        self.s = _as_reals(project(self.operator, signal))
        self.eigenvalues = self.operator.eigensystem[0].contiguous()
        z, u, fill = code_start(problem, init)
        self.atoms = Codes(z, u, problem.thresholds, problem.ridge_per_atom, problem.nonnegative * u.shape[1])
        self.impulses = None
        if problem.observed is not None:
            self.eigenvalues = self.eigenvalues + problem.impulse_gain**2
            self.impulses = Codes(*impulse_start(problem, fill), signal.new_zeros(signal.shape[1]), 0)
        if init is None:
            dz, self.dt, self.q = self.s.new_zeros(3, *self.s.shape)
        else:
            dz = self._resume(init)
        self._allocate(len(signal))
        return self._first_carry(dz)

    def _resume(self, init: State) -> Tensor:
        fit = self.operator.synthesize(self.atoms.warm)
        du = self.operator.synthesize(self.atoms.t)
        if self.impulses is not None and self.impulses.warm is not None:
            fit += self.problem.impulse_gain * self.impulses.warm
            du += self.problem.impulse_gain * self.impulses.t
        self.dt, self.q = (_as_reals(project(self.operator, v)) for v in (fit + du, init.multiplier))
        return self._as_dz(fit)

    def _as_dz(self, fit: Tensor) -> Tensor:
        raise NotImplementedError

    def _allocate(self, slots: int) -> None:
        self.w = self.s.new_zeros(slots, *self.s.shape[1:])

    def _update_signal(
        self, penalties: Penalties, dz: Tensor, w_scale: float, fit: Tensor, fit_size: int
    ) -> None:
        arrays = (self.s, self.dt, self.q, dz, self.w, self.eigenvalues)
        size = self.s[0].numel()
        update_signal.launch(
            size, len(penalties.running), *arrays, *penalties, w_scale, fit, fit_size, size, 2
        )

    def _update_impulses(self, penalties: Penalties, measures: int, w: Tensor, fit: Tensor) -> Tensor:
        assert self.impulses is not None
        return self.impulses.update(penalties, measures, w, fit, self.problem.impulse_gain)

    def select(self, positions: Tensor) -> "_Convolution":
        self._allocate(planned_batch(len(positions), len(self.s)))
        return self

    def _iterates(self, samples: Tensor | slice) -> tuple[Tensor, Tensor | None]:
        return self.atoms.t[samples], None if self.impulses is None else self.impulses.t[samples]

    def snapshot(self, carry: KernelCarry, positions: Tensor) -> Snapshot:
        samples = carry.samples[positions]
        part = self.problem.select(samples)
        z = shrunk(part, self.atoms.t[samples], carry.rho[positions])
        return Snapshot.of(part, State(z, restore(self.operator, torch.view_as_complex(self.q[samples]))))


def tile_for(n_atoms: int) -> int:
    """The atoms in a tile. A wide one finds each index once for more, and is taken if it adds no padding."""
    narrow, wide = TILE_ATOMS
    return narrow if math.ceil(n_atoms / narrow) % 2 else wide


class Tiled(_Convolution):
    """The step for short filters of a few channels, which the kernel applies itself, in four calls."""

    def __init__(self, problem: CodingProblem, settings: Settings) -> None:
        super().__init__(problem, settings)
        filters = problem.dictionary.contiguous()
        vectors = problem.operator.eigensystem[1]
        self.filters = filters, filters.shape[1], *window_sizes(problem.grid, filters.shape[2:])
        self.eigenvectors = None if vectors is None else _as_reals(vectors)
        self.tile = tile_for(len(filters))
        self.rows = math.ceil(len(filters) / self.tile)
        self.taps = update_tiles.fitted(TILE_TAPS, filters[0].numel())

    def _as_dz(self, fit: Tensor) -> Tensor:
        return _as_reals(self.operator.fft(fit))

    def _allocate(self, slots: int) -> None:
        super()._allocate(slots)
        self.fit = self.s.new_zeros(slots, *self.problem.signal.shape[1:])

    def _once(self, penalties: Penalties, dz: Tensor, measures: int) -> tuple[Tensor, Tensor]:
        slots = len(penalties.running)
        places = self.atoms.places
        fit = self.fit
        # The kernel divides by the size, which would cost the inverse transform a launch.
        if self.eigenvectors is None:
            self._update_signal(penalties, dz, 1 / places, fit, fit[0].numel())
        else:
            arrays = self.s, self.dt, self.q, dz, self.w, self.eigenvalues
            basis = self.eigenvectors, len(self.eigenvalues), self.eigenvalues[0].numel()
            cleared = fit, fit[0].numel()
            update_channels.launch(basis[2], slots, *arrays, *penalties, 1 / places, *cleared, *basis)
        spectrum = torch.view_as_complex(self.w)
        w = torch.fft.irfftn(spectrum, self.operator.grid, self.operator.axes, "forward").contiguous()

        of_impulses = None if self.impulses is None else self._update_impulses(penalties, measures, w, fit)
        sums = w.new_empty(slots, self.rows * update_tiles.blocks(places), SUMS.value)
        arguments = *self.atoms.for_step(), *penalties, measures, sums, w, fit, *self.filters
        update_tiles.launch(places, slots * self.rows, *arguments, TAPS=self.taps, ATOMS=self.tile)
        if measures and of_impulses is not None:
            sums = torch.cat([sums, of_impulses], 1)
        return self._as_dz(fit), sums


class Transformed(_Convolution):
    """The step for long filters, many channels and deterministic mode. It transforms the codes too."""

    def __init__(self, problem: CodingProblem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.products = SpectralOperator(problem.operator)
        self.one = problem.signal.new_ones(())

    def _as_dz(self, fit: Tensor) -> Tensor:
        return _as_reals(project(self.operator, fit))

    def _once(self, penalties: Penalties, dz: Tensor, measures: int) -> tuple[Tensor, Tensor]:
        self._update_signal(penalties, dz, 1.0, self.w, 0)
        spectrum = torch.view_as_complex(self.w)
        z = self.products.analyze(spectrum).contiguous()
        sums = self.atoms.update(penalties, measures, z, z, self.one)
        dz = _as_reals(self.products.synthesize(z))
        if self.impulses is None:
            return dz, sums
        fit = restore(self.operator, spectrum).contiguous()
        of_impulses = self._update_impulses(penalties, measures, fit, fit)
        return dz.add_(self._as_dz(fit)), torch.cat([sums, of_impulses], 1) if measures else sums


def _as_reals(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum.resolve_conj().contiguous())
