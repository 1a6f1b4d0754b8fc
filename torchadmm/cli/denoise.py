"""Remove noise from pictures, writing a PNG for each, and a TIFF for what a PNG cannot hold."""

import argparse
import os
import time
from itertools import chain
from pathlib import Path
from statistics import median

import torch
from torch import Tensor
from tqdm import tqdm

from ..core.devices import has_float64
from ..denoising.denoise import denoise_picture
from ..denoising.network import TRAINED_NOISE
from ..denoising.noise import Noise
from ..files.archive import FileError
from ..files.atomic import remove_unfinished
from ..files.stamp import Provenance, read_stamp
from ..files.value_range import usual_range
from ..images.picture import Picture, bits_for, filled
from ..images.reading import Frames, open_frames
from ..images.tiff_writing import write_tiff
from ..images.writing import write_png
from . import common
from .common import complain, counted, number
from .outputs import Outputs, file_hash, origin_hash
from .sources import Source, find_pictures


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for the results: a/b.jpg becomes DIR/a/b.jpg.png",
    )
    parser.add_argument(
        "--sigma",
        type=number(float, below=255),
        metavar="S",
        help="the noise's standard deviation, on a scale where white is 255 (default: estimated)",
    )
    common.add_paths_and_device(parser)


def run(arguments: argparse.Namespace) -> int:
    found = find_pictures(arguments.paths, leave_out=arguments.out)[0]
    sources = [source for source in found if not _is_own_result(source, arguments.out)]
    device = common.usable_device(arguments.device)
    noises = []
    common.prepare_folders(arguments.out)
    outputs = Outputs(arguments.out, inputs=[source.path for source in sources])
    began = time.time()
    if arguments.sigma is not None and arguments.sigma < 1:
        complain(
            f"--sigma is on a scale where white is 255, so {arguments.sigma:g} changes little; "
            f"{255 * arguments.sigma:g} may be meant"
        )
    for source in tqdm(sources, "denoising", unit="picture"):
        with common.failing_alone(source.path, source.name, {}):
            noises.append(max(_denoise(source, outputs, arguments, device)))
    remove_unfinished(arguments.out, before=began)
    levels = [255 * noise.sigma for noise in noises]
    print(f"Wrote {counted(len(levels), 'picture')} to {arguments.out}; {len(sources) - len(levels)} failed.")
    if levels and arguments.sigma is None:
        spread = f" in the median, from {min(levels):.1f} to {max(levels):.1f}" if len(levels) > 1 else ""
        print(f"The noise was estimated as {median(levels):.1f} of 255{spread}.")
        if growing := sum(noise.gain > 0 for noise in noises):
            print(
                f"In {counted(growing, 'picture')} it grows with brightness, and was removed as photon noise."
            )
        if faint := sum(level < 255 * TRAINED_NOISE[0] / 2 for level in levels):
            print(
                f"{counted(faint, 'picture')} showed hardly any white noise. "
                "JPEG and resizing can hide noise; if you see some, pass --sigma."
            )
    return 1 if len(levels) < len(sources) else 0


def _is_own_result(source: Source, out: Path) -> bool:
    """Whether `denoise` wrote this picture into the folder that it now reads and writes."""
    if source.problem or os.path.realpath(out / source.name) != os.path.realpath(source.path):
        return False
    made = read_stamp(source.path)
    return made is not None and made.command in ("denoise", "")


