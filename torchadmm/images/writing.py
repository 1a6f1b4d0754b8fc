"""PNG files of any depth, with their metadata."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor

from ..files.stamp import png_chunk
from .extras import Extras

HEADER_SIZE = 33
METRES_PER_INCH = 0.0254
NO_EXTRAS = Extras()


def write_png(path: Path, pixels: Tensor, bit_depth: int = 8, extras: Extras = NO_EXTRAS) -> None:
    """Write `as_png` to a file, with no stamp."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(as_png(pixels, bit_depth, extras))


def as_png(pixels: Tensor, bit_depth: int = 8, extras: Extras = NO_EXTRAS) -> bytes:
    """Encode `(C, H, W)` pixels, clipped to [0, 1]. Of 2 or 4 channels, the last is the opacity."""
    levels = _levels(pixels, bit_depth)
    if bit_depth == 16 and len(pixels) > 1:  # Pillow cannot write these.
        import imagecodecs  # On first use, so that only a file that needs it fails without it.

        content = bytes(imagecodecs.png_encode(np.ascontiguousarray(levels), level=3))
    else:
        Image.fromarray(levels).save(file := io.BytesIO(), "PNG", compress_level=3)
        content = file.getvalue()
    return content[:HEADER_SIZE] + b"".join(map(png_chunk, _chunks(extras))) + content[HEADER_SIZE:]


def _levels(pixels: Tensor, bit_depth: int) -> np.ndarray:
    bit_depth = bit_depth if len(pixels) == 1 else max(bit_depth, 8)
    levels = (
        pixels.detach().nan_to_num().clamp_(0, 1).mul_(2**bit_depth - 1).round_().permute(1, 2, 0).squeeze(2)
    )
    return levels.cpu().numpy().astype({1: np.bool_, 8: np.uint8, 16: np.uint16}[bit_depth])


def _chunks(extras: Extras) -> Iterator[bytes]:
    if extras.profile:
        yield b"iCCPICC Profile\0\0" + zlib.compress(extras.profile)
    if extras.dpi:
        yield b"pHYs" + struct.pack(">IIB", *(round(value / METRES_PER_INCH) for value in extras.dpi), 1)
    if extras.exif:
        yield b"eXIf" + extras.exif
    if extras.xmp:
        yield b"iTXtXML:com.adobe.xmp\0\0\0\0\0" + extras.xmp
