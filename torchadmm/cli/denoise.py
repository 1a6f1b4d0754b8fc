"""Remove noise from pictures, writing one PNG file for each."""

import argparse
from pathlib import Path
from statistics import median

import torch
from torch import Tensor
from tqdm import tqdm

from .. import ranks
from ..denoising.denoise import NOT_WHITE, denoise_picture
from ..denoising.network import TRAINED_NOISE
from ..denoising.noise import Noise
from ..files.archive import FileError, lack_of_memory_named
from ..images.extras import Extras
from ..images.reading import read_pages
from ..images.writing import pillow_can_write, write_png, write_tiff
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
        help="the noise's deviation, where white is 255 at any depth (default: estimated for each picture)",
    )
    common.add_paths_and_device(parser)


def run(arguments: argparse.Namespace) -> int:
    sources = find_pictures(arguments.paths, leave_out=arguments.out)[0][ranks.rank() :: ranks.world_size()]
    device, noises = common.usable_device(arguments.device), []
    common.prepare_folders(arguments.out)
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
    if source.problem:
        raise FileError(source.path, source.problem)
    pictures = read_pages(source.path, arguments.max_megapixels)
    sigma = None if arguments.sigma is None else arguments.sigma / 255
    # The pages of a stack share one scale.
    brightest = {
        picture.bit_depth: picture for picture in sorted(pictures, key=lambda picture: picture.white)
    }
    if 16 in brightest and brightest[16].white < 1:
        bits = brightest[16].bits_in_use
        complain(f"{source.path}: it uses {bits} of its 16 bits, so the noise counts against those")
    pages, noises = [], []
    for picture in pictures:
        white = brightest[picture.bit_depth].white
        try:
            clean, noise = denoise_picture((picture.pixels / white).to(device), sigma)
        except ValueError as error:
            raise FileError(source.path, str(error).replace("sigma", "--sigma")) from error
        clean = clean.clamp_(0, 1).mul_(white).cpu()
        pixels = clean if picture.alpha is None else torch.cat([clean, picture.alpha])
        pages.append((pixels, picture.bit_depth, picture.extras))
        noises.append(noise)
    _write(source, arguments.out, pages)
    if grain := max(noise.grain for noise in noises):
        complain(f"{source.path}: {NOT_WHITE}; try --sigma {255 * grain:.0f}")
    if lost := dict.fromkeys(name for picture in pictures for name in picture.extras.others):
        complain(f"{source.path}: not kept: its {', '.join(lost)}")
    return noises


def _write(source: Source, out: Path, pages: list[tuple[Tensor, int, Extras]]) -> None:
    common.note_kept(write_png(out / f"{source.name}.png", *pages[0]))
    if len(pages) == 1:
        return
    if all(pillow_can_write(*page[:2]) for page in pages):
        common.note_kept(write_tiff(out / f"{source.name}.tif", pages))
        where = f"{source.name}.tif has them all"
    else:
        for place, page in enumerate(pages[1:], 2):
            common.note_kept(write_png(out / f"{source.name}.page{place}.png", *page))
        where = f"the others are {source.name}.page2.png and so on"
    complain(f"{source.path}: {source.name}.png is the first of its {len(pages)} pages, and {where}")
