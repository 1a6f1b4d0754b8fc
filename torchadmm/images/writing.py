"""Writing pictures, so that no file of a user's is lost."""

import hashlib
import io
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor

from ..files.atomic import atomic_write, keep_aside
from .extras import Extras
from .picture import Picture
from .tiff import Tiff
from .tiff_writing import write_frames

STAMP = b"tEXttorchadmm\0"
END_SIZE, STAMP_SIZE = 12, 8 + len(STAMP) + 64
HEADER_SIZE, METRES_PER_INCH, NO_EXTRAS = 33, 0.0254, Extras()


def write_png(path: Path, pixels: Tensor, bit_depth: int = 8, extras: Extras = NO_EXTRAS) -> Path | None:
    """`pixels` is `(C, H, W)`, and is clipped to [0, 1]. Of 2 or 4 channels, the last is the opacity.

    Returns what `store_png` does.
    """
    levels = _levels(pixels, bit_depth)
    if bit_depth == 16 and len(pixels) > 1:  # Pillow cannot write these.
        import imagecodecs  # On first use, so that only a file that needs it fails without it.

        content = bytes(imagecodecs.png_encode(np.ascontiguousarray(levels), level=3))
    else:
        Image.fromarray(levels).save(file := io.BytesIO(), "PNG", compress_level=3)
        content = file.getvalue()
    return store_png(
        path, content[:HEADER_SIZE] + b"".join(map(_framed, _chunks(extras))) + content[HEADER_SIZE:]
    )


def write_tiff(path: Path, pictures: Iterable[Picture], source: Tiff | None = None) -> Path | None:
    """Frame by frame, with a stamp after the end. Returns what `store_png` does."""
    with atomic_write(path) as file:
        write_frames(file, pictures, source)
        size = file.seek(0, os.SEEK_END)
        file.flush()
        file.write(_stamp(_hash(Path(file.name), size)))
        return None if _ends_in_its_stamp(path) else keep_aside(path)


def _hash(path: Path, size: int) -> str:
    """Of a file's first bytes."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(max(0, min(size - file.tell(), 1 << 20))):
            digest.update(block)
    return digest.hexdigest()


def _ends_in_its_stamp(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        size = file.seek(-STAMP_SIZE, os.SEEK_END)
        return file.read() == _stamp(_hash(path, size))
    return False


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


def store_png(path: Path, content: bytes) -> Path | None:
    """Write it with a stamp. A file that we did not write, or that was edited since, is kept aside.

    Returns where that file went.
    """
    kept = None if _is_replaceable(path, content) else keep_aside(path)
    with atomic_write(path) as file:
        file.write(_stamped(content))
    return kept


def _stamp(digest: str) -> bytes:
    """A text chunk that holds the hash of the rest of its file."""
    return _framed(STAMP + digest.encode())


def _stamped(content: bytes) -> bytes:
    return content[:-END_SIZE] + _stamp(hashlib.sha256(content).hexdigest()) + content[-END_SIZE:]


def _is_replaceable(path: Path, content: bytes) -> bool:
    try:
        old = path.read_bytes() if path.is_file() else b""
    except OSError:
        return False
    return old in (content, _stamped(old[: -STAMP_SIZE - END_SIZE] + old[-END_SIZE:]))


def _framed(chunk: bytes) -> bytes:
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
