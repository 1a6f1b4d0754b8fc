"""What was worked out from a frozen dictionary, kept for the next call."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .devices import has_values, is_capturing

Value = TypeVar("Value")
CAPACITY = 3


class Memo:
    """Dictionaries are compared by value, as an edit through `.data` leaves no other trace."""

    def __init__(self) -> None:
        self.entries: dict[Hashable, tuple[Tensor, Any]] = {}

    def recall(self, dictionary: Tensor, purpose: Hashable, make: Callable[[], Value]) -> Value:
        """`dictionary` is kept, so it must be a copy that nobody edits."""
        if not has_values(dictionary) or is_capturing(dictionary):  # A graph is replayed on other values.
            return make()
        key = (
            purpose,
            dictionary.shape,
            dictionary.dtype,
            dictionary.device,
            torch.is_inference_mode_enabled(),
        )
        entry = self.entries.get(key)
        if entry is None or not torch.equal(entry[0], dictionary):
            entry = (dictionary, make())
        # A new dict each time, as threads may share a layer.
        others = [(name, old) for name, old in self.entries.items() if name != key]
        self.entries = dict([*others[1 - CAPACITY :], (key, entry)])
        return entry[1]
