"""What a picture file holds beside its pixels."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

ORIENTATION = 274
EXIF_IFD = 34665
GPS_IFD = 34853
INTEROP_IFD = 40965
# A TIFF's other tags describe the layout of its bytes.
DESCRIPTIVE_TAGS = frozenset({269, 270, 271, 272, 285, 305, 306, 315, 316, 33432})
XMP_ORIENTATION = re.compile(rb'tiff:Orientation="\d"|<tiff:Orientation>\d</tiff:Orientation>')
SRGB_CHROMATICITY = (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
CODE_POINTS = {
    "PNG": re.compile(rb"\0\0\0\x04cICP(.)(.)", re.DOTALL),
    "AVIF": re.compile(rb"colrnclx\0(.)\0(.)", re.DOTALL),
}
# The code points that viewers show as sRGB. 2 is "unspecified".
SRGB_PRIMARIES = (1, 2)
SRGB_TRANSFERS = (1, 2, 6, 13)
COLOUR_SPACES = {1: b"GRAY", 3: b"RGB "}


class Extras(NamedTuple):
    pages: int = 1
    dpi: tuple[float, float] | None = None
    exif: bytes = b""
    """The EXIF data without its orientation, as the pixels are turned upright."""
    xmp: bytes = b""
    profile: bytes = b""
    others: tuple[str, ...] = ()
    """The names of the file's other metadata, which no command keeps."""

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
    """Count a file's pages. The previews and depth maps in a camera's JPEG are no pages."""
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def read_extras(image: Any, path: Path) -> Extras:
    """Read the metadata of a file that Pillow has opened. `tiff_tags.py` reads that of a TIFF."""
    info = image.info
    exif = b""
    dpi = None
    turned = False
    unreadable = True
    with suppress(Exception):  # A viewer shows a picture whose metadata is broken.
        tags = Image.Exif()
        tags.load(info.get("exif", b""))
        turned = tags.get(ORIENTATION, 1) > 4
        exif = kept_exif(tags, of_tiff=False)
        unreadable = False
    if "dpi" in info:
        across, down = (float(value) for value in info["dpi"])
        dpi = ((down, across) if turned else (across, down)) if 0 < across < 1e8 and 0 < down < 1e8 else None
    notes = [name for name, value in info.items() if isinstance(value, str) and image.format == "PNG"]
    others = {
        "unreadable EXIF data": unreadable,
        "comments": "comment" in info or set(notes) - {"torchadmm", "XML:com.adobe.xmp"},
        "IPTC data": "photoshop" in info,
        "embedded pictures": image.format == "MPO",
        "timing of the frames": page_count(image) > 1 and image.format != "TIFF",
        "precision above 16 bits": image.mode == "F",
        f"{image.mode} colours": image.mode in ("CMYK", "LAB"),
        "colour primaries (cHRM)": _has_own_primaries(info),
        "HDR or wide-gamut colours (CICP)": _has_own_code_points(image.format, path),
    }
    xmp = info.get("xmp") or b""
    xmp = XMP_ORIENTATION.sub(b"", xmp) if isinstance(xmp, bytes) else b""
    lost = tuple(name for name, found in others.items() if found)
    return Extras(page_count(image), dpi, exif, xmp, info.get("icc_profile") or b"", lost)


def _has_own_primaries(info: dict[str, Any]) -> bool:
    if "srgb" in info or info.get("icc_profile"):
        return False
    pairs = zip(info.get("chromaticity", ()), SRGB_CHROMATICITY, strict=False)
    return any(abs(own - usual) > 0.005 for own, usual in pairs)


def _has_own_code_points(kind: str, path: Path) -> bool:
    """Whether ITU-T H.273's code points, which Pillow does not report, name other colours than sRGB."""
    if kind not in CODE_POINTS:
        return False
    with path.open("rb") as file:
        found = CODE_POINTS[kind].search(
            file.read(1 << 20).partition(b"IDAT" if kind == "PNG" else b"mdat")[0]
        )
    return found is not None and not (found[1][0] in SRGB_PRIMARIES and found[2][0] in SRGB_TRANSFERS)


def kept_exif(tags: Image.Exif, of_tiff: bool) -> bytes:
    kept = Image.Exif()
    kept.endian = tags.endian or "<"
    for tag in tags:
        if tag in (EXIF_IFD, GPS_IFD):
            kept[tag] = {key: value for key, value in tags.get_ifd(tag).items() if key != INTEROP_IFD}
        elif tag != ORIENTATION and (tag in DESCRIPTIVE_TAGS or not of_tiff):
            kept[tag] = tags[tag]
    return kept.tobytes().removeprefix(b"Exif\0\0") if len(kept) else b""
