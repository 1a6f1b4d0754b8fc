"""Picture files as a viewer shows them: upright, in sRGB, and with transparent parts on white."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, UnidentifiedImageError

from ..files.archive import FileError, damage_named
from ..files.codes import MAX_MEGAPIXELS
from ..files.units import channel_spans, fit_units
from ..files.value_range import ValueRange
from .colour import converts, shallow_to_srgb, to_srgb
from .extras import ORIENTATION, page_count, read_extras
from .picture import Picture, bits_for, channels_first, upright
from .tiff import GREY, Tiff, check_pillow_keeps, is_served, is_tiff, open_tiff, refusal

# Only these decoders see users' files. Some of Pillow's others start outside programs.
FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000", "AVIF", "TGA")
SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pbm", ".pgm"}
    | {".ppm", ".pnm", ".jp2", ".avif", ".tga", ".btf", ".tf2", ".tf8", ".lsm", ".stk"}
)
# Files with these suffixes are pictures that cannot be read. They are reported, and not ignored.
UNSUPPORTED_SUFFIXES = frozenset({".heic", ".heif", ".jxl", ".dng", ".cr2", ".cr3", ".nef", ".arw"})
# In megapixels. A tile may be larger than its picture.
LARGEST_TILE = 17.0
GREY_MODES = ("1", "L", "LA", "La")
DEEP = ValueRange("uint16", 0.0, 65535.0)


@dataclass
class Frames:
    """The frames of a file, each read when it is asked for. The file is open as `tiff` or as `image`."""

    path: Path
    max_megapixels: float
    tiff: Tiff | None = None
    image: Any = None

    def __len__(self) -> int:
        return page_count(self.image) if self.tiff is None else len(self.tiff.places)

    def check_total_size(self) -> None:
        if self.tiff is not None:
            total = sum(width * height * -(-samples // 4) for width, height, samples in self.tiff.sizes)
        else:
            total = len(self) * self.image.width * self.image.height
        if len(self) > 1 and total > self.max_megapixels * 1e6:
            raise FileError(
                self.path,
                f"its {len(self)} pages are past the limit of {self.max_megapixels:g} megapixels; "
                f"pass --max-megapixels {total / 1e6 + 1:.0f}",
            )

    def read(self, index: int, as_stored: bool = True) -> Picture:
        """Read a frame, upright and with its opacity apart. It is in sRGB, or `as_stored` in its profile."""
        with damage_named(self.path), warnings.catch_warnings(action="ignore"):
            picture = (
                self._from_pillow(self.image, index, as_stored)
                if self.tiff is None
                else self._from_tiff(self.tiff, index, as_stored)
            )
        if as_stored:
            return picture if picture.extras.profile_fits(len(picture.pixels)) else _without_profile(picture)
        is_opaque = picture.alpha is not None and picture.alpha.min() >= 1
        return picture._replace(alpha=None) if is_opaque else picture

    def _from_tiff(self, tiff: Tiff, index: int, as_stored: bool) -> Picture:
        place = tiff.places[index]
        width, height, samples = tiff.sizes[index]
        check_size(self.path, width, height, self.max_megapixels / -(-samples // 4))
        page = tiff.page(place.page)
        check_size(
            self.path,
            page.tilewidth,
            page.tilelength * page.tiledepth,
            max(self.max_megapixels, LARGEST_TILE),
        )
        if not is_served(page):
            check_pillow_keeps(self.path, page)
            try:
                with _opened(self.path) as image:
                    picture = self._from_pillow(image, place.page, as_stored)
            except (OSError, SyntaxError, ValueError):
                raise FileError(self.path, refusal(page)) from None
            return tiff.with_own_tags(picture, page)
        picture = tiff.picture(place, as_stored)
        extras = picture.extras
        if picture.value_range is not None or (as_stored and extras.profile_fits(len(picture.pixels))):
            return picture
        values = to_srgb(picture.pixels.permute(1, 2, 0).numpy(), {"icc_profile": extras.profile})
        return (
            picture if values is None else picture._replace(pixels=channels_first(values), is_converted=True)
        )

    def _from_pillow(self, image: Any, index: int, as_stored: bool) -> Picture:
        if index or image.tell():
            image.seek(index)
        check_size(self.path, image.width, image.height, self.max_megapixels)
        if image.format != "TIFF":  # A PNG may have text and EXIF data after its pixels.
            image.load()
        extras = read_extras(image, self.path)
        mode = image.mode if image.mode in ("CMYK", "LAB") else "L" if _is_grey(image) else "RGB"
        keeps = as_stored and mode in ("L", "RGB") and extras.profile_fits(Image.getmodebands(mode))
        info = {} if keeps else image.info
        depth = 16
        if image.mode.startswith(("I", "F")):
            levels, white = _deep_grey(self.path, image)
        elif image.format == "PNG" and not index and _bit_depth(self.path) == 16:
            import imagecodecs  # On first use, so that only a file that needs it fails without it.

            levels = imagecodecs.png_decode(self.path.read_bytes())  # Pillow keeps only the high bytes.
            white = 65535
        else:
            levels = _shallow(image, mode, info)
            white = 255
            depth = 1 if image.mode == "1" else 8
        # Pillow turns a TIFF itself as it loads it, and removes the tag.
        values = upright(np.atleast_3d(levels), _orientation(image)).astype(np.float32)
        values /= white
        channels = 1 if values.shape[2] < 3 else 3
        if depth == 16 and (converted := to_srgb(values[..., :channels], info)) is not None:
            values[..., :channels] = converted
        pixels, alpha = torch.from_numpy(values).permute(2, 0, 1).tensor_split([channels])
        picture = Picture(
            pixels.contiguous(),
            depth,
            alpha if len(alpha) else None,
            extras,
            is_converted=converts(mode, info),
        )
        return _without_profile(picture) if as_stored and not keeps else picture


@contextmanager
def open_frames(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> Iterator[Frames]:
    with ExitStack() as stack:
        with damage_named(path), warnings.catch_warnings(action="ignore"):
            if not path.stat().st_size:
                raise FileError(path, "it is empty")
            if path.suffix.lower() in UNSUPPORTED_SUFFIXES:
                raise FileError(
                    path, f"{path.suffix} files are not supported; convert it to PNG, TIFF or JPEG"
                )
            if is_tiff(path):
                frames = Frames(path, max_megapixels, tiff=stack.enter_context(open_tiff(path)))
            else:
                frames = Frames(path, max_megapixels, image=stack.enter_context(_opened(path)))
            len(frames)  # Pillow counts them now, and may meet damage.
        yield frames


def read_picture(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> Picture:
    """Read a file's first frame for coding."""
    with open_frames(path, max_megapixels) as frames:
        picture = frames.read(0, as_stored=False)
    if (alpha := picture.alpha) is not None:
        picture = picture._replace(pixels=picture.pixels * alpha + (1 - alpha))
    return _with_bits_in_use(picture) if picture.bit_depth == 16 and picture.units is None else picture


