"""TIFF files, read and written frame by frame with tifffile."""

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import torch
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF, TiffFile, TiffPage, TiffWriter

from ..files.archive import FileError
from ..files.value_range import ValueRange, is_missing
from . import tiff_tags
from .extras import EXIF_IFD, GPS_IFD
from .picture import Picture, upright

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
JPEGS = (COMPRESSION.JPEG, COMPRESSION.JPEG2000)
OPACITIES = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
# Past this, offsets of 32 bits do not reach.
LARGEST_CLASSIC = (1 << 32) - (1 << 26)


class Layout(NamedTuple):
    """How a page was stored."""

    options: dict[str, Any]
    """Arguments of `TiffWriter.write`."""
    alpha_place: int
    """Among the samples, if it has an opacity."""
    infinities: np.ndarray | None
    """`(H, W, samples)`, with the page's infinite values and zeros elsewhere."""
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
    was_disabled, log.disabled = log.disabled, True
    try:
        with TiffFile(path) as file:
            yield Tiff(path, file)
    finally:
        log.disabled = was_disabled


class Tiff:
    def __init__(self, path: Path, file: TiffFile) -> None:
        self.path, self.file, self.has_smaller_copies = path, file, False
        file.pages.cache, file.pages.useframes = False, False
        self.places: list[Place] = []
        self.sizes: list[tuple[int, int, int]] = []
        """The width, height and samples of each frame."""
        for index in range(len(file.pages)):
            page = self.page(index)
            if index and (page.is_reduced or page.is_mask):
                self.has_smaller_copies = True
                continue
            count = page.imagedepth * self._frames_after(page)
            self.places += [Place(index, number) for number in range(count)]
            self.sizes += [(page.imagewidth, page.imagelength, page.samplesperpixel)] * count
        if not self.places:
            raise FileError(path, "it is damaged: it has no page")

    def page(self, index: int) -> TiffPage:
        return self.file.pages[index].aspage()

    def _frames_after(self, page: TiffPage) -> int:
        """Those that follow a file's only page without pages of their own, itself included."""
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

    def serves(self, place: Place) -> bool:
        """Whether it holds grey or RGB values that tifffile can unpack. Pillow converts other colours."""
        page = self.page(place.page)
        if page.dtype is None or page.dtype.kind not in "biuf" or page.compression not in TIFF.DECOMPRESSORS:
            return False
        if page.photometric == PHOTOMETRIC.PALETTE:  # ImageJ shows measurements through a colour map.
            return self.file.is_imagej or page.bitspersample > 8
        is_jpeg = page.photometric == PHOTOMETRIC.YCBCR and page.compression in JPEGS
        return page.photometric in (*GREY, PHOTOMETRIC.RGB) or is_jpeg

    def refusal(self, place: Place) -> str:
        """Why a page that is not served cannot be read."""
        page = self.page(place.page)
        if page.compression not in TIFF.DECOMPRESSORS:
            return f"its compression, {getattr(page.compression, 'name', page.compression)}, is not supported"
        if page.dtype is None or page.dtype.kind not in "biuf":
            return f"its values, {page.dtype or f'of {page.bitspersample} bits'}, are not supported"
        colours = getattr(page.photometric, "name", page.photometric)
        return f"its {colours} colours of {page.bitspersample} bits are not supported; save it as grey or RGB"

    def _values(self, place: Place) -> np.ndarray:
        """`(H, W, samples)`, as stored."""
        page = self.page(place.page)
        assert page.dtype is not None
        planes, depth, height, width, interleaved = page.shaped
        if place.number < depth:
            values = page.asarray(maxworkers=1) if depth == 1 else self._slice_of_volume(page, place.number)
        else:
            self.file.filehandle.seek(page.dataoffsets[0] + place.number * page.nbytes)
            values = self.file.filehandle.read_array(self.file.byteorder + page.dtype.char, page.size)
        return np.moveaxis(values.reshape(planes, height, width, interleaved), 0, 2).reshape(
            height, width, -1
        )

    def _slice_of_volume(self, page: TiffPage, number: int) -> np.ndarray:
        """Only its own strips or tiles are unpacked. They lie in the order of planes, then of depths."""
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

    def _is_measured(self, page: TiffPage) -> bool:
        assert page.dtype is not None
        is_plain = page.dtype.kind in "bu" and (np.max(page.bitspersample) <= 8 or page.bitspersample == 16)
        return not is_plain or tiff_tags.no_data(page) is not None

    @cached_property
    def _extremes(self) -> dict[str, tuple[float, float]]:
        """For each type of measurement, over all frames, so that a stack has one scale."""
        found: dict[str, tuple[float, float]] = {}
        for place in filter(self.serves, self.places):
            if self._is_measured(page := self.page(place.page)):
                values = np.delete(self._values(place), _alpha_places(page), 2)
                values = values[~is_missing(values, tiff_tags.no_data(page))]
                low, high = found.get(values.dtype.name, (math.inf, -math.inf))
                if values.size:
                    low, high = min(low, float(values.min())), max(high, float(values.max()))
                found[values.dtype.name] = low, high
        return found

    def _value_range(self, page: TiffPage) -> ValueRange | None:
        assert page.dtype is not None
        if not self._is_measured(page):
            return None
        if page.dtype.kind == "u" and np.max(page.bitspersample) < 16:
            return ValueRange(
                page.dtype.name, 0.0, 2.0 ** int(np.max(page.bitspersample)) - 1, tiff_tags.no_data(page)
            )
        found = ValueRange.spanning(page.dtype, *self._extremes[page.dtype.name], tiff_tags.no_data(page))
        if not found.is_sound:
            raise FileError(
                self.path, f"its values, {found}, span more than float64 can hold; scale them down"
            )
        return found

    def picture(self, place: Place) -> Picture:
        """Upright, in its own colour profile, and with its colours apart from its opacity."""
        page = self.page(place.page)
        values, value_range = (
            upright(self._values(place), tiff_tags.orientation(page)),
            self._value_range(page),
        )
        bits, alphas = int(np.max(page.bitspersample)), _alpha_places(page)
        own = np.delete(values, alphas, 2) if alphas else values
        scaled = own.astype(np.float32) / (2**bits - 1) if value_range is None else value_range.to_pixels(own)
        planes, alpha = torch.from_numpy(scaled).permute(2, 0, 1).contiguous(), None
        colours = 1 if page.photometric in (*GREY, PHOTOMETRIC.PALETTE) else 3
        if alphas:
            alpha = torch.from_numpy(values[None, ..., alphas[0]] / _opaque(values.dtype, bits)).float()
            if EXTRASAMPLE.ASSOCALPHA in page.extrasamples and value_range is None:
                planes[:colours] = torch.where(alpha > 0, planes[:colours] / alpha, 0.0).clamp_(0, 1)
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            planes = 1 - planes

        extras = tiff_tags.read_extras(page, len(self.places))
        if self.has_smaller_copies:
            extras = extras._replace(others=(*extras.others, "smaller copies or masks"))
        depth = 16 if value_range is not None or bits > 8 else 1 if bits == 1 else 8
        bands = planes[colours:] if len(planes) > colours else None
        layout = self._layout(page, values, colours, value_range)
        return Picture(planes[:colours], depth, alpha, extras, bands, value_range, layout)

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
        infinite = np.isinf(values)
        infinities = np.where(infinite, values, 0) if infinite.any() else None
        return Layout(options, [*_alpha_places(page), 0][0], infinities, tiff_tags.needs_tiff(page))

    def with_own_tags(self, converted: Picture, place: Place) -> Picture:
        """For a page whose colours Pillow has converted."""
        page = self.page(place.page)
        own, plain = tiff_tags.read_extras(page, len(self.places)), _plain_layout(converted)
        tags = tiff_tags.kept_tags(page)
        tags["extratags"] = [tag for tag in tags["extratags"] if tag[0] != tiff_tags.PROFILE]
        layout = plain._replace(options=plain.options | tags, needs_tiff=tiff_tags.needs_tiff(page))
        extras = own._replace(
            profile=converted.extras.profile, others=(*own.others, *converted.extras.others)
        )
        return converted._replace(extras=extras, layout=layout)

    @property
    def has_exif(self) -> bool:
        """tifffile cannot write its directories."""
        return any(code in self.page(0).tags for code in (EXIF_IFD, GPS_IFD))


