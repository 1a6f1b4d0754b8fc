"""The optimiser's state, and its checkpoint file."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..core.devices import moved_like
from ..core.per_sample import per_sample, sum_per_sample
from ..files.archive import FileError, Format
from ..layers.atoms import unit_atoms

FORMAT = Format("torchadmm-checkpoint", 1, "checkpoint")
MOMENTUM = 0.7
MEMORY = 0.9
ARRAYS = ("dictionary", "momentum", "energy", "age", "usage")


@dataclass
class Learning:
    """Adam on the unit sphere, with one step size per atom, so that steps keep the gradient's direction."""

    dictionary: Tensor
    momentum: Tensor
    energy: Tensor
    """A running mean of each atom's squared gradient."""
    age: Tensor
    """Steps since each atom was drawn."""
    usage: Tensor
    """The sum of each atom's squared codes since the last search for dead atoms."""
    objectives: list[float]
    """One for each step taken."""

    @classmethod
    def start(cls, dictionary: Tensor) -> "Learning":
        energy, age, usage = (dictionary.real.new_zeros(len(dictionary)) for _ in range(3))
        return cls(unit_atoms(dictionary), torch.zeros_like(dictionary), energy, age, usage, [])

    def descend(self, gradient: Tensor, rate: float) -> None:
        atoms = self.dictionary
        gradient = gradient - atoms * per_sample(sum_per_sample((gradient * atoms.conj()).real), atoms)
        self.age += 1
        self.momentum.lerp_(gradient, 1 - MOMENTUM)
        self.energy.lerp_(sum_per_sample(gradient.abs().square()), 1 - MEMORY)
        size = (self.energy / (1 - MEMORY**self.age)).sqrt() * (1 - MOMENTUM**self.age)
        self.dictionary = unit_atoms(
            atoms - rate * self.momentum / per_sample(torch.where(size > 0, size, 1.0), atoms)
        )

    def replace(self, dead: Tensor, atoms: Tensor) -> None:
        self.dictionary[dead] = atoms
        self.momentum[dead] = self.energy[dead] = self.age[dead] = 0

    def save(self, path: Path, settings: dict[str, Any]) -> None:
        arrays = {name: getattr(self, name).cpu().numpy() for name in ARRAYS}
        FORMAT.write(path, settings=json.dumps(settings), objectives=self.objectives, **arrays)

    @staticmethod
    def saved_crop(path: Path) -> list[int] | None:
        with FORMAT.open(path) as arrays:
            return json.loads(str(arrays["settings"])).get("crop")

    @classmethod
    def load(cls, path: Path, settings: dict[str, Any], like: Tensor) -> "Learning":
        with FORMAT.open(path) as arrays:
            saved = json.loads(str(arrays["settings"]))
            if changed := [name for name in saved if saved[name] != settings.get(name)]:
                raise FileError(
                    path,
                    f"this checkpoint comes from a run with other {' and '.join(changed)}; "
                    "delete it to start afresh",
                )
            tensors = {name: moved_like(torch.from_numpy(arrays[name]), like.real) for name in ARRAYS}
            return cls(**tensors, objectives=arrays["objectives"].tolist())
