"""Sorts a TIFF page's tags: each is written anew, copied to the result, or named as lost."""

import math
import re
from contextlib import suppress
from typing import Any

from PIL import Image
from tifffile import PHOTOMETRIC, TiffPage

from .extras import EXIF_IFD, GPS_IFD, ORIENTATION, XMP_ORIENTATION, Extras, kept_exif

SUB_IFDS = 330
XMP = 700
PROFILE = 34675
NO_DATA = 42113
DESCRIPTION = 270
SOFTWARE = 305
X_RESOLUTION = 282
Y_RESOLUTION = 283
# These say how the page's bytes are laid out, and are written anew.
LAYOUT = frozenset(
    {254, 255, 256, 257, 258, 259, 262, 263, 266, 273, 274, 292, 293, 296, 317, 320, 332, 347, 50674}
    | {*range(277, 285), *range(322, 326), *range(338, 342), *range(512, 522), *range(529, 533)}
    | {32997, 32998}
)
# GeoTIFF's, GDAL's, a sensor model's and ImageJ's.
OF_INSTRUMENTS = frozenset({33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844, 50838, 50839})
# These hold no offsets into their file, so their bytes stay true in another.
COPIED = OF_INSTRUMENTS | {269, 271, 272, 285, 286, 287, 297, 306, 315, 316, 318, 319, 33432, XMP, PROFILE}
RATIONALS = (5, 10)
OME_FILE = re.compile(rb"<(?:\w+:)?UUID\b[^>]*?(?:/>|>[^<]*</(?:\w+:)?UUID>)")
INCHES = {2: 1.0, 3: 1 / 2.54}


def raw(page: TiffPage, code: int) -> bytes:
    if (tag := page.tags.get(code)) is None:
        return b""
    page.parent.filehandle.seek(tag.valueoffset)
    return page.parent.filehandle.read(tag.valuebytecount)


def orientation(page: TiffPage) -> int:
    value = page.tags.valueof(ORIENTATION, 1)
    return int(value) if isinstance(value, int) else 1


def no_data(page: TiffPage) -> float | None:
    with suppress(ValueError):
        value = float(raw(page, NO_DATA).strip(b"\0 "))
        return value if math.isfinite(value) else None
    return None


def needs_tiff(page: TiffPage) -> bool:
    """Whether the page has a calibration or geographic tags, which a PNG cannot hold."""
    return page.is_imagej or page.is_ome or any(code in page.tags for code in OF_INSTRUMENTS)


def _resolution(page: TiffPage) -> tuple[Any, Any] | None:
    """The upright picture's resolution across and down, as two fractions."""
    across, down = (page.tags.valueof(code) for code in (X_RESOLUTION, Y_RESOLUTION))
    if not all(isinstance(value, tuple) and len(value) == 2 and min(value) > 0 for value in (across, down)):
        return None
    return (down, across) if orientation(page) > 4 else (across, down)


def _true_description(page: TiffPage) -> bytes:
    """The page's description, or nothing if it gives a shape that will change or speaks of other files."""
    text = raw(page, DESCRIPTION).rstrip(b"\0")
    if (page.is_shaped or page.is_ome) and (orientation(page) > 4 or shows_palette(page)):
        return b""
    if not page.is_ome:
        return text
    # A plane that names no file lies in the file itself.
    return b"" if len(set(OME_FILE.findall(text))) > 1 or b"BinaryOnly" in text else OME_FILE.sub(b"", text)


def shows_palette(page: TiffPage) -> bool:
    """Whether the page's values only index colours. In ImageJ's and deep files they are measurements."""
    return page.photometric == PHOTOMETRIC.PALETTE and not page.parent.is_imagej and page.bitspersample <= 8


def kept_tags(page: TiffPage) -> dict[str, Any]:
    """The tags that a result keeps, as arguments of `TiffWriter.write`."""
    copied = [
        (tag.code, tag.dtype, tag.count, tag.value if tag.dtype in RATIONALS else raw(page, tag.code), True)
        for tag in page.tags.values()
        if tag.code in COPIED - {XMP}
    ]
    if xmp := XMP_ORIENTATION.sub(b"", raw(page, XMP)):
        copied.append((XMP, 1, len(xmp), xmp, True))
    options: dict[str, Any] = {
        "extratags": copied,
        "description": _true_description(page) or None,
        "software": raw(page, SOFTWARE).rstrip(b"\0") or False,
    }
    if resolution := _resolution(page):
        options |= {"resolution": resolution, "resolutionunit": page.resolutionunit}
    return options


def read_extras(page: TiffPage, frames: int) -> Extras:
    resolution = _resolution(page)
    inches = INCHES.get(page.resolutionunit)
    dpi = None
    if resolution and inches and max(count / length for count, length in resolution) < 1e7:
        (across, per_across), (down, per_down) = resolution
        dpi = across / per_across / inches, down / per_down / inches
    known = LAYOUT | COPIED | {DESCRIPTION, SOFTWARE, EXIF_IFD, GPS_IFD, SUB_IFDS}
    others = [f"tag {tag.name}" for tag in page.tags.values() if tag.code not in known]
    if SUB_IFDS in page.tags:
        others.append("smaller copies")
    if page.is_ome and not _true_description(page):
        others.append("OME description, which would not be true of the result")
    elif page.is_shaped and not _true_description(page) and page.description.count('":') > 1:
        others.append("description, which would not be true of the result")
    exif = _exif(page)
    if exif is None:
        others.append("unreadable EXIF data")
    xmp = XMP_ORIENTATION.sub(b"", raw(page, XMP))
    return Extras(frames, dpi, exif or b"", xmp, raw(page, PROFILE), tuple(others))


def _exif(page: TiffPage) -> bytes | None:
    with suppress(Exception):  # A viewer shows a picture whose metadata is broken.
        tags = Image.Exif()
        tags.endian = page.parent.byteorder
        tags.bigtiff = page.parent.is_bigtiff
        tags.load_from_fp(page.parent.filehandle, page.offset)  # type: ignore[arg-type]
        if page.is_shaped or page.is_imagej or page.is_ome:  # That describes the file, and not the picture.
            tags.pop(DESCRIPTION, None)
        if page.software == "tifffile.py":  # Nobody chose it.
            tags.pop(SOFTWARE, None)
        return kept_exif(tags, of_tiff=True)
    return None
