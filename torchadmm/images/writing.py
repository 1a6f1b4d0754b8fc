"""Pictures as PNG and TIFF files of 1, 8 or 16 bits."""

import hashlib
import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, TiffImagePlugin
from torch import Tensor

from ..files.atomic import atomic_write, keep_aside
from .extras import Extras

STAMP = b"tEXttorchadmm\0"
END_SIZE, STAMP_SIZE = 12, 8 + len(STAMP) + 64
HEADER_SIZE, METRES_PER_INCH, NO_EXTRAS = 33, 0.0254, Extras()
COLOUR_TYPES = {2: 4, 3: 2, 4: 6}


def write_png(path: Path, pixels: Tensor, bit_depth: int = 8, extras: Extras = NO_EXTRAS) -> Path | None:
    """`pixels` is `(C, H, W)`, and is clipped to [0, 1]. Of 2 or 4 channels, the last is the opacity.

    Returns what `store_png` does.
    """
    levels = _levels(pixels, bit_depth)
    if not pillow_can_write(pixels, bit_depth):
        content = _deep_colour_png(levels)
    else:
        Image.fromarray(levels).save(file := io.BytesIO(), "PNG", compress_level=3)
        content = file.getvalue()
    return store_png(
        path, content[:HEADER_SIZE] + b"".join(map(_framed, _chunks(extras))) + content[HEADER_SIZE:]
    )


def write_tiff(path: Path, pages: list[tuple[Tensor, int, Extras]]) -> Path | None:
    """Each page as `write_png` takes it."""
    with TiffImagePlugin.AppendingTiffWriter(file := io.BytesIO()) as stack:
        for pixels, bit_depth, extras in pages:
            given = {"dpi": extras.dpi, "icc_profile": extras.profile, "exif": extras.exif}
            Image.fromarray(_levels(pixels, bit_depth)).save(
                stack, "TIFF", **{k: v for k, v in given.items() if v}
            )
            stack.newFrame()
    return _store(path, file.getvalue(), 0)


def pillow_can_write(pixels: Tensor, bit_depth: int) -> bool:
    return bit_depth < 16 or len(pixels) == 1


def _levels(pixels: Tensor, bit_depth: int) -> np.ndarray:
    bit_depth = bit_depth if len(pixels) == 1 else max(bit_depth, 8)
    levels = pixels.detach().clamp(0, 1).mul_(2**bit_depth - 1).round_().permute(1, 2, 0).squeeze(2)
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


def store_png(path: Path, content: bytes) -> Path | None:
    """Write it with a stamp. A file that we did not write, or that was edited since, is kept aside.

    Returns where that file went.
    """
    return _store(path, content, END_SIZE)


def _store(path: Path, content: bytes, tail: int) -> Path | None:
    kept = None if _is_replaceable(path, content, tail) else keep_aside(path)
    with atomic_write(path) as file:
        file.write(_stamped(content, tail))
    return kept


def _stamped(content: bytes, tail: int) -> bytes:
    """With a text chunk that holds the hash of the rest, so many bytes before the end."""
    stamp, cut = _framed(STAMP + hashlib.sha256(content).hexdigest().encode()), len(content) - tail
    return content[:cut] + stamp + content[cut:]


def _is_replaceable(path: Path, content: bytes, tail: int) -> bool:
    try:
        old = path.read_bytes() if path.is_file() else b""
    except OSError:
        return False
    return old in (content, _stamped(old[: -STAMP_SIZE - tail] + old[len(old) - tail :], tail))


def _framed(chunk: bytes) -> bytes:
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))


def _deep_colour_png(levels: np.ndarray) -> bytes:
    """Pillow cannot write 16-bit colour."""
    height, width, channels = levels.shape
    rows = levels.astype(">u2", order="C").view(np.uint8).reshape(height, -1)
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 16, COLOUR_TYPES[channels], 0, 0, 0),
        b"IDAT"
        + zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes(), 3),  # Each row starts with filter 0.
        b"IEND",
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(_framed, chunks))
