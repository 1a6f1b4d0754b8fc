"""TIFF files, read frame by frame with tifffile."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF, TiffFile, TiffPage

from ..files.archive import NO_CODECS, FileError
from ..files.units import channel_spans, fit_units
from ..files.value_range import ValueRange, is_missing, usual_range
from . import tiff_tags
from .extras import EXIF_IFD, GPS_IFD, Extras
from .picture import Picture, channels_first, upright

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
JPEGS = (COMPRESSION.JPEG, COMPRESSION.JPEG2000)
OPACITIES = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


class Layout(NamedTuple):
    """How a page was stored."""

    options: dict[str, Any]
    """Arguments of `TiffWriter.write`."""
    alpha_place: int
    """The opacity's place among a pixel's samples, if the page has an opacity."""
    marks: np.ndarray | None
    """`(H, W, samples)`, with the page's own values where they are missing, and zeros elsewhere."""
    needs_tiff: bool


class Place(NamedTuple):
    """A frame's page, and its number within that. A large ImageJ stack has a single page."""

    page: int
    number: int


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in MAGIC


@contextmanager
def open_tiff(path: Path) -> Iterator["Tiff"]:
    log = logging.getLogger("tifffile")  # It would print what it finds amiss, and go on.
    was_disabled = log.disabled
    log.disabled = True
    try:
        with TiffFile(path, is_ome=False) as file:
            yield Tiff(path, file)
    finally:
        log.disabled = was_disabled


