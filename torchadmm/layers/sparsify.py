"""Swapping the convolutions of a whole model."""

import copy
import inspect
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import Any, Unpack

from torch import Tensor, nn

from .cbpdn import CBPDN
from .options import AllOptions, check_keywords

Only = str | nn.Module | Iterable[str | nn.Module] | Callable[..., bool] | None


def sparsify(
    model: nn.Module, lmbda: float | Tensor | None = None, only: Only = None, **options: Unpack[AllOptions]
) -> nn.Module:
    """A copy of the model, with `CBPDN.from_conv(conv, lmbda, **options)` in place of each convolution.

    With neither `lmbda` nor `density`, the density is 0.5.

    Args:
        only: Which ones: names such as `"conv1"`, `"layer2"` for all within it, or `"layer*.conv2"`;
            modules of the model; or a function of a convolution's name and module.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model is a {type(model).__name__}; pass an nn.Module")
    check_keywords(
        sparsify, {name: value for name, value in options.items() if name not in ("device", "dtype")}
    )
    convolutions = {
        name: module
        for name, module in model.named_modules(remove_duplicate=False)
        if isinstance(module, nn.modules.conv._ConvNd)
    }
    if not (names := _picked(convolutions, only)):
        raise ValueError(
            f"there is no convolution to swap; the model has {list(convolutions)[:20] or 'none'}"
        )
    swapped: dict[int, Any] = {}
    for name in names:
        conv = convolutions[name]
        try:
            swapped[id(conv)] = swapped.get(id(conv)) or CBPDN.from_conv(conv, lmbda, **options)  # type: ignore[arg-type]
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"cannot convert {name or 'the model'}: {error}. `only=` leaves it out"
            ) from error
        if swapped[id(conv)]._is_left_to_defaults:
            swapped[id(conv)]._take_default_density()
        _share_parameters(conv, swapped[id(conv)], swapped)
    for module in model.modules():  # The older `weight_norm` leaves a result, which `deepcopy` refuses.
        computed = [t for t in vars(module).values() if isinstance(t, Tensor) and not t.is_leaf]
        swapped |= {id(tensor): tensor.detach().clone() for tensor in computed}
    # The copy takes these as copies that it has already made, so whatever was shared stays shared.
    return copy.deepcopy(model, swapped)


def _share_parameters(conv: nn.Module, layer: CBPDN, copies: dict[int, Any]) -> None:
    """Let a converted layer share the parameters that its convolution shared."""
    for name in ("weight", "bias"):
        old = conv._parameters.get(name)
        new = layer._parameters.get(name)
        if old is not None and new is not None and (layer.unit_norm or name == "bias"):
            setattr(layer, name, copies.setdefault(id(old), new))


def _picked(convolutions: dict[str, Any], only: Only) -> list[str]:
    """The names of the convolutions that `only` picks."""
    if only is None:
        return list(convolutions)
    if callable(only) and not isinstance(only, nn.Module):
        try:
            inspect.signature(only).bind("name", "module")
        except TypeError:
            return [name for name in convolutions if only(name)]
        return [name for name, module in convolutions.items() if only(name, module)]
    names = []
    for item in [only] if isinstance(only, str | nn.Module) else only:
        if isinstance(item, nn.Module):
            found = [name for name, conv in convolutions.items() if conv in set(item.modules())]
        else:
            found = [
                name for name in convolutions if fnmatchcase(name, item) or fnmatchcase(name, f"{item}.*")
            ]
        if not found:
            raise ValueError(f"only holds {item!r}, which picks no convolution of {list(convolutions)[:20]}")
        names += found
    return names
