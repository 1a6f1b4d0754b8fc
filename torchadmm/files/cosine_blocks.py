"""Rounded cosine transforms of 8×8 blocks, which hold what the codes of a compact file leave out."""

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
    """An orthonormal basis of colours, in rows: brightness, red against blue, and green against both."""
    rows = torch.tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]], dtype=torch.float32)
    return F.normalize(rows[:channels, :channels])


def block_grid(channels: int, height: int, width: int) -> tuple[int, int, int, int]:
    return channels, -(-height // SIDE), -(-width // SIDE), SIDE**2


def to_blocks(pixels: Tensor) -> Tensor:
    """Transform pixels `(channels, H, W)` to cosine blocks `(channels, rows, columns, frequencies)`."""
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
    """Round the blocks to multiples of `step`. Returns the flat indices and levels of the non-zeros."""
    levels = blocks.abs().div_(step).add_(1 - ROUND_UP_FROM).floor_().copysign_(blocks).flatten()
    indices = levels.nonzero()[:, 0]
    return indices, levels[indices].long()


def enlarged(small: Tensor, height: int, width: int) -> Tensor:
    return F.interpolate(small[None], scale_factor=SHRINK, mode="bicubic")[0, :, :height, :width]
