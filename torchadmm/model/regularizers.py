"""What makes the codes sparse. Codes have the samples first and the atoms second, and may be complex."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_count, check_number
from ..core.devices import is_traced, may_read
from ..core.per_sample import sum_per_sample
from ..core.saved_tensors import arithmetic

BISECTIONS = 60
NEWTON_STEPS = 12
# Beyond this many codes a sample, sorting them all costs more than a search.
MOST_SORTED = 1 << 15
POOL = 64

Bound = float | Sequence[float] | Tensor


class Regularizer:
    """Subclass this and write `prox` and `value`, in differentiable tensor operations."""

    coupled_atoms: int | None = None
    """How many consecutive atoms `prox` treats together. None may mean all, so they cannot be rescaled."""
    uses_lmbda = True
    """A constraint, whose value does not depend on λ, sets this to False."""
    concavity = 0.0
    """The least c for which the regulariser plus (c/2)‖x‖² is convex."""

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        """`argmin value(x, threshold) + ½‖x − v‖²`, where `threshold` is λ/ρ and broadcasts against v."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(self, v, threshold)")

    def value(self, x: Tensor, lmbda: Tensor) -> Tensor:
        """One value per sample. A constraint counts as zero, since `prox` has met it."""
        raise NotImplementedError(f"{type(self).__name__} must define value(self, x, lmbda)")

    def prox_with_step(self, v: Tensor, lmbda: Tensor, step: Tensor) -> Tensor:
        """Override this if the value is not proportional to λ. `step` is 1/ρ."""
        return self.prox(v, lmbda * step)

    def lmbda_max(self, correlation: Tensor) -> Tensor:
        """Each sample's smallest λ at which this Dᵀ·slope leaves the codes at zero. It keeps their axes."""
        axes = tuple(range(1, correlation.ndim))
        high = correlation.abs().sum(axes, keepdim=True)
        low = torch.zeros_like(high)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            moved = self.prox(correlation, middle).abs().amax(axes, keepdim=True) > 0
            low = torch.where(moved, middle, low)
            high = torch.where(moved, high, middle)
        return high


def shrink(values: Tensor, threshold: Tensor) -> Tensor:
    """`softshrink` for a tensor of finite thresholds.

    On a CPU, autograd's rules for `clamp` or for a boolean mask are far slower than those for products.
    """
    if values.device.type != "cpu" or not (is_traced() or values.requires_grad or threshold.requires_grad):
        return values - values.clamp(-threshold, threshold)
    plain = values.detach()
    bound = threshold.detach()
    ops = arithmetic()
    inward = ops.sign(ops.sub(plain.clamp(-bound, bound), plain))
    return ops.mul(ops.add(values * inward, threshold), inward)


def kept_share(size: Tensor, threshold: Tensor) -> Tensor:
    """(1 − threshold/size)₊, with finite gradients at zero."""
    return (size - threshold).relu() / torch.where(size > 0, size, 1.0)


def _soft(v: Tensor, threshold: Tensor) -> Tensor:
    return v * kept_share(v.abs(), threshold) if v.is_complex() else shrink(v, threshold)


@dataclass(frozen=True)
class L1(Regularizer):
    """`‖λ·x‖₁`, the default."""

    coupled_atoms = 1

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        return _soft(v, threshold)

    def value(self, x: Tensor, lmbda: Tensor) -> Tensor:
        return sum_per_sample(lmbda * x.abs())

    def lmbda_max(self, correlation: Tensor) -> Tensor:
        return correlation.abs().amax(tuple(range(1, correlation.ndim)), keepdim=True)


