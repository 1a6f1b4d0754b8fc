"""An estimate from above of ‖DDᵀ‖, for solvers that factorise nothing.

It depends on the dictionary alone, so it is never stale and survives tracing. It is
rounded up to a grid, which makes its true derivative zero and keeps the iteration out of the backward pass.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from ..core.devices import has_values, is_capturing, is_traced, is_transformed
from .geometry import CONVOLVE, TRANSPOSE, Geometry

CONV_ITERATIONS = 8
MATRIX_ITERATIONS = 16
# Float32 holds so many powers of any norm that atoms of about unit length have.
UNSCALED_STEPS = 5
# So few iterations fall about a tenth short.
MARGIN = 1.12
LEVELS_PER_OCTAVE = 32
# With fewer kernels than this, the spectrum may have a narrow peak, and the probe needs finer frequencies.
FEW_KERNELS = 1024
PRIME = 32749


def gram_norm(dictionary: Tensor, geometry: Geometry | None, unit: bool = False) -> Tensor:
    """Estimate ‖DDᵀ‖ by power iteration. With `unit` atoms, the estimate is at least one."""
    atoms = dictionary.detach().to(torch.promote_types(dictionary.dtype, torch.float32))
    least = 1.0 if unit else torch.finfo(atoms.dtype).tiny ** 0.5
    size = None if unit else torch.linalg.vector_norm(atoms) / math.sqrt(int(atoms.shape[0]))
    atoms = atoms if size is None else atoms / size
    probe, product, count = _matrix_product(atoms) if geometry is None else _twin_product(atoms, geometry)
    for index in range(count - 1):
        probe = product(probe)
        if index % UNSCALED_STEPS == UNSCALED_STEPS - 1 and index < count - 2:
            probe = probe / torch.linalg.vector_norm(probe, math.inf)
    estimate = torch.linalg.vector_norm(product(probe)) / torch.linalg.vector_norm(probe)
    estimate = (estimate if size is None else estimate * size.square()).nan_to_num(0.0)
    step = math.log(2) / LEVELS_PER_OCTAVE
    return (((MARGIN * estimate).clamp(min=least).log() / step).ceil() * step).exp()


def rough_gram_norm(filters: Tensor, geometry: Geometry) -> float:
    """Roughly ‖DDᵀ‖, from as many frequencies as the filters have taps. It is quicker than `gram_norm`."""
    spectra = torch.fft.rfftn(filters, dim=tuple(range(2, filters.ndim))).flatten(2)
    matrices = spectra.unflatten(0, (geometry.groups, -1)).movedim(3, 0).contiguous()
    probe = matrices[..., :1, :]
    for _ in range(CONV_ITERATIONS):
        probe = probe / probe.abs().amax(-1, True).clamp(min=1e-30) @ matrices.mH @ matrices
    return MARGIN * float(probe.abs().amax()) / math.prod(geometry.stride)


def _matrix_product(atoms: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor], int]:
    (probe,) = _constants((1, int(atoms.shape[1])), None, atoms)
    return probe, lambda values: values @ atoms.T @ atoms, MATRIX_ITERATIONS


def _twin_product(atoms: Tensor, geometry: Geometry) -> tuple[Tensor, Callable[[Tensor], Tensor], int]:
    """A probe, the product with DDᵀ on the convolution's circular twin, and the iterations to run."""
    twin, size = _circular_twin(geometry, int(atoms.shape[0]) * int(atoms.shape[1]))
    probe, of_signal, of_codes = _constants((1, int(atoms.shape[1]) * geometry.groups, *size), twin, atoms)
    convolve = CONVOLVE[len(size)]
    transpose = TRANSPOSE[len(size)]
    extra = [s - 1 for s in twin.stride]

    def wrapped(values: Tensor, index: Tensor) -> Tensor:
        return values.flatten(2).index_select(2, index.flatten()).unflatten(2, index.shape)

    def product(signal: Tensor) -> Tensor:
        codes = convolve(wrapped(signal, of_signal), atoms, None, twin.stride, 0, twin.dilation, twin.groups)
        signal = transpose(
            wrapped(codes, of_codes), atoms, None, twin.stride, twin.after, extra, twin.groups, twin.dilation
        )
        return signal[(slice(None), slice(None), *[slice(-n, None) for n in size])]

    return probe, product, CONV_ITERATIONS


def _constants(shape: tuple[int, ...], twin: Geometry | None, like: Tensor) -> tuple[Tensor, ...]:
    fresh = is_traced() or is_transformed() or not has_values(like) or is_capturing(like)
    return (_made if fresh else _kept)(shape, twin, like.dtype, like.device)


def _made(
    shape: tuple[int, ...], twin: Geometry | None, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, ...]:
    """The probe, and the indices that pad the twin's signal at its end and its codes at their start."""
    if twin is None:
        return (_probe(shape, dtype, device),)
    of_signal = of_codes = torch.zeros((), dtype=torch.long, device=device)
    for n, s, after in zip(shape[2:], twin.stride, twin.after, strict=True):
        of_signal = of_signal[..., None] * n + torch.arange(n + after, device=device) % n
        places = torch.arange(n // s - (after + s - 1) // s, 2 * (n // s), device=device)
        of_codes = of_codes[..., None] * (n // s) + places % (n // s)
    return _probe(shape, dtype, device), of_signal, of_codes


_kept = lru_cache(64)(_made)


def overlap(geometry: Geometry | None, size: tuple[int, ...]) -> int:
    """The factor by which the norm can grow where circular padding makes the end filters overlap."""
    factor = 1
    if geometry is not None and geometry.circular:
        for n, s, count in zip(size, geometry.stride, geometry.output(size), strict=True):
            factor *= (count * s + n - 1) // n
    return factor


def _circular_twin(geometry: Geometry, kernels: int) -> tuple[Geometry, tuple[int, ...]]:
    """A small periodic problem with the same spectrum. Padding with zeros only lowers the norm."""
    dilation = tuple([d if s > 1 else 1 for d, s in zip(geometry.dilation, geometry.stride, strict=True)])
    reach = [d * (k - 1) + 1 for k, d in zip(geometry.kernel, dilation, strict=True)]
    factor = 4 if kernels < FEW_KERNELS else 2
    size = tuple(
        [s * ((factor * r + s - 1) // s) if r > 1 else s for r, s in zip(reach, geometry.stride, strict=True)]
    )
    after = tuple([r - 1 for r in reach])
    twin = Geometry(
        geometry.kernel, geometry.stride, dilation, (0,) * len(reach), after, geometry.groups, True
    )
    return twin, size


def _probe(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Noise with a mean. Integer arithmetic makes it the same in every compiler and runtime."""
    index = torch.arange(math.prod(shape), device=device)
    noise = ((index * 7919 + 1) % PRIME * (index + 313) % PRIME * 4111) % PRIME
    return (noise.to(dtype) / PRIME - 0.4).reshape(shape)
