"""Between tensors whose first axis is the batch, and one value for each sample."""

from torch import Tensor


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """View one value per sample so that it broadcasts against `like`."""
    return values.view(values.shape + (1,) * (like.ndim - 1))


def sum_per_sample(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1)


def max_per_sample(values: Tensor) -> Tensor:
    return values.flatten(1).amax(1)


def norm_per_sample(values: Tensor) -> Tensor:
    return values.flatten(1).norm(dim=1)