def _denoise(
    source: Source, outputs: Outputs, arguments: argparse.Namespace, device: torch.device
) -> list[Noise]:
    """Denoise a file frame by frame. Returns the noise that was found in each."""
    if source.problem:
        raise FileError(source.path, source.problem)
    ours = Provenance("denoise", file_hash(source.path), origin_hash(source.path, outputs.folder))
    name = outputs.claim(source.name, ours)
    with open_frames(source.path, arguments.max_megapixels) as frames, outputs.writing(name, ours) as files:
        frames.check_total_size()
        cleaner = Cleaner(frames, None if arguments.sigma is None else arguments.sigma / 255, device)
        first = cleaner.cleaned(0)
        if reason := _beyond_png(first, len(frames)):
            others = map(cleaner.cleaned, range(1, len(frames)))
            write_tiff(files[".tif"], chain([first], others), frames.tiff)
            complain(f"{source.path}: {name}.tif has {reason}, and {name}.png is only a view")
            if frames.tiff.has_exif if frames.tiff else first.extras.exif:
                cleaner.lost["EXIF data in the TIFF"] = None
        pixels = first.pixels if first.alpha is None else torch.cat([first.pixels, first.alpha])
        write_png(files[".png"], pixels, first.bit_depth, first.extras)
    if cleaner.lost:
        complain(f"{source.path}: not kept: its {', '.join(cleaner.lost)}")
    return cleaner.noises


def _beyond_png(first: Picture, frames: int) -> str:
    """Name what this picture has that only a TIFF can hold. The text is empty if a PNG will do."""
    if frames > 1:
        return f"all its {frames} pages"
    if first.bands is not None:
        return "all its bands"
    if first.value_range is not None:
        return "its own type and units"
    if first.layout is not None and "colormap" in first.layout.options:
        return "its colour table"
    return "its calibration and tags" if first.layout is not None and first.layout.needs_tiff else ""


class Cleaner:
    """Denoises the frames of one file on a common scale, and notes their noise and any lost metadata."""

    def __init__(self, frames: Frames, sigma: float | None, device: torch.device) -> None:
        self.frames = frames
        self.sigma = sigma
        self.device = device
        self.noises: list[Noise] = []
        self.lost: dict[str, None] = {}
        self.bits_in_use = 0

    def cleaned(self, index: int) -> Picture:
        picture = self.frames.read(index)
        if not index and picture.value_range is not None:
            self._say(f"its values are {picture.value_range}, so the noise counts 255 for that range")
        if not index and picture.is_converted:
            self._say("its colours are converted to sRGB")
        self.lost |= dict.fromkeys(picture.extras.others)
        white = self._white(picture)
        pixels = self._planes(picture.pixels, white, picture)
        if picture.bands is None:
            return picture._replace(pixels=pixels)
        bands = [self._planes(band, white, picture) for band in picture.bands.split(1)]
        return picture._replace(pixels=pixels, bands=torch.cat(bands))

    def _say(self, text: str) -> None:
        complain(f"{self.frames.path}: {text}")

    def _white(self, picture: Picture) -> float:
        if picture.bit_depth < 16 or picture.value_range is not None:
            return 1.0
        if not self.bits_in_use:
            others = map(self.frames.read, range(len(self.frames)) if len(self.frames) > 1 else ())
            self.bits_in_use = bits_for(round(65535 * max(map(self._peak, chain([picture], others)))))
            if self.bits_in_use < 16:
                self._say(f"it uses {self.bits_in_use} of its 16 bits, so the noise counts against those")
        return (2**self.bits_in_use - 1) / 65535

    def _peak(self, picture: Picture) -> float:
        """The picture's largest value. If the user gave a sigma, extreme pixels are left out."""
        planes = [part.nan_to_num().numpy() for part in (picture.pixels, picture.bands) if part is not None]
        return max(float(part.max()) if self.sigma is None else usual_range(part)[1] for part in planes)

    def _planes(self, planes: Tensor, white: float, picture: Picture) -> Tensor:
        """Denoise `(C, H, W)` planes. Missing pixels, and those outside the picture's range, are kept."""
        missing = ~((planes >= 0) & (planes <= white))
        whole = filled(planes.masked_fill(missing, torch.nan)) / white
        whole = (whole if has_float64(self.device) else whole.float()).to(self.device)
        try:
            clean, noise = denoise_picture(
                whole,
                self.sigma,
                picture.value_range is None,
                missing if missing.any() else None,
                picture.steps * white,
            )
        except ValueError as error:
            raise FileError(self.frames.path, str(error).replace("sigma", "--sigma")) from error
        self.noises.append(noise)
        return torch.where(missing, planes, clean.clamp_(0, 1).mul_(white).cpu())
