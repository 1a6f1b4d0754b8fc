"""What a compact file holds beside the codes: pictures as rounded cosine transforms of 8×8 blocks."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

SIDE = 8
SHRINK = 4
# A value is rounded up only from here, as zeros cost nothing to store.
ROUND_UP_FROM = 0.6


def waves() -> Tensor:
    """An orthonormal basis of flattened blocks, in rows."""
    index = torch.arange(SIDE, dtype=torch.float32, device="cpu")
    lines = F.normalize(torch.cos(math.pi * index[:, None] * (index + 0.5) / SIDE))
    return torch.kron(lines, lines)


def opponent_colours(channels: int) -> Tensor:
    """Orthonormal rows, so errors keep their size: brightness, red against blue, and green against both."""
    rows = torch.tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]], dtype=torch.float32)
    return F.normalize(rows[:channels, :channels])


def block_grid(channels: int, height: int, width: int) -> tuple[int, int, int, int]:
    return channels, -(-height // SIDE), -(-width // SIDE), SIDE**2


def to_blocks(pixels: Tensor) -> Tensor:
    """`(channels, H, W)` to `(channels, rows, columns, frequencies)`."""
    channels, rows, columns, _ = grid = block_grid(*pixels.shape)
    pixels = F.pad(pixels, (0, -pixels.shape[2] % SIDE, 0, -pixels.shape[1] % SIDE), mode="replicate")
    blocks = torch.tensordot(opponent_colours(channels), pixels, 1).view(channels, rows, SIDE, columns, SIDE)
    return (blocks.transpose(2, 3).reshape(grid) @ waves().T).contiguous()


def from_blocks(blocks: Tensor, height: int, width: int) -> Tensor:
    channels, rows, columns, _ = blocks.shape
    pixels = (blocks @ waves()).view(channels, rows, columns, SIDE, SIDE).transpose(2, 3)
    pixels = pixels.reshape(channels, rows * SIDE, columns * SIDE)[:, :height, :width]
    return torch.tensordot(opponent_colours(channels).T, pixels, 1)


def rounded(blocks: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """The flat indices and the levels of what does not round to zero."""
    levels = blocks.abs().div_(step).add_(1 - ROUND_UP_FROM).floor_().copysign_(blocks).flatten()
    indices = levels.nonzero()[:, 0]
    return indices, levels[indices].long()


def enlarged(small: Tensor, height: int, width: int) -> Tensor:
    return F.interpolate(small[None], scale_factor=SHRINK, mode="bicubic")[0, :, :height, :width]