def _with_bits_in_use(picture: Picture) -> Picture:
    """Give an ordinary 16-bit picture its white, and units if it has extreme pixels or unlike channels."""
    levels = (picture.pixels.clamp(0, 1) * 65535).round_().numpy().astype(np.uint16)
    spans = channel_spans(levels, None)
    top = 2 ** bits_for(spans.max()) - 1
    units = fit_units(levels, spans, DEEP, top)._replace(fits_png=True)
    picture = picture._replace(white=top / 65535 if units.ranges[0] is DEEP else 1.0)
    if units.ranges[0] is DEEP and not units.exact.size:
        return picture
    return picture._replace(pixels=torch.from_numpy(units.to_pixels(levels)), units=units)


def is_colour(path: Path, max_megapixels: float) -> bool:
    """Whether a file is readable and has three channels. A header that says grey spares the reading."""
    with suppress(FileError), open_frames(path, max_megapixels) as frames:
        is_grey = frames.tiff.page(0).photometric in GREY if frames.tiff else _is_grey(frames.image)
        return not is_grey and len(frames.read(0, as_stored=False).pixels) == 3
    return False


def _is_grey(image: Any) -> bool:
    return image.mode in GREY_MODES or image.mode.startswith(("I", "F"))


def _without_profile(picture: Picture) -> Picture:
    """Drop any colour profile, and name it among what is not kept."""
    extras = picture.extras
    if not extras.profile:
        return picture
    return picture._replace(extras=extras._replace(profile=b"", others=(*extras.others, "colour profile")))


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    Image.init()
    # Our own limit takes the place of Pillow's.
    pillows_limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        with (
            path.open("rb") as file,
            Image.open(file, formats=[name for name in FORMATS if name in Image.OPEN]) as image,
        ):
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


def _orientation(image: Image.Image) -> int:
    with suppress(Exception):  # A viewer shows a picture whose metadata is broken.
        return int(image.getexif().get(ORIENTATION, 1))
    return 1


def _bit_depth(png: Path) -> int:
    with png.open("rb") as file:
        return file.read(25)[24]


def _shallow(image: Image.Image, mode: str, info: dict[Any, Any]) -> np.ndarray:
    """The 8-bit levels in sRGB, and after them any opacity. `mode` is that of the picture's colours."""
    is_palette = image.mode in ("P", "PA")
    alpha = None
    if image.has_transparency_data:
        image = image.convert("LA" if mode == "L" else "RGBA")
        alpha = image.getchannel("A")
    levels = shallow_to_srgb(image.convert(mode), info)
    if is_palette and (levels == levels[..., :1]).all():
        levels = levels[..., 0]
    return levels if alpha is None else np.dstack([levels, np.asarray(alpha)])


def _deep_grey(path: Path, image: Image.Image) -> tuple[np.ndarray, int]:
    """The levels, with any opacity after them, and the level of white."""
    clear = image.info.get("transparency")
    white = 1 if image.mode == "F" else 65535
    levels = np.asarray(image)
    if not 0 <= levels.min() <= levels.max() <= white:
        raise FileError(path, f"its values run from {levels.min():g} to {levels.max():g}; save it as a TIFF")
    return levels if clear is None else np.dstack([levels, white * (levels != clear)]), white
