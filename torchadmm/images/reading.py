"""Picture files as a viewer shows them: upright, in sRGB, and with transparent parts on white."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError

from ..files.archive import FileError, damage_named
from ..files.codes import MAX_MEGAPIXELS
from ..files.units import channel_spans, fit_units
from ..files.value_range import ValueRange
from .colour import converts, deep_to_srgb, shallow_to_srgb
from .extras import ORIENTATION, Extras, page_count, read_extras
from .picture import Picture, bits_for, upright
from .tiff import GREY, Tiff, is_tiff, open_tiff

# Only these decoders see users' files. Some of Pillow's others start outside programs.
FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000", "AVIF", "TGA")
SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pbm", ".pgm"}
    | {".ppm", ".pnm", ".jp2", ".avif", ".tga", ".btf", ".tf2", ".tf8", ".lsm", ".stk"}
)
# Pictures all the same, so they are reported and not passed over.
UNSUPPORTED_SUFFIXES = frozenset({".heic", ".heif", ".jxl", ".dng", ".cr2", ".cr3", ".nef", ".arw"})
# In megapixels. A tile may be larger than its picture.
LARGEST_TILE = 17.0
GREY_MODES = ("1", "L", "LA", "La")
DEEP = ValueRange("uint16", 0.0, 65535.0)


class Frames:
    """The frames of a file, each read when it is asked for."""

    def __init__(
        self, path: Path, max_megapixels: float, tiff: Tiff | None, image: Image.Image | None
    ) -> None:
        self.path = path
        self.max_megapixels = max_megapixels
        self.tiff = tiff
        self.image = image

    def __len__(self) -> int:
        return page_count(self.image) if self.tiff is None else len(self.tiff.places)

    def check_total_size(self) -> None:
        if self.tiff is not None:
            total = sum(width * height * -(-samples // 4) for width, height, samples in self.tiff.sizes)
        else:
            assert self.image is not None
            total = len(self) * self.image.width * self.image.height
        if len(self) > 1 and total > self.max_megapixels * 1e6:
            raise FileError(
                self.path,
                f"its {len(self)} pages are past the limit of {self.max_megapixels:g} megapixels; "
                f"pass --max-megapixels {total / 1e6 + 1:.0f}",
            )

    def read(self, index: int, as_stored: bool = True) -> Picture:
        """Upright, with its colours apart from its opacity: in its own profile, or else in sRGB."""
        with damage_named(self.path), warnings.catch_warnings(action="ignore"):
            picture = (
                self._from_pillow(self.image, index, as_stored)
                if self.tiff is None
                else self._from_tiff(self.tiff, index, as_stored)
            )
        extras = picture.extras
        alpha = picture.alpha
        if as_stored and extras.profile and not extras.profile_fits(len(picture.pixels)):
            extras = _without_profile(extras)
        if alpha is not None and not as_stored and alpha.min() >= 1:
            alpha = None
        return picture._replace(extras=extras, alpha=alpha)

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
        if not tiff.serves(place):
            tiff.check_pillow_keeps(place)
            try:
                with _opened(self.path) as image:
                    picture = self._from_pillow(image, place.page, as_stored)
            except (FileError, OSError, SyntaxError, ValueError):
                raise FileError(self.path, tiff.refusal(place)) from None
            return tiff.with_own_tags(picture, place)
        picture = tiff.picture(place, as_stored)
        profile = picture.extras.profile
        if (
            not profile
            or picture.value_range is not None
            or (as_stored and picture.extras.profile_fits(len(picture.pixels)))
        ):
            return picture
        values = picture.pixels.permute(1, 2, 0).numpy()
        info = {"icc_profile": profile}
        if picture.bit_depth == 16:
            values = deep_to_srgb(values, info)
        else:
            values = _scaled(
                shallow_to_srgb(
                    Image.fromarray(
                        np.rint(255 * values).astype(np.uint8).squeeze(2 if values.shape[2] == 1 else ())
                    ),
                    info,
                ),
                255,
            )
        pixels = torch.from_numpy(values).permute(2, 0, 1).contiguous()
        return picture._replace(
            pixels=pixels, is_converted=converts("L" if len(pixels) == 1 else "RGB", info)
        )

    def _from_pillow(self, image: Any, index: int, as_stored: bool) -> Picture:
        if index or image.tell():
            image.seek(index)
        check_size(self.path, image.width, image.height, self.max_megapixels)
        is_deep_colour = (
            image.format == "PNG" and not image.mode.startswith("I") and _bit_depth(self.path) == 16
        )
        if image.format != "TIFF":  # A PNG may have text and EXIF data after its pixels.
            image.load()
        extras = read_extras(image, self.path)
        grey = _is_grey(image)
        keeps = as_stored and extras.profile_fits(1 if grey else 3) and image.mode not in ("CMYK", "LAB")
        info = {} if keeps else image.info
        if image.mode.startswith(("I", "F")):
            values = _deep_grey(self.path, image)
            depth = 16
        elif is_deep_colour and not index:  # Pillow keeps only the high bytes.
            import imagecodecs  # On first use, so that only a file that needs it fails without it.

            levels = imagecodecs.png_decode(self.path.read_bytes())
            values = _scaled(upright(levels, _orientation(image)), 65535)
            depth = 16
        else:
            values = _shallow(image, info)
            depth = 1 if image.mode == "1" else 8
        channels = 1 if values.shape[2] < 3 else 3
        if depth == 16:
            values[..., :channels] = deep_to_srgb(values[..., :channels], info)
        if as_stored and extras.profile and not keeps:
            extras = _without_profile(extras)
        pixels, alpha = torch.from_numpy(values).permute(2, 0, 1).tensor_split([channels])
        is_converted = converts(image.mode if image.mode in ("CMYK", "LAB") else "L" if grey else "RGB", info)
        return Picture(
            pixels.contiguous(), depth, alpha if len(alpha) else None, extras, is_converted=is_converted
        )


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
                frames = Frames(path, max_megapixels, stack.enter_context(open_tiff(path)), None)
            else:
                frames = Frames(path, max_megapixels, None, stack.enter_context(_opened(path)))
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


def _without_profile(extras: Extras) -> Extras:
    return extras._replace(profile=b"", others=(*extras.others, "colour profile"))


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


def _upright(image: Image.Image) -> Image.Image:
    """A copy if it is turned, as later frames may be drawn over this one."""
    image.load()
    with suppress(Exception):
        return image if _orientation(image) == 1 else ImageOps.exif_transpose(image)
    return image


def _bit_depth(png: Path) -> int:
    with png.open("rb") as file:
        return file.read(25)[24]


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


def _deep_grey(path: Path, image: Image.Image) -> np.ndarray:
    clear = image.info.get("transparency")
    white = 1 if image.mode == "F" else 65535
    levels = np.asarray(_upright(image))
    if not 0 <= levels.min() <= levels.max() <= white:
        raise FileError(path, f"its values run from {levels.min():g} to {levels.max():g}; save it as a TIFF")
    return _scaled(levels if clear is None else np.dstack([levels, white * (levels != clear)]), white)
