"""Picture files as a viewer shows them: upright, in sRGB, and with transparent parts on white."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from ..files.archive import FileError, damage_named
from ..files.codes import MAX_MEGAPIXELS
from .colour import deep_to_srgb, shallow_to_srgb
from .extras import Extras, read_extras

# Only these decoders see users' files. Some of Pillow's others start outside programs.
FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000", "AVIF", "TGA")
SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pbm", ".pgm"}
    | {".ppm", ".pnm", ".jp2", ".avif", ".tga"}
)
# Pictures all the same, so they are reported and not passed over.
UNSUPPORTED_SUFFIXES = frozenset({".heic", ".heif", ".jxl", ".dng", ".cr2", ".cr3", ".nef", ".arw"})
BITS_PER_SAMPLE, PHOTOMETRIC, PLANAR_CONFIGURATION = 258, 262, 284
NATIVE_ORDER = {"F;32BF": "F;32NF", "I;16BS": "I;16NS", "I;32BS": "I;32NS"}
GREY_MODES = ("1", "L", "LA", "La")


class Picture(NamedTuple):
    pixels: Tensor
    """float32 `(1 or 3, H, W)` in [0, 1]."""
    bit_depth: int
    alpha: Tensor | None = None
    extras: Extras = Extras()

    @property
    def bits_in_use(self) -> int:
        """Cameras and microscopes put 8 to 14 bits into 16-bit files."""
        if self.bit_depth < 16:
            return self.bit_depth
        needed = round(float(self.pixels.max()) * 65535).bit_length()
        return next(bits for bits in (8, 10, 12, 14, 16) if bits >= needed)

    @property
    def white(self) -> float:
        """The largest value that the bits in use can hold."""
        return (2**self.bits_in_use - 1) / (2**self.bit_depth - 1)


def read_picture(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> Picture:
    """Of a file with several pages, the first."""
    picture = _read_page(path, max_megapixels, 0, as_stored=False)
    pixels, alpha = picture.pixels, picture.alpha
    return picture if alpha is None else picture._replace(pixels=pixels * alpha + (1 - alpha))


def read_pages(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> list[Picture]:
    """Every page, upright, with its colours apart from its transparency and in its own profile."""
    pages = [_read_page(path, max_megapixels, 0, as_stored=True)]
    for page in range(1, count := pages[0].extras.pages):
        known = sum(picture.pixels[0].numel() for picture in pages)
        if known + (count - page) * pages[-1].pixels[0].numel() > max_megapixels * 1e6:
            raise FileError(
                path,
                f"its {count} pages are past the limit of {max_megapixels:g} megapixels; "
                "raise --max-megapixels",
            )
        pages.append(_read_page(path, max_megapixels, page, as_stored=True))
    return pages


def _read_page(path: Path, max_megapixels: float, page: int, as_stored: bool) -> Picture:
    with damage_named(path), _opened(path, max_megapixels, page) as image:
        extras, grey = read_extras(image), image.mode in GREY_MODES or image.mode.startswith(("I", "F"))
        keeps = as_stored and extras.profile_fits(1 if grey else 3) and image.mode not in ("CMYK", "LAB")
        info = {} if keeps else image.info
        if image.mode.startswith(("I", "F")):
            values, depth = _deep_grey(path, image), 16
        elif _tiff_tags(image).get(PLANAR_CONFIGURATION) == 2 and 16 in _tiff_tags(image).get(
            BITS_PER_SAMPLE, ()
        ):
            raise FileError(path, "16-bit colours in separate planes are not supported; save it interleaved")
        elif _has_deep_colour(image):
            with _opened(path, max_megapixels, page) as again:
                values, depth = _deep_colour(image, again), 16
        else:
            values, depth = _shallow(image, info), 1 if image.mode == "1" else 8
        channels = 1 if values.shape[2] < 3 else 3
        if depth == 16:
            values[..., :channels] = deep_to_srgb(values[..., :channels], info)
    if as_stored and extras.profile and not (keeps and extras.profile_fits(channels)):
        extras = extras._replace(profile=b"", others=(*extras.others, "colour profile"))
    pixels, alpha = torch.from_numpy(values).permute(2, 0, 1).tensor_split([channels])
    return Picture(
        pixels.contiguous(), depth, alpha if len(alpha) and alpha.min() < 1 + as_stored else None, extras
    )


@contextmanager
def _opened(path: Path, max_megapixels: float, page: int) -> Iterator[Image.Image]:
    if not path.stat().st_size:
        raise FileError(path, "it is empty")
    if path.suffix.lower() in UNSUPPORTED_SUFFIXES:
        raise FileError(path, f"{path.suffix} files are not supported; convert it to PNG, TIFF or JPEG")
    Image.init()
    # Our own limit takes the place of Pillow's.
    pillows_limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
            Image.open(file, formats=[name for name in FORMATS if name in Image.OPEN]) as image,
        ):
            if page:
                image.seek(page)
            check_size(path, image.width, image.height, max_megapixels)
            yield image
    except UnidentifiedImageError:
        raise FileError(path, "it is not a picture in a supported format, or its header is damaged") from None
    finally:
        Image.MAX_IMAGE_PIXELS = pillows_limit


def check_size(path: Path, width: int, height: int, max_megapixels: float) -> None:
    if width * height > max_megapixels * 1e6:
        raise FileError(
            path,
            f"its {width}x{height} pixels are past the limit of {max_megapixels:g} megapixels; "
            "raise --max-megapixels",
        )


def _upright(image: Image.Image) -> Image.Image:
    image.load()
    with suppress(Exception):  # A viewer shows a picture whose metadata is broken.
        ImageOps.exif_transpose(image, in_place=True)
    return image


def _scaled(levels: Any, white: int) -> np.ndarray:
    values = np.atleast_3d(np.asarray(levels)).astype(np.float32)
    values /= white
    return values


def _shallow(image: Image.Image, info: dict[Any, Any]) -> np.ndarray:
    image, mode, alpha = _upright(image), image.mode, None
    if image.has_transparency_data:
        image = image.convert("LA" if mode in GREY_MODES else "RGBA")
        alpha = image.getchannel("A")
    if mode in GREY_MODES:
        levels = shallow_to_srgb(image.convert("L"), info)
    else:
        levels = shallow_to_srgb(image if mode in ("CMYK", "LAB") else image.convert("RGB"), info)
        if mode in ("P", "PA") and (levels == levels[..., :1]).all():
            levels = levels[..., 0]
    return _scaled(levels if alpha is None else np.dstack([levels, np.asarray(alpha)]), 255)


def _tiff_tags(image: Image.Image) -> Any:
    return getattr(image, "tag_v2", {})


def _deep_grey(path: Path, image: Image.Image) -> np.ndarray:
    tags, clear = _tiff_tags(image), image.info.get("transparency")
    white = 1 if image.mode == "F" else 4095 if tags.get(BITS_PER_SAMPLE) == (12,) else 65535
    inverted = tags.get(PHOTOMETRIC) == 0  # TIFF's "white is zero", which Pillow applies to 8 bits and fewer.
    _mend_byte_order(image)
    levels = np.asarray(_upright(image))
    if not 0 <= levels.min() <= levels.max() <= white:
        raise FileError(
            path, f"its values run from {levels.min():g} to {levels.max():g}; scale them to 0..{white}"
        )
    shown = white - levels if inverted else levels
    return _scaled(shown if clear is None else np.dstack([shown, white * (levels != clear)]), white)


def _mend_byte_order(image: Any) -> None:
    """libtiff unpacks to the machine's byte order, and for these types Pillow expects the file's."""
    for i, tile in enumerate(image.tile):
        if tile[0] == "libtiff" and (native := NATIVE_ORDER.get(_raw_mode(tile))):
            image.tile[i] = tile._replace(args=(native, *tile.args[1:]))


def _raw_mode(tile: Any) -> str:
    return tile[3] if isinstance(tile[3], str) else str(tile[3][0]) if tile[3] else ""


def _has_deep_colour(image: Any) -> bool:
    layouts = {_raw_mode(tile)[:-1] for tile in image.tile}
    return len(layouts) == 1 and layouts <= {"RGB;16", "RGBA;16", "RGBX;16", "LA;16"}


def _decoded_as(image: Any, raw_mode: str) -> np.ndarray:
    image.tile = [
        tile._replace(args=raw_mode if isinstance(tile.args, str) else (raw_mode, *tile.args[1:]))
        for tile in image.tile
    ]
    return np.asarray(_upright(image)).astype(np.uint16)


def _deep_colour(image: Any, again: Any) -> np.ndarray:
    """Pillow keeps the high byte of 16-bit colour. Told the opposite byte order, it keeps the low one."""
    mode = _raw_mode(image.tile[0])
    if mode.startswith("LA"):
        pairs = _decoded_as(image, "RGBA")
        return _scaled(pairs[..., 0::2] << 8 | pairs[..., 1::2], 65535)
    little = mode.endswith("L") or (mode.endswith("N") and sys.byteorder == "little")
    return _scaled(_decoded_as(image, mode) << 8 | _decoded_as(again, mode[:-1] + "LB"[little]), 65535)
