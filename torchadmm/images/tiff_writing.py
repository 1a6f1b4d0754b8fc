"""TIFF files, written frame by frame with tifffile."""

import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tifffile import PHOTOMETRIC, TiffWriter, imwrite

from .picture import Picture
from .tiff import Tiff, opaque_level, plain_layout
from .tiff_tags import NO_DATA

# Past this, offsets of 32 bits do not reach.
LARGEST_CLASSIC = (1 << 32) - (1 << 26)

Stored = tuple[np.ndarray, dict[str, Any]]
"""Values, and the arguments of `TiffWriter.write` for them."""


def write_tiff(path: Path, pictures: Iterable[Picture], source: Tiff | None = None) -> None:
    """Write frames in the types and with the tags that they were read with.

    ImageJ takes a stack's frames to be contiguous. A large stack has one page for all of them.
    """
    is_imagej = source is not None and source.file.is_imagej
    is_large = source is not None and _bytes_of(source) > LARGEST_CLASSIC
    was_truncated = source is not None and source.has_one_page_for_all and source.file.is_shaped
    has_one_page = (is_imagej and is_large) or was_truncated
    order: Any = None if source is None else source.file.byteorder
    frames = _pages(map(_stored, pictures), source)
    with TiffWriter(
        path, bigtiff=is_large and not is_imagej, byteorder=order, ome=False, shaped=False
    ) as writer:
        for values, options in itertools.islice(frames, 1 if has_one_page else None):
            writer.write(values, **options, contiguous=is_imagej, metadata=None)
    with path.open("ab") as file:
        for values, _ in frames:
            file.write(values.astype(values.dtype.newbyteorder(order)).tobytes())


def write_measurements(path: Path, values: np.ndarray, no_data: float | None) -> None:
    """Write `(1 or 3, H, W)` values in their own type, with GDAL's tag for the no-data value."""
    imwrite(
        path,
        np.moveaxis(values, 0, 2) if len(values) == 3 else values[0],
        photometric="rgb" if len(values) == 3 else "minisblack",
        extratags=[] if no_data is None else [(NO_DATA, 2, None, repr(no_data).removesuffix(".0"), True)],
        metadata=None,
        software=False,
    )


def _pages(frames: Iterator[Stored], source: Tiff | None) -> Iterator[Stored]:
    """Join the slices of each volume again, and give a page's tags to its first frame alone."""
    index = 0
    for values, options in frames:
        if source is not None:
            place = source.places[index]
            depth = source.page(place.page).imagedepth
            index += depth
            if depth > 1:
                slices = [values, *(later for later, _ in itertools.islice(frames, depth - 1))]
                values = np.stack(slices, int(options.get("planarconfig") == 2))
                options["volumetric"] = True
            if place.number and not source.file.is_imagej:
                options |= {"description": None, "extratags": []}
        yield values, options


def _bytes_of(source: Tiff) -> int:
    """Estimate the size of a copy, with a kilobyte for each page's tags."""
    dtype = source.page(0).dtype
    return sum(math.prod(size) * (2 if dtype is None else dtype.itemsize) + 1024 for size in source.sizes)


def _stored(picture: Picture) -> Stored:
    layout = picture.layout or plain_layout(picture)
    planes = picture.pixels if picture.bands is None else torch.cat([picture.pixels, picture.bands])
    if layout.options["photometric"] == PHOTOMETRIC.MINISWHITE and picture.value_range is None:
        planes = 1 - planes
    scaled = planes.permute(1, 2, 0).numpy()
    value_range = picture.value_range
    if value_range is not None:
        values = value_range.to_values(scaled)
    elif picture.bit_depth == 1 and len(planes) == 1 and picture.alpha is None:
        values = scaled > 0.5
    else:
        dtype = np.uint16 if picture.bit_depth == 16 else np.uint8
        values = np.rint(scaled.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)
    if picture.alpha is not None:
        is_short = value_range is not None and values.dtype.kind == "u" and value_range.high < 65535
        opaque = (
            value_range.high if value_range and is_short else opaque_level(values.dtype, 8 * values.itemsize)
        )
        alpha = picture.alpha[0].double().numpy() * opaque
        values = np.insert(
            values, layout.alpha_place, alpha if values.dtype.kind == "f" else np.rint(alpha), 2
        )
    if layout.marks is not None:
        values = np.where(layout.marks != 0, layout.marks, values)
    if layout.options.get("planarconfig") == 2:
        return np.moveaxis(values, 2, 0), dict(layout.options)
    return values[..., 0] if values.shape[2] == 1 else values, dict(layout.options)
