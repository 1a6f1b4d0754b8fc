"""Small problems, and references that share no code with the package."""

import torch
import torch.nn.functional as F

import torchadmm as ta

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
SIGNAL_A = [3.0, -0.5, 2.0]
CODES_A = [2.0, 0.0, 1.0]


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).to(dtype)


def atoms(*shape, seed=1, dtype=torch.float64):
    return F.normalize(randn(*shape, seed=seed).flatten(1)).view(shape).to(dtype)


def layer_of(dictionary, lmbda, **options):
    return (ta.BPDN if dictionary.ndim == 2 else ta.CBPDN).from_dictionary(dictionary, lmbda, **options)


def layer_a(lmbda=1.0, dtype=torch.float32, **options):
    """The identity dictionary, for which the codes are the soft-thresholded signal."""
    return ta.BPDN.from_dictionary(torch.eye(3, dtype=dtype), lmbda, **options)


def correlate(layer, signal):
    """Dᵀ·signal, as the interface defines it."""
    dictionary = layer.dictionary.detach()
    if dictionary.ndim == 2:
        return signal @ dictionary.T
    padding = [side for k in reversed(layer.kernel_size) for side in ((k - 1) // 2, k // 2)]
    padded = F.pad(signal, padding, "circular" if layer.padding_mode == "circular" else "constant")
    return (F.conv1d, F.conv2d, F.conv3d)[dictionary.ndim - 3](padded, dictionary, stride=layer.stride)


def matrix_of(layer, shape):
    """D as a matrix with one row per code, for signals of this shape."""
    basis = torch.eye(torch.Size(shape).numel(), dtype=layer.weight.dtype).view(-1, *shape)
    return correlate(layer, basis).flatten(1).T


def optimality_violation(layer, signal, codes):
    """How far the lasso's optimality conditions are from holding, over λ."""
    correlation = correlate(layer, signal - layer.reconstruct(codes)) / layer.lmbda
    return torch.where(codes != 0, (correlation - codes.sign()).abs(), correlation.abs() - 1).max().item()


def relative_error(value, reference):
    return ((value - reference).norm() / reference.norm()).item()


def record(layer):
    """A list that fills with the progress of every iteration."""
    seen = []
    layer.register_iteration_hook(seen.append)
    return seen
