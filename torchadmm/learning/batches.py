"""Random samples and patches of the training signals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import DataLoader, RandomSampler, SequentialSampler, default_collate

from ..core.devices import moved_like
from ..layers.inputs import check_tensor
from ..model.scaling import power_of_two

# Of a dataset, so many signals say how large a crop can be.
SIZES_SEEN = 32
# Values that are kept from a loader which must be run through.
MOST_LOADED = 1 << 27
# A default crop's side is at least the first, and holds so many filters, by the number of their axes.
LEAST_CROP = 64
FILTERS_PER_CROP = (0, 8, 4, 2)


def _as_tensor(values: Any) -> Any:
    """A NumPy array as a tensor, and anything else as it is."""
    if not isinstance(values, np.ndarray):
        return values
    return torch.from_numpy(np.require(values, values.dtype.newbyteorder("="), ["C", "W"]))


def _contents(loader: DataLoader[Any]) -> Any:
    """Its dataset, if that is what it gives. Otherwise the signals of one pass."""
    takes_all = type(loader.sampler) in (RandomSampler, SequentialSampler) and loader.batch_size
    if takes_all and loader.collate_fn is default_collate:
        return loader.dataset
    signals: list[Tensor] = []
    total = 0
    for batch in loader:
        batch = batch[0] if isinstance(batch, tuple | list) else batch
        check_tensor("signals", batch)
        signals += batch.unbind()
        if (total := total + batch.numel()) >= MOST_LOADED:
            break
    return signals


class Sampler:
    """`signals` has a length and gives one signal per index, so it need not fit in memory."""

    def __init__(self, signals: Any, like: Tensor, crop: int | list[int] | None, groups: int = 1) -> None:
        signals = _contents(signals) if isinstance(signals, DataLoader) else _as_tensor(signals)
        if not hasattr(signals, "__getitem__") or not hasattr(signals, "__len__") or not len(signals):
            raise ValueError(
                "signals is empty or cannot be indexed; pass a tensor, a list, a Dataset or a DataLoader"
            )
        self.signals = signals
        self.like = like
        self.groups = groups
        self.channels = like.shape[1] * groups
        step = 1 if isinstance(signals, list | tuple) else -(-len(signals) // SIZES_SEEN)
        shapes = [self._signal(index).shape[1:] for index in range(0, len(signals), step)]
        sizes = map(max, zip(*shapes, strict=True))
        kernel = np.array(like.shape[2:], int)
        crops = np.maximum(LEAST_CROP, FILTERS_PER_CROP[len(kernel)] * kernel) if crop is None else crop
        self.crop = tuple(map(min, sizes, np.maximum(crops, 2 * kernel).tolist()))

    def _signal(self, index: int) -> Tensor:
        signal = self.signals[index]
        if isinstance(signal, tuple | list):  # A dataset's (signal, label).
            signal = signal[0]
        signal = _as_tensor(signal)
        check_tensor("signals", signal)
        if signal.ndim != self.like.ndim - 1 or len(signal) != self.channels:
            wanted = ", ".join([str(self.channels), *["size"] * (self.like.ndim - 2)])
            raise ValueError(
                f"signals[{index}] has shape {tuple(signal.shape)}; pass signals of shape ({wanted})"
            )
        return signal

    def draw(
        self, random: np.random.Generator, count: int, size: Sequence[int], own: slice = slice(None)
    ) -> Tensor:
        """The part `own` of `count` random crops. The generator moves on alike whichever part is taken."""
        indices = random.integers(len(self.signals), size=count)[own]
        corners = random.random((count, len(size)))[own]
        if not len(indices):
            return self.like.new_zeros(0, self.channels, *size)
        if isinstance(self.signals, Tensor) and not size:
            batch = self.signals.index_select(0, torch.from_numpy(indices).to(self.signals.device))
        else:
            batch = torch.stack(
                [self._crop(int(i), corner, size) for i, corner in zip(indices, corners, strict=True)]
            )
        if (
            not batch.sum().isfinite()
            and (is_infinite := batch.isinf().flatten(1).any(1).cpu().numpy()).any()
        ):
            raise ValueError(
                f"signals[{indices[is_infinite][0]}] holds infinity; mark what is missing with NaN"
            )
        return moved_like(batch.detach(), self.like)

    def _crop(self, index: int, corner: np.ndarray, size: Sequence[int]) -> Tensor:
        signal = self._signal(index)
        for axis, (fraction, length) in enumerate(zip(corner, size, strict=True), start=1):
            if signal.shape[axis] < length:  # A short one is filled up with silence.
                signal = F.pad(signal, [0, 0] * (signal.ndim - 1 - axis) + [0, length - signal.shape[axis]])
            signal = signal.narrow(axis, int(fraction * (signal.shape[axis] - length + 1)), length)
        return signal

    def atoms(self, random: np.random.Generator, count: int) -> Tensor:
        """Unit-norm patches, strong ones preferred. A little noise parts equal ones and fills blank ones."""
        patches = self.draw(random, 8 * len(self.like), self.like.shape[2:]).reshape(-1, self.like[0].numel())
        patches = patches.nan_to_num(0.0)
        patches = patches if self.like.is_complex() else patches.real
        patches = patches / power_of_two(patches.abs().amax())  # Their squares may not fit float32.
        strength = patches.norm(dim=1).cpu() / torch.from_numpy(random.exponential(size=len(patches)))
        chosen = F.normalize(patches[strength.topk(count).indices], eps=1e-30)
        noise = moved_like(torch.from_numpy(random.standard_normal(chosen.shape)), chosen)
        chosen += 0.1 * F.normalize(noise)
        return F.normalize(chosen).view(count, *self.like.shape[1:])
