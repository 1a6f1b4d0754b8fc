"""A dictionary as a picture."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.devices import cpu_by_default

MOST_ATOMS = 256


@cpu_by_default()
def dictionary_picture(dictionary: Tensor, zoom: int = 4) -> Tensor:
    """Draw the first atoms in a grid `(1 or 3, H, W)`, each at full contrast with zero as mid-grey."""
    atoms = dictionary.detach()[:MOST_ATOMS].real.float().cpu().nan_to_num(0.0, 0.0, 0.0)
    if atoms.ndim == 2:
        side = math.isqrt(atoms.shape[1] - 1) + 1
        atoms = F.pad(atoms, (0, side**2 - atoms.shape[1])).view(-1, 1, side, side)
    elif atoms.ndim == 3:
        atoms = atoms[:, None]
    elif atoms.ndim == 5:
        atoms = atoms[:, :, atoms.shape[2] // 2]
    if atoms.shape[1] != 3:
        strongest = atoms.square().sum((2, 3)).argmax(1)
        atoms = atoms[torch.arange(len(atoms)), strongest, None]
    atoms = 0.5 + 0.5 * atoms / atoms.abs().amax((1, 2, 3), keepdim=True).clamp(min=1e-30)

    # torchvision's make_grid would do, but importing torchvision takes longer than most solves.
    columns = math.isqrt(len(atoms) - 1) + 1
    cells = F.pad(atoms, (1, 0, 1, 0, 0, 0, 0, -len(atoms) % columns), value=1.0)
    grid = cells.unflatten(0, (-1, columns)).permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)
    return F.pad(grid, (0, 1, 0, 1), value=1.0).repeat_interleave(zoom, 1).repeat_interleave(zoom, 2)
