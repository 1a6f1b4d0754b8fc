"""The lengths of atoms, and atoms scaled to unit length."""

import torch
from torch import Tensor

from ..core.devices import precise_dtype


def atom_lengths(atoms: Tensor) -> Tensor:
    """Each atom's length. It is summed in float64 if possible, as a dead filter's squares underflow."""
    precise = precise_dtype(atoms).to_complex() if atoms.is_complex() else precise_dtype(atoms)
    axes = tuple(range(1, atoms.ndim))
    return torch.linalg.vector_norm(atoms, dim=axes, keepdim=True, dtype=precise).to(atoms.real.dtype)


def unit_atoms(atoms: Tensor, lengths: Tensor | None = None) -> Tensor:
    """The atoms over their lengths. A zero atom stays zero, with a finite gradient."""
    if lengths is not None:
        return atoms / torch.threshold(lengths, 0.0, 1.0)
    sizes = atoms.abs() if atoms.is_complex() else atoms
    energy = sizes.square().sum(tuple(range(1, atoms.ndim)), keepdim=True)
    return atoms / torch.threshold(energy, 0.0, 1.0).sqrt()
