"""From a picture's own colour space to sRGB, as a viewer converts it."""

import io
import struct
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from PIL import Image

# From ICC's connection space, XYZ under D50, to linear sRGB.
XYZ_TO_SRGB = np.array([[3.1339, -1.6169, -0.4906], [-0.9788, 1.9161, 0.0335], [0.0719, -0.2290, 1.4052]])
# A PNG gamma in this range stands for sRGB.
USUAL_GAMMA = (0.43, 0.48)


def shallow_to_srgb(image: Image.Image, info: Mapping[Any, Any]) -> np.ndarray:
    """Convert a picture in mode L, RGB, CMYK or LAB to 8-bit levels of sRGB."""
    wanted = "L" if image.mode == "L" else "RGB"
    if converted := _through_profile(image, info.get("icc_profile")):
        return np.asarray(converted.convert(wanted))
    levels = np.asarray(image.convert(wanted))
    if gamma := _unusual_gamma(info):
        return np.rint(255 * _encoded(np.linspace(0, 1, 256) ** (1 / gamma))).astype(np.uint8)[levels]
    return levels


def to_srgb(values: np.ndarray, bit_depth: int, info: Mapping[Any, Any]) -> np.ndarray | None:
    """Convert floats `(H, W, 1 or 3)` in [0, 1] to sRGB, or give None if that would change nothing.

    Pillow converts 8 bits only, so a deep picture's profile is read here, unless it is made of tables.
    """
    if not converts("L" if values.shape[2] == 1 else "RGB", info):
        return None
    if gamma := _unusual_gamma(info):
        return _encoded(values ** (1 / gamma))
    if bit_depth == 16:
        with suppress(KeyError, ValueError, IndexError, struct.error):
            return _encoded(_linear(values, info["icc_profile"])).astype(np.float32)
    coarse = np.rint(255 * values).astype(np.uint8)
    levels = shallow_to_srgb(Image.fromarray(coarse[..., 0] if values.shape[2] == 1 else coarse), info)
    return np.atleast_3d(levels) / np.float32(255)


def converts(mode: str, info: Mapping[Any, Any]) -> bool:
    """Whether the conversion to sRGB changes the values of a picture in this mode."""
    if mode in ("CMYK", "LAB") or _unusual_gamma(info):
        return True
    return _through_profile(Image.new(mode, (1, 1)), info.get("icc_profile")) is not None


def _unusual_gamma(info: Mapping[Any, Any]) -> float | None:
    gamma = None if "srgb" in info or info.get("icc_profile") else info.get("gamma")
    return gamma if gamma and not USUAL_GAMMA[0] < gamma < USUAL_GAMMA[1] else None


def _through_profile(image: Image.Image, profile: bytes | None) -> Image.Image | None:
    """Convert a picture to sRGB, or give None if a trial shows that its profile changes nothing."""
    if not profile:
        return None
    with suppress(Exception):  # Viewers ignore a profile that is broken or does not fit.
        from PIL import ImageCms

        own = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        srgb = ImageCms.createProfile("sRGB")
        if image.mode in ("L", "RGB"):
            mode = "L" if own.profile.xcolor_space == "GRAY" else "RGB"
            if mode == "L" and image.mode == "RGB":
                return None
            cube = np.indices((6, 6, 6), np.uint8).reshape(3, 6, 36).transpose(1, 2, 0) * np.uint8(51)
            image = image.convert(mode)
            probe = Image.fromarray(cube).convert(mode)
            shown = np.asarray(ImageCms.profileToProfile(probe, own, srgb, outputMode="RGB"), int)
            if np.abs(shown - np.asarray(probe.convert("RGB"))).max() <= 3:
                return None
        return ImageCms.profileToProfile(image, own, srgb, outputMode="RGB")
    return None


def _encoded(linear: np.ndarray) -> np.ndarray:
    linear = linear.clip(0, 1)
    return np.where(linear <= 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)


def _linear(values: np.ndarray, profile: bytes) -> np.ndarray:
    entries = struct.iter_unpack(">4sII", profile[132 : 132 + 12 * int.from_bytes(profile[128:132])])
    tags = {name: profile[start : start + size] for name, start, size in entries}
    if values.shape[2] == 1:
        return _along_curve(values, tags.get(b"kTRC") or tags[b"gTRC"])
    colours = (b"r", b"g", b"b")
    linear = np.dstack([_along_curve(values[..., i], tags[c + b"TRC"]) for i, c in enumerate(colours)])
    primaries = np.array([np.frombuffer(tags[c + b"XYZ"], ">i4", 3, 8) for c in colours]) / 65536
    return linear @ (primaries @ XYZ_TO_SRGB.T).astype(np.float32)


def _along_curve(values: np.ndarray, tag: bytes) -> np.ndarray:
    """Apply an ICC curve: `curv` is a gamma or a table, and `para` is one of five formulas."""
    if tag[:4] == b"curv":
        table = np.frombuffer(tag, ">u2", int.from_bytes(tag[8:12]), 12)
        if len(table) < 2:
            return values ** (float(table[0]) / 256 if len(table) else 1.0)
        return np.interp(values, np.linspace(0, 1, len(table)), table / 65535).astype(np.float32)
    kind = int.from_bytes(tag[8:10])
    given = (np.frombuffer(tag, ">i4", (1, 3, 4, 5, 7)[kind], 12) / 65536).tolist()
    g, a, b, c, d, e, f = given + [1, 1, 0, 0, 0, 0, 0][len(given) :]
    power = (a * values + b).clip(0) ** g
    return power + c if kind < 3 else np.where(values >= d, power + e, c * values + f)