def _alpha_places(page: TiffPage) -> list[int]:
    """The first opacity's, if there is one."""
    first = page.samplesperpixel - len(page.extrasamples)
    return [first + i for i, kind in enumerate(page.extrasamples) if kind in OPACITIES][:1]


def _opaque(dtype: np.dtype, bits: int) -> float:
    return 1.0 if dtype.kind == "f" else 2.0 ** (bits - (dtype.kind == "i")) - 1


def write_frames(file: BinaryIO, pictures: Iterable[Picture], source: Tiff | None) -> None:
    """In the types and with the tags that they were read with.

    ImageJ takes a stack's frames to be contiguous.
    """
    is_imagej = source is not None and source.file.is_imagej
    is_large = source is not None and _bytes_of(source) > LARGEST_CLASSIC
    order: Any = None if source is None else source.file.byteorder
    with TiffWriter(
        file, bigtiff=is_large and not is_imagej, byteorder=order, ome=False, shaped=False
    ) as writer:
        for picture, place in zip(pictures, _places(source), strict=False):
            values, options = _stored(picture)
            if place.number and not is_imagej:  # The page's description and tags are for all its frames.
                options |= {"description": None, "extratags": []}
            writer.write(
                values, **options, contiguous=is_imagej, truncate=is_imagej and is_large, metadata=None
            )


