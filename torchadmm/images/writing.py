"""Pictures as PNG files of 1, 8 or 16 bits."""

import hashlib
import io
import struct
import zlib
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor

from ..files.atomic import atomic_write, keep_aside

STAMP = b"tEXttorchadmm\0"
END_SIZE, STAMP_SIZE = 12, 8 + len(STAMP) + 64


def write_png(path: Path, pixels: Tensor, bit_depth: int = 8) -> Path | None:
    """`pixels` is `(1 or 3, H, W)`, and is clipped to [0, 1]. Returns what `store_png` does."""
    levels = pixels.detach().clamp(0, 1).mul_(2**bit_depth - 1).round_().permute(1, 2, 0).cpu().numpy()
    if bit_depth == 16 and len(pixels) == 3:
        return store_png(path, _deep_colour_png(levels))
    levels, file = levels.astype({1: np.bool_, 8: np.uint8, 16: np.uint16}[bit_depth]), io.BytesIO()
    Image.fromarray(levels[..., 0] if len(pixels) == 1 else levels).save(file, "PNG", compress_level=3)
    return store_png(path, file.getvalue())


def store_png(path: Path, content: bytes) -> Path | None:
    """Write it with a stamp. A file that we did not write, or that was edited since, is kept aside.

    Returns where that file went.
    """
    kept = None if _is_replaceable(path, content) else keep_aside(path)
    with atomic_write(path) as file:
        file.write(_stamped(content))
    return kept


def _stamped(content: bytes) -> bytes:
    """With a text chunk that holds the hash of the rest."""
    stamp = _framed(STAMP + hashlib.sha256(content).hexdigest().encode())
    return content[:-END_SIZE] + stamp + content[-END_SIZE:]


def _is_replaceable(path: Path, content: bytes) -> bool:
    try:
        old = path.read_bytes() if path.is_file() else b""
    except OSError:
        return False
    return old in (content, _stamped(old[: -STAMP_SIZE - END_SIZE] + old[-END_SIZE:]))


def _framed(chunk: bytes) -> bytes:
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))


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
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(_framed, chunks))
