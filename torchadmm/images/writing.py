"""Pictures as PNG files of 1, 8 or 16 bits."""

import struct
import zlib
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor

from ..files.atomic import atomic_write


def write_png(path: Path, pixels: Tensor, bit_depth: int = 8) -> None:
    """`pixels` is `(1 or 3, H, W)`, and is clipped to [0, 1]."""
    levels = pixels.detach().clamp(0, 1).mul_(2**bit_depth - 1).round_().permute(1, 2, 0).cpu().numpy()
    with atomic_write(path) as file:
        if bit_depth == 16 and len(pixels) == 3:
            file.write(_deep_colour_png(levels))
        else:
            levels = levels.astype({1: np.bool_, 8: np.uint8, 16: np.uint16}[bit_depth])
            Image.fromarray(levels[..., 0] if len(pixels) == 1 else levels).save(
                file, "PNG", compress_level=3
            )


def _deep_colour_png(levels: np.ndarray) -> bytes:
    """Pillow cannot write 16-bit colour."""
    height, width, _ = levels.shape
    rows = levels.astype(">u2", order="C").view(np.uint8).reshape(height, -1)
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 16, 2, 0, 0, 0),
        b"IDAT"
        + zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes(), 3),  # Each row starts with filter 0.
        b"IEND",
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )
