"""What was worked out from a frozen dictionary, kept for the next call."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .devices import has_values, is_capturing, is_on_host
from .saved_tensors import outside_selective_checkpoint

Value = TypeVar("Value")
CAPACITY = 3


def _kind(dictionary: Tensor) -> Hashable:
    return dictionary.shape, dictionary.dtype, dictionary.device, torch.is_inference_mode_enabled()


class Memo:
    """Values that follow from a dictionary. It is compared by value, as edits may leave no trace."""

    def __init__(self) -> None:
        self.entries: dict[tuple, tuple[Tensor, Any]] = {}

    @outside_selective_checkpoint()  # Which operations run depends on what is kept.
    def copy_of(self, dictionary: Tensor) -> Tensor:
        """A copy that nobody edits. On a CPU an equal one serves again, as comparing beats allocating."""
        for (_, kind), (kept, _) in self.entries.items():
            if is_on_host(dictionary) and kind == _kind(dictionary) and torch.equal(kept, dictionary):
                return kept
        return dictionary.clone()

    def recall(self, dictionary: Tensor, purpose: Hashable, make: Callable[[], Value]) -> Value:
        """The value made for this purpose, or a new one. `dictionary` is kept, so nobody may edit it."""
        if not has_values(dictionary) or is_capturing(dictionary):  # A graph is replayed on other values.
            return make()
        key = purpose, _kind(dictionary)
        entry = self.entries.get(key)
        if entry is None or not (entry[0] is dictionary or torch.equal(entry[0], dictionary)):
            entry = (dictionary, make())
        # A new dict each time, as threads may share a layer.
        others = [(name, old) for name, old in self.entries.items() if name != key]
        self.entries = dict([*others[1 - CAPACITY :], (key, entry)])
        return entry[1]