class Tiff:
    """An open TIFF file, checked for damage. It reads each frame as a `Picture`."""

    def __init__(self, path: Path, file: TiffFile) -> None:
        self.path = path
        self.file = file
        self.has_smaller_copies = False
        file.pages.cache = False
        file.pages.useframes = False
        self.places: list[Place] = []
        self.sizes: list[tuple[int, int, int]] = []
        """The width, height and samples of each frame."""
        self.masks: list[int] = []
        for index in range(len(file.pages)):
            page = self.page(index)
            if index and (page.is_reduced or page.is_mask):
                self.has_smaller_copies = True
                self.masks += [index] * (not page.is_reduced)
                continue
            count = page.imagedepth * self._frames_after(page)
            self._check_is_whole(page, len(self.places) + count)
            self.places += [Place(index, number) for number in range(count)]
            self.sizes += [(page.imagewidth, page.imagelength, page.samplesperpixel)] * count
        if not self.places:
            raise FileError(path, "it is damaged: it has no page")
        file.filehandle.seek(file.pages.next_page_offset or 0)
        following = int.from_bytes(
            file.filehandle.read(file.tiff.offsetsize), "little" if file.byteorder == "<" else "big"
        )
        if following >= file.filehandle.size and not self.has_one_page_for_all:
            raise FileError(
                path, f"it is damaged: it ends after page {len(file.pages)}, though more should follow"
            )

    def _check_is_whole(self, page: TiffPage, frames: int) -> None:
        """Refuse a page whose pixels are cut off, which some versions of tifffile would fill in."""
        size = self.file.filehandle.size
        if frames > size:
            raise FileError(self.path, f"it is damaged: it claims {frames} frames in {size} bytes")
        ends = [start + length for start, length in zip(page.dataoffsets, page.databytecounts, strict=False)]
        if page.is_contiguous:  # Some programs give the last strip the length of a whole one.
            ends = [page.dataoffsets[0] + page.nbytes]
        if max(ends, default=0) > size:
            raise FileError(self.path, "it is damaged: it ends before its pixels do")

    def _check_no_mask_hides(self, page: TiffPage) -> None:
        for mask in map(self.page, self.masks):
            if mask.shaped[1:4] == page.shaped[1:4] and not mask.asarray(maxworkers=1).all():
                raise FileError(
                    self.path,
                    "its mask page marks missing pixels, which could not stay missing; "
                    "mark them by a no-data value, as `gdalwarp -dstnodata` does",
                )

    @property
    def has_one_page_for_all(self) -> bool:
        """Whether the frames lie end to end, as the description of the only page says."""
        return len(self.file.pages) == 1 and len(self.places) > self.page(0).imagedepth

    def page(self, index: int) -> TiffPage:
        return self.file.pages[index].aspage()

    def _frames_after(self, page: TiffPage) -> int:
        """Count the frames that lie end to end in a file's only page. Any other page has one."""
        file = self.file
        if (
            len(file.pages) > 1
            or not (file.is_imagej or file.is_stk or file.is_shaped)
            or not page.is_contiguous
        ):
            return 1
        count = file.series[0].size // max(page.size, 1)
        if file.is_imagej:  # tifffile passes over a stack that was cut short.
            count = max(count, (file.imagej_metadata or {}).get("images", 1) // page.samplesperpixel)
        if page.dataoffsets[0] + count * page.nbytes > file.filehandle.size:
            raise FileError(self.path, f"it is damaged: it ends before the last of its {count} frames")
        return max(count, 1)

    def _values(self, page: TiffPage, number: int) -> np.ndarray:
        """Read one frame of a page as it is stored: `(H, W, samples)`."""
        assert page.dtype is not None
        planes, depth, height, width, interleaved = page.shaped
        if number < depth:
            values = page.asarray(maxworkers=1) if depth == 1 else self._slice_of_volume(page, number)
        else:
            self.file.filehandle.seek(page.dataoffsets[0] + number * page.nbytes)
            values = self.file.filehandle.read_array(self.file.byteorder + page.dtype.char, page.size)
        return np.moveaxis(values.reshape(planes, height, width, interleaved), 0, 2).reshape(
            height, width, -1
        )

    def _slice_of_volume(self, page: TiffPage, number: int) -> np.ndarray:
        """Unpack only one slice's strips or tiles. They lie in the order of planes, then of depths."""
        planes, depth, height, width, interleaved = page.shaped
        values = np.full((planes, height, width, interleaved), page.nodata, page.dtype)
        layers = math.ceil(depth / page.tiledepth)
        segments = np.arange(math.prod(page.chunked)).reshape(planes, layers, -1)
        for index in segments[:, number // page.tiledepth].ravel().tolist():
            self.file.filehandle.seek(page.dataoffsets[index])
            stored = self.file.filehandle.read(page.databytecounts[index]) or None
            segment, (plane, front, top, left, _), _ = page.decode(stored, index, jpegtables=page.jpegtables)
            if segment is not None:
                part = segment[number - front, : height - top, : width - left]
                values[plane, top : top + part.shape[0], left : left + part.shape[1]] = part
        return values

    @cached_property
    def _usual_ranges(self) -> dict[str, tuple[float, float]]:
        """The usual range of each type of measurement over all frames and bands, which share a scale."""
        found: dict[str, tuple[float, float]] = {}
        for place in self.places:
            page = self.page(place.page)
            if is_served(page) and _is_measured(page):
                values = np.delete(self._values(page, place.number), _alpha_places(page), 2)
                low, high = found.get(values.dtype.name, (math.inf, -math.inf))
                for band in np.moveaxis(values, 2, 0):
                    if (present := band[~is_missing(band, tiff_tags.no_data(page))]).size:
                        least, largest = usual_range(present)
                        low = min(low, least)
                        high = max(high, largest)
                found[values.dtype.name] = low, high
        return found

    def _value_range(self, page: TiffPage, low: float, high: float) -> ValueRange:
        """The range of measurements whose usual values lie from `low` to `high`."""
        assert page.dtype is not None
        no_data = tiff_tags.no_data(page)
        bits = int(np.max(page.bitspersample))
        if page.dtype.kind == "u" and bits < 16:
            return ValueRange(page.dtype.name, 0.0, 2.0**bits - 1, no_data)
        found = ValueRange.spanning(page.dtype, low, high, no_data)
        if not found.is_sound:
            raise FileError(
                self.path, f"its values, {found}, span more than float64 can hold; scale them down"
            )
        if found.steps and low <= high and math.ulp(max(-low, high)) > max(1.0, 1e-7 * (high - low)):
            raise FileError(
                self.path,
                f"its values, {found}, have more digits than float64 can hold; subtract their offset",
            )
        return found

    def picture(self, place: Place, as_stored: bool = True) -> Picture:
        """Read a frame: upright, in its own colour profile, and with its colours apart from its opacity."""
        page = self.page(place.page)
        self._check_no_mask_hides(page)
        values = upright(self._values(page, place.number), tiff_tags.orientation(page))
        if tiff_tags.shows_palette(page):
            return self.with_own_tags(_in_its_colours(page, values), page)
        bits = int(np.max(page.bitspersample))
        alphas = _alpha_places(page)
        own = np.delete(values, alphas, 2) if alphas else values
        colours = 1 if page.photometric in (*GREY, PHOTOMETRIC.PALETTE) else 3
        value_range = units = None
        if not _is_measured(page):
            scaled = own.astype(np.float32) / (2**bits - 1)
        elif as_stored:
            value_range = self._value_range(page, *self._usual_ranges[own.dtype.name])
            scaled = value_range.to_pixels(own)
        else:
            coded = np.moveaxis(own[..., :colours], 2, 0)
            spans = channel_spans(coded, tiff_tags.no_data(page))
            value_range = self._value_range(page, float(spans[:, 0].min()), float(spans[:, 1].max()))
            units = fit_units(coded, spans, value_range, value_range.high)
            scaled = np.dstack([*units.to_pixels(coded), value_range.to_pixels(own[..., colours:])])
        planes = channels_first(scaled)
        alpha = None
        planes = planes if as_stored else planes.float()
        if alphas:
            alpha = torch.from_numpy(values[None, ..., alphas[0]] / opaque_level(values.dtype, bits)).float()
            if EXTRASAMPLE.ASSOCALPHA in page.extrasamples and value_range is None:
                planes[:colours] = torch.where(alpha > 0, planes[:colours] / alpha, 0.0).clamp_(0, 1)
        if page.photometric == PHOTOMETRIC.MINISWHITE and value_range is None:
            planes = 1 - planes

        extras = tiff_tags.read_extras(page, len(self.places))
        if self.has_smaller_copies:
            extras = extras._replace(others=(*extras.others, "smaller copies or masks"))
        depth = 16 if value_range is not None or bits > 8 else 1 if bits == 1 else 8
        bands = planes[colours:] if len(planes) > colours else None
        layout = self._layout(page, values, colours, value_range)
        return Picture(planes[:colours], depth, alpha, extras, bands, value_range, layout, units=units)

    def _layout(
        self, page: TiffPage, values: np.ndarray, colours: int, value_range: ValueRange | None
    ) -> Layout:
        options = tiff_tags.kept_tags(page) | {
            "photometric": PHOTOMETRIC.RGB if colours == 3 else page.photometric
        }
        if page.photometric == PHOTOMETRIC.PALETTE:
            options["colormap"] = page.colormap
        if values.shape[2] > 1:
            kinds = [*page.extrasamples, *[EXTRASAMPLE.UNSPECIFIED] * values.shape[2]][
                : values.shape[2] - colours
            ]
            if value_range is None:
                kinds = [EXTRASAMPLE.UNASSALPHA if kind in OPACITIES else kind for kind in kinds]
            options |= {"extrasamples": kinds or None, "planarconfig": page.planarconfig}
        if page.compression != COMPRESSION.NONE and not self.file.is_imagej and values.dtype != bool:
            options["compression"] = "zlib"
        missing = is_missing(values, tiff_tags.no_data(page))
        marks = np.where(missing, values, 0) if missing.any() else None
        return Layout(options, [*_alpha_places(page), 0][0], marks, tiff_tags.needs_tiff(page))

    def with_own_tags(self, converted: Picture, page: TiffPage) -> Picture:
        """Add a page's tags to its picture, whose colours were converted by Pillow or by a palette."""
        own = tiff_tags.read_extras(page, len(self.places))
        plain = plain_layout(converted)
        tags = tiff_tags.kept_tags(page)
        tags["extratags"] = [tag for tag in tags["extratags"] if tag[0] != tiff_tags.PROFILE]
        layout = plain._replace(options=plain.options | tags, needs_tiff=tiff_tags.needs_tiff(page))
        extras = own._replace(
            profile=converted.extras.profile, others=(*own.others, *converted.extras.others)
        )
        return converted._replace(extras=extras, layout=layout)

    @property
    def has_exif(self) -> bool:
        """Whether the file has EXIF or GPS directories, which tifffile cannot write."""
        return any(code in self.page(0).tags for code in (EXIF_IFD, GPS_IFD))


def _has_real_values(page: TiffPage) -> bool:
    return page.dtype is not None and page.dtype.kind in "biuf"


def _is_measured(page: TiffPage) -> bool:
    """Whether the page holds anything but plain bits, bytes or 16-bit levels."""
    is_unsigned = page.dtype is not None and page.dtype.kind in "bu"
    is_plain = is_unsigned and (np.max(page.bitspersample) <= 8 or page.bitspersample == 16)
    return not is_plain or tiff_tags.no_data(page) is not None


def is_served(page: TiffPage) -> bool:
    """Whether the page holds grey or RGB values that tifffile can unpack. Pillow converts other colours."""
    if not _has_real_values(page) or page.compression not in TIFF.DECOMPRESSORS:
        return False
    if page.photometric == PHOTOMETRIC.PALETTE:
        return not tiff_tags.shows_palette(page) or page.samplesperpixel == 1
    is_jpeg = page.photometric == PHOTOMETRIC.YCBCR and page.compression in JPEGS
    return page.photometric in (*GREY, PHOTOMETRIC.RGB) or is_jpeg


def check_pillow_keeps(path: Path, page: TiffPage) -> None:
    """Refuse a page that tifffile cannot unpack, and of which Pillow would lose bits, bands or units."""
    if page.compression not in TIFF.DECOMPRESSORS and (
        page.dtype is None or _is_measured(page) or page.dtype.itemsize * page.samplesperpixel > 4
    ):
        raise FileError(path, refusal(page))


def refusal(page: TiffPage) -> str:
    """Say why a page that is not served cannot be read."""
    if page.compression not in TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        return f"its compression, {name}, is not supported" if find_spec("imagecodecs") else NO_CODECS
    if not _has_real_values(page):
        return f"its values, {page.dtype or f'of {page.bitspersample} bits'}, are not supported"
    colours = getattr(page.photometric, "name", page.photometric)
    return f"its {colours} colours of {page.bitspersample} bits are not supported; save it as grey or RGB"


def _in_its_colours(page: TiffPage, values: np.ndarray) -> Picture:
    """Apply the page's palette. The table should run to 65535, but some programs end it at 255."""
    table = np.asarray(page.colormap).T
    others: tuple[str, ...] = ()
    if table.max() > 255:
        if ((table % 256 != 0) & (table % 257 != 0)).any():
            others = ("colour table's precision above 8 bits",)
        table = table >> 8
    levels = table[values[..., 0].astype(np.uint8)]
    levels = levels[..., :1] if (levels == levels[..., :1]).all() else levels
    return Picture(
        channels_first(levels.astype(np.float32) / 255),
        8,
        extras=Extras(profile=tiff_tags.raw(page, tiff_tags.PROFILE), others=others),
    )


def _alpha_places(page: TiffPage) -> list[int]:
    """The place of the first opacity among the samples, if there is one."""
    first = page.samplesperpixel - len(page.extrasamples)
    return [first + i for i, kind in enumerate(page.extrasamples) if kind in OPACITIES][:1]


def opaque_level(dtype: np.dtype, bits: int) -> float:
    return 1.0 if dtype.kind == "f" else 2.0 ** (bits - (dtype.kind == "i")) - 1


def plain_layout(picture: Picture) -> Layout:
    """The layout for a picture that comes from another kind of file."""
    extras = picture.extras
    options = {
        "photometric": PHOTOMETRIC.RGB if len(picture.pixels) == 3 else PHOTOMETRIC.MINISBLACK,
        "extrasamples": None if picture.alpha is None else [EXTRASAMPLE.UNASSALPHA],
        "iccprofile": extras.profile or None,
        "resolution": extras.dpi,
        "extratags": [(tiff_tags.XMP, 1, len(extras.xmp), extras.xmp, True)] if extras.xmp else [],
        "software": False,
    }
    return Layout(options, len(picture.pixels), None, False)
