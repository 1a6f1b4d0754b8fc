"""Follows a layer over its calls: how its figures move, and which atoms have fallen out of use."""

from collections import defaultdict
from dataclasses import dataclass, field

import torch
from torch import Tensor

MOST_POINTS = 128
# An atom is dead once it has been unused for so many calls, while the average atom was used so many times.
SILENT_CALLS = 20
SILENT_SHARE = 1000
NAMED_ATOMS = 8


@dataclass
class Trend:
    """One figure's values over the calls, thinned out so that memory stays bounded."""

    points: list[float] = field(default_factory=list)
    every: int = 1
    count: int = 0
    total: float = 0.0
    latest: float = 0.0

    def add(self, value: float) -> None:
        if self.count % self.every == 0:
            self.points.append(value)
        if len(self.points) > MOST_POINTS:
            self.points = self.points[::2]
            self.every *= 2
        self.count += 1
        self.total += value
        self.latest = value

    @property
    def mean(self) -> float:
        return self.total / self.count


class LayerTrends:
    """One layer's figures over its calls, and how long each atom has gone unused."""

    def __init__(self) -> None:
        self.figures: dict[str, Trend] = defaultdict(Trend)
        self.calls = 0
        self.has_advice = False
        self.had_advice = False
        self.drawn: int | None = None
        """The hash of the last picture of the dictionary."""
        # For each atom, since its last use.
        self._silent_calls = torch.zeros(0, device="cpu")
        self._silent_codes = torch.zeros(0, device="cpu")

    @property
    def share_converged(self) -> float | None:
        """The share of samples that converged, over all calls. A fixed count has none."""
        return self.figures["share_converged"].mean if "share_converged" in self.figures else None

    def add(self, summary: dict[str, float]) -> None:
        self.calls += 1
        for name, value in summary.items():
            self.figures[name].add(value)

    def add_use(self, used: Tensor, nonzeros: float) -> None:
        """Note which atoms have a code in this call, and how many codes there are."""
        if len(used) != len(self._silent_calls):
            self._silent_calls, self._silent_codes = torch.zeros(2, len(used), device="cpu")
        self._silent_calls = torch.where(used, 0.0, self._silent_calls + 1)
        self._silent_codes = torch.where(used, 0.0, self._silent_codes + nonzeros)

    def dead_atoms(self, unit_norm: bool) -> list[str]:
        """Name the dead atoms in one finding, if there are any."""
        atoms = len(self._silent_calls)
        dead = (self._silent_calls >= SILENT_CALLS) & (self._silent_codes >= SILENT_SHARE * atoms)
        if not dead.any():
            return []
        numbers = dead.nonzero()[:, 0].tolist()
        names = ", ".join(map(str, numbers[:NAMED_ATOMS])) + ", ..." * (len(numbers) > NAMED_ATOMS)
        remedy = "a smaller lmbda" if unit_norm else "a smaller lmbda, or unit_norm=True"
        return [
            f"{len(numbers)} of {atoms} atoms are dead: {names}. They have had no code for "
            f"{int(self._silent_calls[dead].min())} calls, and so no gradient. Try {remedy}."
        ]