@dataclass(frozen=True)
class GroupL1(Regularizer):
    """`Σ λ·‖group‖₂`. A group is `size` consecutive atoms at one position, and takes the mean of their λ."""

    size: int

    def __post_init__(self) -> None:
        check_count("size", self.size)

    @property
    def coupled_atoms(self) -> int:  # type: ignore[override]
        return self.size

    def _lengths(self, x: Tensor) -> Tensor:
        energy = (
            (x.abs() if x.is_complex() else x).unflatten(1, (-1, self.size)).square().sum(2, keepdim=True)
        )
        return energy.clamp(min=torch.finfo(energy.dtype).tiny).sqrt() * energy.sign()

    def _per_group(self, lmbda: Tensor) -> Tensor:
        return (
            lmbda[:, None]
            if lmbda.shape[1] == 1
            else lmbda.unflatten(1, (-1, self.size)).mean(2, keepdim=True)
        )

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        share = kept_share(self._lengths(v), self._per_group(threshold))
        return (v.unflatten(1, (-1, self.size)) * share).flatten(1, 2)

    def value(self, x: Tensor, lmbda: Tensor) -> Tensor:
        return sum_per_sample(self._per_group(lmbda) * self._lengths(x))

    def lmbda_max(self, correlation: Tensor) -> Tensor:
        return self._lengths(correlation)[:, :, 0].amax(tuple(range(1, correlation.ndim)), keepdim=True)


@dataclass(frozen=True)
class UnevenGroupL1(GroupL1):
    """`GroupL1` with a prox that takes a step for each atom, so that a group's atoms can be rescaled."""

    @property
    def coupled_atoms(self) -> int:  # type: ignore[override]
        return 1

    def prox_with_step(self, v: Tensor, lmbda: Tensor, step: Tensor) -> Tensor:
        """The prox `v·t/(t + λ·step)`, where the group's length t has `Σ |v|²/(t + λ·step)² = 1`."""
        sizes = v.abs().unflatten(1, (-1, self.size))
        tiny = torch.finfo(step.dtype).tiny ** 0.25
        cut = (self._per_group(lmbda) * step.expand_as(v).unflatten(1, (-1, self.size))).clamp(min=tiny)

        def newton(t: Tensor, sizes: Tensor, cut: Tensor) -> Tensor:
            """On the inverse of the sum's root, which is linear in t for equal steps."""
            shares = (sizes / (t + cut)).square()
            total = shares.sum(2, keepdim=True).clamp(min=tiny)
            return (
                t + total * (total.sqrt() - 1) / (shares / (t + cut)).sum(2, keepdim=True).clamp(min=tiny)
            ).relu()

        length = (sizes - cut).detach().amax(2, keepdim=True).relu()
        for _ in range(NEWTON_STEPS):
            length = newton(length, sizes.detach(), cut.detach())
        length = newton(length, sizes, cut)  # One more step from the root has the root's gradient.
        return v * (length / (length + cut)).flatten(1, 2)


