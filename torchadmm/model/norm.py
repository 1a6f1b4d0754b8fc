"""An estimate from above of ‖DDᵀ‖, for solvers that factorise nothing.

It depends on the dictionary alone and keeps no state, so it is never stale and survives tracing. It is
rounded up to a grid, which makes its true derivative zero and keeps the iteration out of the backward pass.
"""

import math

import torch
from torch import Tensor

from .geometry import Geometry

CONV_ITERATIONS, MATRIX_ITERATIONS = 8, 16
# So few iterations fall about a tenth short.
MARGIN = 1.12
LEVELS_PER_OCTAVE = 32
# With fewer kernels than this, the spectrum may have a narrow peak, and the probe needs finer frequencies.
FEW_KERNELS = 1024
PRIME = 32749


def gram_norm(dictionary: Tensor, geometry: Geometry | None) -> Tensor:
    atoms = dictionary.detach().to(torch.promote_types(dictionary.dtype, torch.float32))
    if geometry is None:
        probe = _probe((1, int(atoms.shape[1])), atoms)
        for _ in range(MATRIX_ITERATIONS):
            probe = _unit(probe) @ atoms.T @ atoms
    else:
        twin, size = _circular_twin(geometry, int(atoms.shape[0]) * int(atoms.shape[1]))
        probe = _probe((1, int(atoms.shape[1]) * geometry.groups, *size), atoms)
        for _ in range(CONV_ITERATIONS):
            probe = twin.synthesize(twin.analyze(_unit(probe), atoms), atoms, size)
    estimate = (MARGIN * probe.square().sum().sqrt()).clamp(min=torch.finfo(atoms.dtype).tiny ** 0.5)
    step = math.log(2) / LEVELS_PER_OCTAVE
    return ((estimate.log() / step).ceil() * step).exp()


def overlap(geometry: Geometry | None, size: tuple[int, ...]) -> int:
    """By how much the norm can grow where circular padding lets the first and last filters crowd."""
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


def _probe(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Noise with a mean. Integer arithmetic makes it the same in every compiler and runtime."""
    index = torch.arange(math.prod(shape), device=like.device)
    noise = ((index * 7919 + 1) % PRIME * (index + 313) % PRIME * 4111) % PRIME
    return (noise.to(like.dtype) / PRIME - 0.4).reshape(shape)


def _unit(values: Tensor) -> Tensor:
    return values / values.square().sum().sqrt().clamp(min=torch.finfo(values.dtype).tiny)