def _places(source: Tiff | None) -> Iterator[Place]:
    yield from () if source is None else source.places
    while True:
        yield Place(0, 0)


def _bytes_of(source: Tiff) -> int:
    return sum(map(math.prod, source.sizes)) * max(1, int(np.max(source.page(0).bitspersample)) // 8 + 1)


def _stored(picture: Picture) -> tuple[np.ndarray, dict[str, Any]]:
    layout = picture.layout or _plain_layout(picture)
    planes = picture.pixels if picture.bands is None else torch.cat([picture.pixels, picture.bands])
    if layout.options["photometric"] == PHOTOMETRIC.MINISWHITE:
        planes = 1 - planes
    scaled, value_range = planes.permute(1, 2, 0).numpy(), picture.value_range
    if value_range is not None:
        values = value_range.to_values(scaled)
    elif picture.bit_depth == 1 and len(planes) == 1 and picture.alpha is None:
        values = scaled > 0.5
    else:
        dtype = np.uint16 if picture.bit_depth == 16 else np.uint8
        values = np.rint(scaled.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)
    if picture.alpha is not None:
        is_short = value_range is not None and values.dtype.kind == "u" and value_range.high < 65535
        opaque = value_range.high if value_range and is_short else _opaque(values.dtype, 8 * values.itemsize)
        alpha = picture.alpha[0].double().numpy() * opaque
        values = np.insert(
            values, layout.alpha_place, alpha if values.dtype.kind == "f" else np.rint(alpha), 2
        )
    if layout.infinities is not None:
        values = np.where(layout.infinities != 0, layout.infinities, values)
    if layout.options.get("planarconfig") == 2:
        return np.moveaxis(values, 2, 0), dict(layout.options)
    return values[..., 0] if values.shape[2] == 1 else values, dict(layout.options)


def _plain_layout(picture: Picture) -> Layout:
    """For a picture from another kind of file."""
    extras, tags = picture.extras, []
    if extras.xmp:
        tags.append((tiff_tags.XMP, 1, len(extras.xmp), extras.xmp, True))
    if picture.value_range is not None and picture.value_range.no_data is not None:
        tags.append((tiff_tags.NO_DATA, 2, None, repr(picture.value_range.no_data), True))  # type: ignore[arg-type]
    options = {
        "photometric": PHOTOMETRIC.RGB if len(picture.pixels) == 3 else PHOTOMETRIC.MINISBLACK,
        "extrasamples": None if picture.alpha is None else [EXTRASAMPLE.UNASSALPHA],
        "iccprofile": extras.profile or None,
        "resolution": extras.dpi,
        "extratags": tags,
        "software": False,
    }
    return Layout(options, len(picture.pixels), None, False)
