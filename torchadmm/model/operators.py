"""The dictionary as a linear operator D from codes to signals, in plain tensor operations.

Every x-update is done in signal space, through `(ρ + G)⁻¹` with `G = DDᵀ`. G is diagonalised once, so each
sample has its own ρ and changes it for free. Nothing is divided by ρ, which keeps float32 accurate.
"""

import math
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn import grad

from ..core.devices import for_linear_algebra, has_embedding_bag, has_values, moved_like
from ..core.per_sample import per_sample
from .geometry import CONVOLVE, Geometry
from .norm import gram_norm, overlap

# Up to this many values per filter, a direct convolution beats the FFT on a CPU.
DIRECT_FILTER_SIZE = 256
# Fewer filters than this cost as much, since they leave lanes of a CPU's vectors idle.
LANES = 16
# With at most so many rows or columns, a few broadcasts are quicker than a batched product.
FEW_CHANNELS = 4
# cuSOLVER refuses batches above about 32,000 matrices, and its workspace grows with the batch.
EIGH_BATCH = 4096
# It takes larger matrices one at a time (pytorch#175585), which the host does sooner.
LARGEST_BATCHED = 32


def weighted_rows(table: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """`Σₖ values[b, k]·table[index[b, k]]`, for each sample b."""
    if table.is_complex() or values.is_complex() or not has_embedding_bag(table.device):
        slots = zip(index.T, values.T, strict=True)
        return sum((value[:, None] * table[rows] for rows, value in slots), table.new_zeros(()))
    return F.embedding_bag(index, table, mode="sum", per_sample_weights=values.to(table.dtype))


def diagonalise(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Run `eigh` within cuSOLVER's limits. The result may lie on the host."""
    # A non-finite dictionary must reach the samples' status, not stop the eigensolver.
    matrices = torch.where(gram.isfinite(), gram, 0.0).reshape(-1, *gram.shape[-2:])
    batched = len(matrices) > 1 and gram.device.type != "cpu" and has_values(gram)
    values, vectors = _eigh(matrices.cpu() if batched and gram.shape[-1] > LARGEST_BATCHED else matrices)
    if batched and vectors.device.type != "cpu":
        # Some builds of cuSOLVER return complex vectors that are not orthonormal (pytorch#192483).
        products = vectors.mH @ vectors
        products.diagonal(dim1=1, dim2=2).sub_(1)
        values, vectors = (values, vectors) if products.abs().amax() < 1e-9 else _eigh(matrices.cpu())
    return values.reshape(gram.shape[:-1]), vectors.reshape(gram.shape)


def _eigh(matrices: Tensor) -> tuple[Tensor, ...]:
    return tuple(map(torch.cat, zip(*map(torch.linalg.eigh, matrices.split(EIGH_BATCH)), strict=True)))


class MatrixOperator:
    """A matrix of atoms `(M, N)`, from codes `(B, M)` to signals `(B, N)`."""

    direct = False
    """Whether `analyze` is quicker on a signal than in the eigenbasis."""

    def __init__(self, dictionary: Tensor) -> None:
        self.dictionary = dictionary
        self._with_impulses: MatrixOperator | None = None

    def with_impulses(self, gain: Tensor) -> "MatrixOperator":
        """The operator with an atom for each signal value after the others. It is made only once."""
        if self._with_impulses is None:
            impulses = torch.diag(gain.expand(self.dictionary.shape[1]))
            self._with_impulses = MatrixOperator(torch.cat([self.dictionary, impulses]))
        return self._with_impulses

    def synthesize(self, codes: Tensor) -> Tensor:
        """D·codes"""
        return codes @ self.dictionary

    def analyze(self, signal: Tensor) -> Tensor:
        """Dᵀ·signal"""
        return signal @ self.dictionary.T

    def outer(self, codes: Tensor, signal: Tensor) -> Tensor:
        """The gradient of ⟨D·codes, signal⟩ with respect to the dictionary."""
        return codes.T @ signal

    @cached_property
    def eigensystem(self) -> tuple[Tensor, Tensor]:
        """The min(M, N) leading eigenvalues of G, and their eigenvectors in columns."""
        atoms = for_linear_algebra(self.dictionary)
        if atoms.shape[0] < atoms.shape[1]:
            span, triangle = torch.linalg.qr(atoms.T)
            values, vectors = diagonalise(triangle @ triangle.T)
            vectors = span @ vectors
        else:
            values, vectors = diagonalise(atoms.T @ atoms)
        return moved_like(values.clamp(min=0), self.dictionary), moved_like(vectors, self.dictionary)

    def solve(self, signal: Tensor, shift: Tensor) -> Tensor:
        """(shift + G)⁻¹·signal, with one shift per sample."""
        values, vectors = self.eigensystem
        rotated = signal @ vectors
        shift = shift[:, None]
        if vectors.shape[1] < vectors.shape[0]:
            return (signal - (rotated * values / (shift + values)) @ vectors.T) / shift
        return (rotated / (shift + values)) @ vectors.T


class OwnMatrices:
    """Dictionaries `(D, M, N)`. Each sample has its own, or the one that `owners` names."""

    def __init__(self, dictionary: Tensor, owners: Tensor | None) -> None:
        self.dictionary = dictionary
        self.order = None if owners is None else owners.argsort(stable=True)

    def _grouped(self, rows: Tensor) -> Tensor:
        return (
            rows[:, None] if self.order is None else rows[self.order].unflatten(0, (len(self.dictionary), -1))
        )

    def _ungrouped(self, groups: Tensor) -> Tensor:
        return groups[:, 0] if self.order is None else groups.flatten(0, 1)[self.order.argsort()]

    def synthesize(self, codes: Tensor) -> Tensor:
        return self._ungrouped(self._grouped(codes) @ self.dictionary)

    def analyze(self, signal: Tensor) -> Tensor:
        return self._ungrouped(self._grouped(signal) @ self.dictionary.mT)

    def outer(self, codes: Tensor, signal: Tensor) -> Tensor:
        product = torch.mul if self.order is None else torch.matmul  # Of a column and a row, it is quicker.
        return product(self._grouped(codes).mT, self._grouped(signal))


class ConvOperator:
    """A periodic convolution with filters `(M, C, *kernel)`, from codes `(B, M, *grid)` to signals.

    `(Dᵀs)[m, p] = Σ filters[m, c, k]·s[c, p + k]`, so a filter starts at its code's position.
    """

    def __init__(self, dictionary: Tensor, grid: tuple[int, ...]) -> None:
        self.dictionary = dictionary
        self.grid = grid
        self.kernel = tuple(dictionary.shape[2:])
        self.axes = tuple(range(-len(grid), 0))
        self.direct = (
            dictionary.is_cpu
            and dictionary.dtype == torch.float32
            and math.prod(dictionary.shape[1:]) * max(1, LANES / len(dictionary)) <= DIRECT_FILTER_SIZE
        )

    def fft(self, values: Tensor) -> Tensor:
        return torch.fft.rfftn(values, s=self.grid, dim=self.axes)

    def ifft(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, s=self.grid, dim=self.axes)

    @cached_property
    def spectra(self) -> Tensor:
        return for_mixing(self.fft(self.dictionary))

    @cached_property
    def _adjoint_spectra(self) -> Tensor:
        return self.spectra.transpose(0, 1).conj().resolve_conj()

    def synthesize(self, codes: Tensor) -> Tensor:
        """D·codes"""
        return self.ifft(mix(self.fft(codes), self.spectra))

    def analyze(self, signal: Tensor) -> Tensor:
        """Dᵀ·signal"""
        if self.direct:
            sides = [side for k in reversed(self.kernel) for side in (0, k - 1)]
            return CONVOLVE[len(self.grid)](F.pad(signal, sides, mode="circular"), self.dictionary)
        return self.ifft(mix(self.fft(signal), self._adjoint_spectra))

    def outer(self, codes: Tensor, signal: Tensor) -> Tensor:
        """The gradient of ⟨D·codes, signal⟩ with respect to the dictionary."""
        lags = self.ifft(mix(self.fft(codes).conj().transpose(0, 1), self.fft(signal)))
        return lags[tuple(map(slice, self.dictionary.shape))]

    @cached_property
    def eigensystem(self) -> tuple[Tensor, Tensor | None]:
        """G's eigenvalues `(C, *f)` at each frequency, and its eigenvectors `(C, C, *f)` if C > 1."""
        gram = self._gram_spectrum()
        if len(gram) == 1:
            return moved_like(gram[0].real.clamp(min=0), self.dictionary), None
        values, vectors = diagonalise(gram.movedim((0, 1), (-2, -1)))
        return (
            moved_like(values.clamp(min=0).movedim(-1, 0), self.dictionary).contiguous(),
            for_mixing(moved_like(vectors.movedim((-2, -1), (0, 1)), self.dictionary)),
        )

    def _gram_spectrum(self) -> Tensor:
        """G at each frequency, from the filters' autocorrelation: C² large FFTs in place of M·C."""
        filters = for_linear_algebra(self.dictionary)
        window = [2 * k - 1 for k in self.kernel]
        small = torch.fft.rfftn(filters, s=window, dim=self.axes)
        lags = torch.fft.irfftn(torch.einsum("mi...,mj...->ij...", small, small.conj()), window, self.axes)
        for axis, k, n in zip(self.axes, self.kernel, self.grid, strict=True):
            lag = torch.arange(2 * k - 1, device=filters.device)
            shape = list(lags.shape)
            shape[axis] = n
            lags = lags.new_zeros(shape).index_add_(
                axis, torch.where(lag < k, lag, lag - 2 * k + 1) % n, lags
            )
        return self.fft(lags)

    def solve(self, signal: Tensor, shift: Tensor) -> Tensor:
        """(shift + G)⁻¹·signal, with one shift per sample."""
        return self._filter(signal, (per_sample(shift, signal) + self.eigensystem[0]).reciprocal_())

    def gram(self, signal: Tensor) -> Tensor:
        """G·signal"""
        return self._filter(signal, self.eigensystem[0])

    def _filter(self, signal: Tensor, gains: Tensor) -> Tensor:
        vectors = self.eigensystem[1]
        if vectors is None:
            return self.ifft(self.fft(signal) * gains)
        rotated = mix(self.fft(signal).conj_physical(), vectors).conj_physical()
        return self.ifft(mix(rotated * gains, vectors.transpose(0, 1)))


def for_mixing(matrices: Tensor) -> Tensor:
    """The same values, in the order of memory that `mix` reads without a copy."""
    if min(matrices.shape[:2]) <= FEW_CHANNELS:
        return matrices.contiguous()
    return matrices.movedim((0, 1), (-2, -1)).contiguous().movedim((-2, -1), (0, 1))


def mix(spectrum: Tensor, matrices: Tensor) -> Tensor:
    """Multiply `(B, I, *f)` by `(I, J, *f)` at each frequency, giving `(B, J, *f)`."""
    n_in, n_out = matrices.shape[:2]
    if n_in == 1:
        return spectrum * matrices[0]
    if n_in <= FEW_CHANNELS:
        result = spectrum[:, :1] * matrices[0]
        for i in range(1, n_in):
            result = torch.addcmul(result, spectrum[:, i : i + 1], matrices[i])
        return result
    if n_out <= FEW_CHANNELS and spectrum.device.type != "cpu":  # Fewer launches, for a larger temporary.
        return (spectrum[:, :, None] * matrices).sum(1)
    if n_out <= FEW_CHANNELS:
        return torch.stack([(spectrum * matrices[:, j]).sum(1) for j in range(n_out)], dim=1)
    products = spectrum.flatten(2).permute(2, 0, 1).contiguous() @ _by_frequency(matrices)
    return products.permute(1, 2, 0).contiguous().unflatten(2, spectrum.shape[2:])


def _by_frequency(matrices: Tensor) -> Tensor:
    stacked = matrices.movedim((0, 1), (-2, -1)).flatten(0, -3)
    return stacked if stacked.mT.is_contiguous() else stacked.contiguous()


class DirectOperator:
    """Any convolution as it stands, for solvers that factorise nothing."""

    def __init__(self, dictionary: Tensor, geometry: Geometry, size: tuple[int, ...]) -> None:
        self.dictionary = dictionary
        self.geometry = geometry
        self.size = size

    def synthesize(self, codes: Tensor) -> Tensor:
        return self.geometry.synthesize(codes, self.dictionary, self.size)

    def analyze(self, signal: Tensor) -> Tensor:
        return self.geometry.analyze(signal, self.dictionary)

    def outer(self, codes: Tensor, signal: Tensor) -> Tensor:
        form = self.geometry
        shape = self.dictionary.shape
        weight_gradient = (grad.conv1d_weight, grad.conv2d_weight, grad.conv3d_weight)[len(self.size) - 1]
        return weight_gradient(form.padded(signal), shape, codes, form.stride, 0, form.dilation, form.groups)

    @cached_property
    def norm(self) -> Tensor:
        """An estimate from above of ‖G‖."""
        return gram_norm(self.dictionary, self.geometry) * overlap(self.geometry, self.size)


class ImpulseOperator:
    """One atom per signal value, each of height `gain`. Their codes fill in what a mask hides."""

    def __init__(self, gain: Tensor) -> None:
        self.gain = gain

    def synthesize(self, codes: Tensor) -> Tensor:
        return self.gain * codes

    analyze = synthesize


Operator = MatrixOperator | ConvOperator
"""One that can be factorised."""
