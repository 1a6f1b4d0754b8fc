"""Remove noise from pictures, writing a PNG for each, and a TIFF for what a PNG cannot hold."""

import argparse
import time
from itertools import chain
from pathlib import Path
from statistics import median

import torch
from torch import Tensor
from tqdm import tqdm

from .. import ranks
from ..denoising.denoise import denoise_picture
from ..denoising.network import TRAINED_NOISE
from ..denoising.noise import Noise
from ..files.archive import FileError, lack_of_memory_named
from ..files.atomic import remove_unfinished
from ..images.picture import Picture, filled
from ..images.reading import Frames, open_frames
from ..images.writing import write_png, write_tiff
from ..tensors.devices import has_float64
from . import common
from .common import complain, counted, number
from .sources import Source, find_pictures


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="a/b.jpg becomes DIR/a/b.jpg.png"
    )
    parser.add_argument(
        "--sigma",
        type=number(float, below=255),
        metavar="S",
        help="the noise's deviation, where the picture's range is 255 (default: estimated for each picture)",
    )
    common.add_paths_and_device(parser)


def run(arguments: argparse.Namespace) -> int:
    sources = find_pictures(arguments.paths, leave_out=arguments.out)[0][ranks.rank() :: ranks.world_size()]
    device, noises = common.usable_device(arguments.device), []
    common.prepare_folders(arguments.out)
    began = time.time()
    if arguments.sigma is not None and arguments.sigma < 1:
        complain(
            f"--sigma counts of 255, so {arguments.sigma:g} changes little; "
            f"{255 * arguments.sigma:g} may be meant"
        )
    for source in tqdm(sources, "denoising", unit="picture"):
        try:
            with lack_of_memory_named(source.path):
                noises.append(max(_denoise(source, arguments, device)))
        except (FileError, OSError) as error:
            complain(str(error) if isinstance(error, FileError) else common.cause_for_one_file(error))
    if ranks.world_size() == 1:  # Another rank may be in the middle of a long stack.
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
                "JPEG and resizing hide it: pass --sigma."
            )
    return 1 if len(levels) < len(sources) else 0


def _denoise(source: Source, arguments: argparse.Namespace, device: torch.device) -> list[Noise]:
    """Frame by frame. The PNG is written last, so that a failure leaves neither file."""
    if source.problem:
        raise FileError(source.path, source.problem)
    with open_frames(source.path, arguments.max_megapixels) as frames:
        frames.check_total_size()
        cleaner = Cleaner(frames, None if arguments.sigma is None else arguments.sigma / 255, device)
        first = cleaner.cleaned(0)
        if reason := _beyond_png(first, len(frames)):
            others = map(cleaner.cleaned, range(1, len(frames)))
            common.note_kept(
                write_tiff(arguments.out / f"{source.name}.tif", chain([first], others), frames.tiff)
            )
            complain(f"{source.path}: {source.name}.tif has {reason}, and {source.name}.png is only a view")
            if frames.tiff.has_exif if frames.tiff else first.extras.exif:
                cleaner.lost["EXIF data in the TIFF"] = None
    pixels = first.pixels if first.alpha is None else torch.cat([first.pixels, first.alpha])
    common.note_kept(write_png(arguments.out / f"{source.name}.png", pixels, first.bit_depth, first.extras))
    if cleaner.lost:
        complain(f"{source.path}: not kept: its {', '.join(cleaner.lost)}")
    return cleaner.noises


def _beyond_png(first: Picture, frames: int) -> str:
    """What only a TIFF can hold, if anything."""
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
    """For the frames of one file, which share one scale."""

    def __init__(self, frames: Frames, sigma: float | None, device: torch.device) -> None:
        self.frames, self.sigma, self.device = frames, sigma, device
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
            self.bits_in_use = max(frame.bits_in_use for frame in chain([picture], others))
            if self.bits_in_use < 16:
                self._say(f"it uses {self.bits_in_use} of its 16 bits, so the noise counts against those")
        return (2**self.bits_in_use - 1) / 65535

    def _planes(self, planes: Tensor, white: float, picture: Picture) -> Tensor:
        """Missing pixels, and extreme ones outside the picture's range, stay as they are."""
        missing = ~((planes >= 0) & (planes <= 1))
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
