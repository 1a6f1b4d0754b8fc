"""What devices and kinds of tensor can do."""

import torch
from torch import Tensor


def is_on_host(tensor: Tensor) -> bool:
    """Whether the values can be read at once. Fake tensors name the CPU but hold none."""
    return tensor.device.type == "cpu" and type(tensor) in (Tensor, torch.nn.Parameter)


def plain(tensor: Tensor) -> Tensor:
    return tensor.detach()


def full_precision(device: torch.device) -> torch.autocast:
    return torch.autocast(
        device.type if torch.amp.is_autocast_available(device.type) else "cpu", enabled=False
    )
