"""From a picture's own colour space to sRGB, as a viewer converts it."""

import io
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from PIL import Image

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


def to_srgb(values: np.ndarray, info: Mapping[Any, Any]) -> np.ndarray | None:
    """Convert floats `(H, W, 1 or 3)` in [0, 1] to sRGB, or give None if that would change nothing."""
    channels = values.shape[2]
    if not converts("L" if channels == 1 else "RGB", info):
        return None
    if gamma := _unusual_gamma(info):
        return _encoded(values ** (1 / gamma))
    import imagecodecs  # Pillow converts 8 bits only.

    profile = info["icc_profile"]
    space = profile[16:20].decode().strip().lower()
    given = values[..., 0] if space == "gray" else values.repeat(3 // channels, 2)
    srgb = imagecodecs.cms_profile("srgb")
    shown = imagecodecs.cms_transform(
        np.ascontiguousarray(given, np.float32), profile, srgb, colorspace=space, outcolorspace="rgb"
    )
    return shown.clip(0, 1) if channels == 3 else shown[..., 1:2].clip(0, 1)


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
