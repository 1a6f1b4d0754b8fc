"""Checks of the tensors that layers receive."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.checks import check_number
from ..core.devices import is_on_host, may_read
from ..model.likelihoods import Likelihood


def check_real_tensor(name: str, value: Any) -> None:
    check_tensor(name, value)
    if value.is_complex():
        raise TypeError(f"{name} is {value.dtype}, and cannot be complex; pass float32 or float64")


def check_tensor(name: str, value: object) -> None:
    """Refuse anything but a dense tensor of real or complex floats."""
    if isinstance(value, torch.fx.Proxy):
        raise TypeError(
            f"{name} is a torch.fx proxy, and only a call of the layer within a model can be traced. Keep "
            "the module that calls this whole, with `leaf_modules` or the tracer's `is_leaf_module`"
        )
    if not isinstance(value, Tensor):
        kind = f"{type(value).__module__}.{type(value).__name__}".removeprefix("builtins.")
        raise TypeError(
            f"{name} is a {kind}; pass a floating-point torch.Tensor, e.g. torch.as_tensor({name}).float()"
        )
    if not value.is_floating_point() and not value.is_complex():
        scaled = " / 255" if value.dtype == torch.uint8 else ""
        raise TypeError(f"{name} is {value.dtype}; pass float32 or float64, e.g. {name}.float(){scaled}")
    if value.layout != torch.strided:
        raise TypeError(f"{name} has layout {value.layout}; pass {name}.to_dense()")


def check_device(name: str, value: Tensor, device: torch.device) -> None:
    if value.device != device:
        raise ValueError(
            f"{name} is on {value.device} but the layer is on {device}; move one of them with .to()"
        )


def check_broadcasts(name: str, value: Tensor, target: str, shape: Sequence[int], hint: str = "") -> None:
    trailing = zip(reversed(value.shape), reversed(shape), strict=False)
    if value.ndim > len(shape) or any(n not in (1, wanted) for n, wanted in trailing):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; "
            f"pass one that broadcasts to the {target}' {tuple(shape)}{hint}"
        )


def leading_axes_clash(vectors: Tensor, matrices: Tensor) -> bool:
    """Whether the axes before the vectors' last one and the matrices' last two cannot broadcast."""
    pairs = zip(reversed(vectors.shape[:-1]), reversed(matrices.shape[:-2]), strict=False)
    return any(own != other and own != 1 and other != 1 for own, other in pairs)


def check_leading(name: str, value: Tensor, dictionary: Tensor) -> None:
    if not value.ndim or leading_axes_clash(value, dictionary):
        raise ValueError(
            f"dictionary has shape {tuple(dictionary.shape)} and {name} has {tuple(value.shape)}; "
            f"their leading dimensions, {tuple(dictionary.shape[:-2])} and {tuple(value.shape[:-1])}, "
            "must broadcast"
        )


def check_mask(mask: object, signal: Tensor) -> None:
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        got = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(
            f"mask is {got}; pass a boolean tensor that is True where the signal is observed, or weights="
        )
    check_device("mask", mask, signal.device)
    check_broadcasts("mask", mask, "signals", signal.shape)


def check_weights(weights: Tensor, signal: Tensor) -> None:
    if not (isinstance(weights, Tensor) and weights.dtype == torch.bool):
        check_real_tensor("weights", weights)
    check_device("weights", weights, signal.device)
    check_broadcasts("weights", weights, "signals", signal.shape)


def check_weight_values(weights: Tensor) -> None:
    """Refuse negative or non-finite weights. Like λ, they are checked on the host alone."""
    if is_on_host(weights) and (bad := ~(weights.isfinite() & (weights >= 0))).any():
        value = float(weights.detach()[bad].flatten()[0])
        raise ValueError(f"weights holds {value:g}; pass finite values that are not negative")


def within_range(signal: Tensor, loss: Likelihood) -> Tensor:
    """Refuse a signal that a likelihood does not allow. Where that would cost a wait, it becomes NaN."""
    low, high = loss.signal_range
    if (low, high) == Likelihood.signal_range:
        return signal
    is_outside = (signal < low) | (signal > high)
    if not may_read(signal):
        return signal.masked_fill(is_outside, math.nan)
    if is_outside.any():
        wanted = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ValueError(
            f"signal holds {float(signal.detach()[is_outside][0]):g}, "
            f"but {type(loss).__name__} takes {loss._signal_name} {wanted}"
        )
    return signal


def check_lmbda_values(lmbda: Tensor, refuses_zero: bool) -> None:
    """Refuse a negative λ. On an accelerator that would cost a wait, so it ends as `NON_FINITE`."""
    if not is_on_host(lmbda) or not lmbda.numel():
        return
    if not (lmbda >= 0).all():
        bad = lmbda[~(lmbda >= 0)].flatten()[0]
        raise ValueError(f"lmbda holds {float(bad):g}; pass values that are not negative")
    if not lmbda.any():
        check_lmbda_number(0.0, refuses_zero)


def check_can_be_copied(lmbda: object, layer: torch.nn.Module) -> None:
    """Refuse a λ whose sources need gradients, as the layer's copy would cut them off."""
    if not (isinstance(lmbda, Tensor) and lmbda.requires_grad and torch.is_grad_enabled()):
        return
    if lmbda.is_leaf and layer.learn_lmbda:  # The copy is trained.
        return
    own = set(layer.parameters())
    nodes = [torch.autograd.graph.get_gradient_edge(lmbda).node]
    seen = set()
    while nodes:
        seen.add(node := nodes.pop())
        if hasattr(node, "variable") and node.variable not in own:
            raise ValueError(
                "lmbda needs gradients, and would get none, as the layer keeps a copy. To train it, make "
                "the layer with learn_lmbda=True, or call layer(signal, lmbda). To set its value, pass "
                "lmbda.detach()"
            )
        nodes += [earlier for earlier, _ in node.next_functions if earlier and earlier not in seen]


def check_lmbda_number(lmbda: float, refuses_zero: bool) -> None:
    if not (isinstance(lmbda, float) and lmbda == math.inf):
        check_number("lmbda", lmbda)
    if refuses_zero and lmbda == 0:
        raise ValueError(
            "lmbda is 0, which is least squares: the dual variable vanishes, so ADMM has no scale to "
            "stop by. Pass lmbda > 0, l2 > 0 or nonnegative=True, or use torch.linalg.lstsq"
        )
