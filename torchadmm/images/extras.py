"""What a picture file holds beside its pixels."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

from PIL import Image

ORIENTATION, X_RESOLUTION, EXIF_IFD, GPS_IFD, INTEROP_IFD = 274, 282, 34665, 34853, 40965
# A TIFF's other tags describe the layout of its bytes.
DESCRIPTIVE_TAGS = frozenset({269, 270, 271, 272, 285, 305, 306, 315, 316, 33432})
XMP_ORIENTATION = re.compile(rb'tiff:Orientation="\d"|<tiff:Orientation>\d</tiff:Orientation>')
COLOUR_SPACES = {1: b"GRAY", 3: b"RGB "}


class Extras(NamedTuple):
    pages: int = 1
    dpi: tuple[float, float] | None = None
    exif: bytes = b""
    """Without the orientation, as pixels are turned upright."""
    xmp: bytes = b""
    profile: bytes = b""
    others: tuple[str, ...] = ()
    """The names of what no command keeps."""

    def names(self) -> list[str]:
        kinds = {
            "resolution": self.dpi,
            "EXIF data": self.exif,
            "XMP data": self.xmp,
            "colour profile": self.profile,
        }
        return [name for name, value in kinds.items() if value] + list(self.others)

    def profile_fits(self, channels: int) -> bool:
        return self.profile[16:20] == COLOUR_SPACES[channels]


def page_count(image: Any) -> int:
    """A camera's JPEG may carry previews and depth maps, which are no pages."""
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def read_extras(image: Any) -> Extras:
    """Before the picture is loaded, as Pillow then closes a TIFF's directories."""
    info, exif, dpi, turned, unreadable = image.info, b"", None, False, True
    with suppress(Exception):  # A viewer shows a picture whose metadata is broken.
        tags = Image.Exif()
        tags.load(info.get("exif", b""))
        tags = image.getexif() if image.format == "TIFF" else tags
        turned, exif, unreadable = tags.get(ORIENTATION, 1) > 4, _exif(tags, image.format == "TIFF"), False
    if "dpi" in info and (image.format != "TIFF" or X_RESOLUTION in image.tag_v2):
        across, down = (float(value) for value in info["dpi"])
        dpi = ((down, across) if turned else (across, down)) if 0 < across < 1e8 and 0 < down < 1e8 else None
    notes = [name for name, value in info.items() if isinstance(value, str) and image.format == "PNG"]
    others = {
        "unreadable EXIF data": unreadable,
        "comments": "comment" in info or set(notes) - {"torchadmm", "XML:com.adobe.xmp"},
        "IPTC data": "photoshop" in info,
        "embedded pictures": image.format == "MPO",
        "timing of the frames": page_count(image) > 1 and image.format != "TIFF",
        "precision above 16 bits": image.mode in ("F", "I") and image.format == "TIFF",
        f"{image.mode} colours": image.mode in ("CMYK", "LAB"),
    }
    xmp = info.get("xmp") or b""
    given = (
        exif,
        XMP_ORIENTATION.sub(b"", xmp) if isinstance(xmp, bytes) else b"",
        info.get("icc_profile") or b"",
    )
    return Extras(page_count(image), dpi, *given, tuple(name for name, found in others.items() if found))


def _exif(tags: Image.Exif, of_tiff: bool) -> bytes:
    kept = Image.Exif()
    kept.endian = tags.endian or "<"
    for tag in tags:
        if tag in (EXIF_IFD, GPS_IFD):
            kept[tag] = {key: value for key, value in tags.get_ifd(tag).items() if key != INTEROP_IFD}
        elif tag != ORIENTATION and (tag in DESCRIPTIVE_TAGS or not of_tiff):
            kept[tag] = tags[tag]
    return kept.tobytes().removeprefix(b"Exif\0\0") if len(kept) else b""
