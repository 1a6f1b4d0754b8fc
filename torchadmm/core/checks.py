"""Checks of arguments, with messages that name the argument and the remedy."""

import math
from collections.abc import Sequence
from numbers import Integral, Real

import torch
from torch import Tensor


def check_number(
    name: str, value: object, *, low: float = 0.0, high: float = math.inf, strict: bool = False
) -> None:
    """Require `low <= value < high`, or `low < value` when `strict`."""
    wanted = f"a finite number {'above' if strict else 'of at least'} {low:g}"
    if high < math.inf:
        wanted += f" and below {high:g}"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} is {value!r}; pass {wanted}")
    number = float(value)
    if not low <= number < high or (strict and number == low):
        raise ValueError(f"{name} is {value!r}; pass {wanted}")


def check_count(name: str, value: object, low: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} is {value!r}; pass an integer of at least {low}")
    if int(value) < low:
        raise ValueError(f"{name} is {value!r}; pass an integer of at least {low}")


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}; pass one of {', '.join(map(repr, choices))}")


def returned(value: Tensor, method: str, shape: tuple[int, ...]) -> Tensor:
    """Pass on what a user's method returned, or refuse it if its shape is wrong."""
    if not isinstance(value, Tensor) or (not torch.jit.is_tracing() and value.shape != shape):
        got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
        raise ValueError(
            f"{method} returned {got}; return a tensor of shape {tuple(shape)}, the sample first"
        )
    return value


def check_version(kind: str, version: int, newest: int) -> None:
    """Refuse what a later torchadmm has stored."""
    if version > newest:
        raise ValueError(
            f"this {kind} has format version {version}, and this torchadmm reads up to {newest}; "
            "upgrade torchadmm"
        )
