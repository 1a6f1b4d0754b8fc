"""Remove noise from pictures, writing one PNG file for each."""

import argparse
from pathlib import Path
from statistics import median

import torch
from tqdm import tqdm

from .. import ranks
from ..denoising.denoise import denoise_picture
from ..denoising.network import TRAINED_NOISE
from ..files.archive import FileError, lack_of_memory_named
from ..images.reading import read_picture
from ..images.writing import write_png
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
    device, levels = common.usable_device(arguments.device), []
    common.prepare_folders(arguments.out)
    if arguments.sigma is not None and arguments.sigma < 1:
        complain(
            f"--sigma counts of 255, so {arguments.sigma:g} changes little; "
            f"{255 * arguments.sigma:g} may be meant"
        )
    for source in tqdm(sources, "denoising", unit="picture"):
        try:
            with lack_of_memory_named(source.path):
                levels.append(255 * _denoise(source, arguments, device))
        except (FileError, OSError) as error:
            complain(str(error) if isinstance(error, FileError) else common.cause_for_one_file(error))
    print(f"Wrote {counted(len(levels), 'picture')} to {arguments.out}; {len(sources) - len(levels)} failed.")
    if levels and arguments.sigma is None:
        spread = f" in the median, from {min(levels):.1f} to {max(levels):.1f}" if len(levels) > 1 else ""
        print(f"The noise was estimated as {median(levels):.1f} of 255{spread}.")
        if faint := sum(level < 255 * TRAINED_NOISE[0] / 2 for level in levels):
            print(
                f"{counted(faint, 'picture')} showed hardly any white noise. "
                "JPEG and resizing hide it: pass --sigma."
            )
    return 1 if len(levels) < len(sources) else 0


def _denoise(source: Source, arguments: argparse.Namespace, device: torch.device) -> float:
    if source.problem:
        raise FileError(source.path, source.problem)
    picture = read_picture(source.path, arguments.max_megapixels)
    white, sigma = picture.white, None if arguments.sigma is None else arguments.sigma / 255
    if white < 1:
        complain(
            f"{source.path}: it uses {picture.bits_in_use} of its 16 bits, so the noise counts against those"
        )
    try:
        clean, sigma = denoise_picture(picture.pixels.div_(white).to(device), sigma)
    except ValueError as error:
        raise FileError(source.path, str(error).replace("sigma", "--sigma")) from error
    target = arguments.out / f"{source.name}.png"
    common.note_kept(write_png(target, clean.clamp_(0, 1).mul_(white), picture.bit_depth))
    return sigma