@dataclass(frozen=True)
class L1Ball(Regularizer):
    """The constraint `‖x‖₁ ≤ radius`, for each sample. λ is unused."""

    radius: float
    uses_lmbda = False

    def __post_init__(self) -> None:
        check_number("radius", self.radius, strict=True)

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        sizes = v.abs().flatten(1)
        kept = (sizes.detach() - self._level(sizes.detach())).relu().sign()
        # Found again from the codes that stay, so that it has its gradient.
        level = ((sizes * kept).sum(1) - self.radius) / kept.sum(1).clamp(min=1)
        return _soft(v, level.relu().view(-1, *[1] * (v.ndim - 1)))

    def value(self, x: Tensor, lmbda: Tensor) -> Tensor:
        return x.real.new_zeros(x.shape[0])

    def _level(self, sizes: Tensor) -> Tensor:
        """The threshold that leaves a sum of `radius`."""
        if not may_read(sizes) or sizes.shape[1] <= MOST_SORTED:
            sums = sizes.sort(1, descending=True).values.cumsum(1) - self.radius
            return (
                (sums / torch.arange(1, sums.shape[1] + 1, device=sums.device)).amax(1, keepdim=True).relu()
            )
        # Any subset gives a lower bound, and Newton's method rises from there to the end in a few steps.
        level = self._level(sizes[:, : sizes.shape[1] // POOL * POOL].unflatten(1, (POOL, -1)).amax(1))
        while True:
            over = (sizes - level).relu()
            rise = (over.sum(1, keepdim=True) - self.radius).relu() / over.sign().sum(1, keepdim=True).clamp(
                min=1
            )
            if not (rise > 1e3 * torch.finfo(rise.dtype).eps * level).any():
                return level + rise
            level = level + rise


@dataclass(frozen=True)
class Simplex(Regularizer):
    """The constraint that codes are at least zero and sum to `total`, over the atoms at each position.

    λ is unused.
    """

    total: float = 1.0
    uses_lmbda = False

    def __post_init__(self) -> None:
        check_number("total", self.total, strict=True)

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        v = v - v.detach().amax(1, keepdim=True)  # Large values would swamp the total.
        ordered = v.detach().sort(1, descending=True).values
        ranks = torch.arange(1, v.shape[1] + 1, device=v.device).view(-1, *[1] * (v.ndim - 2))
        kept = (v.detach() - ((ordered.cumsum(1) - self.total) / ranks).amax(1, keepdim=True)).relu().sign()
        # Found again from the codes that stay, so that it has its gradient.
        level = ((v * kept).sum(1, keepdim=True) - self.total) / kept.sum(1, keepdim=True)
        return (v - level).relu() * kept

    def value(self, x: Tensor, lmbda: Tensor) -> Tensor:
        return x.new_zeros(x.shape[0])


@dataclass(frozen=True)
class Box(Regularizer):
    """`‖λ·x‖₁`, with every code from `lower` to `upper`. Each is a number, or has a value for each atom."""

    lower: Bound
    upper: Bound
    coupled_atoms = 1

    def __post_init__(self) -> None:
        for name in ("lower", "upper"):
            given = getattr(self, name)
            if isinstance(given, Tensor) and given.requires_grad:
                raise ValueError(f"{name} needs a gradient, and a Box gives it none; pass {name}.detach()")
            values = (
                np.asarray(given.tolist() if isinstance(given, Tensor) else given, float).ravel().tolist()
            )
            object.__setattr__(self, name, values[0] if len(values) == 1 else tuple(values))
        lower, upper = np.array(self.lower), np.array(self.upper)
        is_alike = lower.size == upper.size or 1 in (lower.size, upper.size)
        if not (is_alike and ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all()):
            raise ValueError(
                f"{self!r} holds no codes; pass as many lower bounds as upper ones, and none above"
            )

    def _bounds(self, like: Tensor) -> tuple[Tensor, ...]:
        shape = (-1, *[1] * (like.ndim - 2))
        return tuple(like.new_tensor(bound).view(shape) for bound in (self.lower, self.upper))

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        if isinstance(self.lower, float) and isinstance(self.upper, float):
            return shrink(v, threshold).clamp(self.lower, self.upper)
        return shrink(v, threshold).clamp(*self._bounds(v))

    def value(self, x: Tensor, lmbda: Tensor) -> Tensor:
        return L1().value(x, lmbda)

    def lmbda_max(self, correlation: Tensor) -> Tensor:
        """As for `L1`, but infinite if the bounds leave zero out."""
        lower, upper = self._bounds(correlation)
        largest = L1().lmbda_max(correlation * (correlation.clamp(lower, upper) != 0))
        return largest.masked_fill(((lower > 0) | (upper < 0)).any(), math.inf)


@dataclass(frozen=True)
class Firm(Regularizer):
    """The minimax concave penalty: `λ|x| − x²/(2·ratio)` up to `|x| = ratio·λ`, and constant beyond.

    Larger codes are not shrunk. It is not convex, so a solve ends at a stationary point.
    """

    ratio: float
    coupled_atoms = 1

    def __post_init__(self) -> None:
        check_number("ratio", self.ratio, low=1, strict=True)

    @property
    def concavity(self) -> float:  # type: ignore[override]
        return 1 / self.ratio

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        return self.prox_with_step(v, threshold, torch.ones_like(threshold))

    def prox_with_step(self, v: Tensor, lmbda: Tensor, step: Tensor) -> Tensor:
        # A step of `ratio` or more makes it a hard threshold.
        slack = (1 - step / self.ratio).clamp(min=1e-6)
        threshold = lmbda * step * (self.ratio / step).clamp(max=1).sqrt()
        return v * (kept_share(v.abs(), threshold) / slack).clamp(max=1)

    def value(self, x: Tensor, lmbda: Tensor) -> Tensor:
        size = torch.minimum(x.abs(), self.ratio * lmbda)
        return sum_per_sample(size * (lmbda - size / (2 * self.ratio)))

    def lmbda_max(self, correlation: Tensor) -> Tensor:
        return L1().lmbda_max(correlation)
