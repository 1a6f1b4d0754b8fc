"""Learn convolutional filters from pictures."""

import argparse
from collections import Counter
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..core import ranks
from ..files.archive import FileError, lack_of_memory_named
from ..files.dictionary import LARGEST_FILTER, dictionary_hash, save_dictionary
from ..images.highpass import highpass, mirrored
from ..images.reading import read_picture
from ..images.writing import as_png
from ..layers.cbpdn import CBPDN
from ..learning.learn import NoCodesError, learn_dictionary
from ..monitoring.atom_grid import dictionary_picture
from . import common, dashboard
from .common import CommandError, complain, counted, number
from .outputs import write_view
from .sources import Source, find_pictures

# Learning draws its crops from pieces of the pictures, which hold at most this many pixels in all.
POOL_PIXELS = 1 << 23
LARGEST_PIECE = 256
LUMA = (0.2125, 0.7154, 0.0721)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help="the file for the filters; FILE.png shows them",
    )
    parser.add_argument(
        "--filters",
        type=number(int, below=4097),
        default=64,
        metavar="M",
        help="the number of filters (default: %(default)d)",
    )
    parser.add_argument(
        "--size",
        type=number(int, below=LARGEST_FILTER + 1),
        default=8,
        metavar="K",
        help="each filter's side, in pixels (default: %(default)d)",
    )
    parser.add_argument(
        "--channels",
        type=int,
        choices=(1, 3),
        help="1 for grey filters, 3 for colour (default: 3 if every picture has colour)",
    )
    common.add_picture_arguments(parser, lmbda=0.1)
    parser.add_argument(
        "--steps", type=number(int), default=300, metavar="N", help="steps of learning (default: %(default)d)"
    )
    parser.add_argument(
        "--batch-size",
        type=number(int),
        default=8,
        metavar="N",
        help="random crops in each step, over all processes (default: %(default)d)",
    )
    parser.add_argument(
        "--seed",
        type=number(int, above=-1),
        default=0,
        metavar="N",
        help="the seed of all random choices (default: %(default)d)",
    )


def run(arguments: argparse.Namespace) -> int:
    out = arguments.out
    crop = max(64, 4 * arguments.size)
    if out.is_dir():
        raise CommandError(f"--out {out} is a folder; pass a file name, such as {out / 'filters.npz'}")
    picture, checkpoint = (out.with_name(out.name + suffix) for suffix in (".png", ".checkpoint"))
    sources = [
        source for source in find_pictures(arguments.paths)[0] if source.path.resolve() != picture.resolve()
    ]
    if any(source.path.resolve() == out.resolve() for source in sources):
        raise CommandError(f"--out {out} is one of the pictures; pass another name")
    device = common.usable_device(arguments.device)
    common.prepare_folders(out.parent, arguments.logdir)
    if arguments.logdir is not None and ranks.leads():
        dashboard.speak_of_flags(arguments.logdir)
    with ranks.joined():
        pieces, failed = _pool(sources, crop, arguments)
        layer = CBPDN(len(pieces[0]), arguments.filters, arguments.size, arguments.lmbda, device=device)
        if checkpoint.exists() and ranks.rank() == 0:
            print(f"Resuming from {checkpoint}")
        try:
            objectives = learn_dictionary(
                layer, pieces, steps=arguments.steps, batch_size=arguments.batch_size, crop=crop,
                seed=arguments.seed, checkpoint=checkpoint, log_dir=arguments.logdir,
            )  # fmt: skip
        except NoCodesError as error:
            raise CommandError(f"--lmbda {arguments.lmbda:g} leaves every code zero; lower it") from error
        if ranks.rank() == 0:
            common.note_kept(save_dictionary(out, layer.dictionary))
            shown = as_png(dictionary_picture(layer.dictionary))
            picture = write_view(out, "learn", dictionary_hash(layer.dictionary), shown)
            checkpoint.unlink(missing_ok=True)
            print(f"The mean objective per crop in the last steps was {fmean(objectives[-50:]):.4g}.")
            print(f"Wrote {counted(arguments.filters, 'filter')} to {out}, and a picture to {picture}")
            if arguments.logdir is not None:
                common.print_tensorboard_command(arguments.logdir)
        ranks.gather(None)  # torchrun stops every rank as soon as one exits with a failure.
    return 1 if failed else 0


def _pool(sources: list[Source], crop: int, arguments: argparse.Namespace) -> tuple[list[Tensor], int]:
    """Cut high-passed pieces from the pictures, alike on every rank. Also counts unreadable pictures."""
    random = np.random.default_rng(arguments.seed)
    leads = ranks.rank() == 0
    chosen = np.sort(random.permutation(len(sources))[: POOL_PIXELS // crop**2])
    pieces = []
    failed = 0
    kinds = Counter[int]()
    for index in tqdm(chosen, "reading", unit="picture", disable=not leads):
        _, path, problem = sources[index]
        try:
            if problem:
                raise FileError(path, problem)
            with lack_of_memory_named(path):
                read = read_picture(path, arguments.max_megapixels)
                pieces += _pieces(read.pixels / read.white, crop, POOL_PIXELS // len(chosen), random)
            kinds[len(read.pixels)] += 1
        except FileError as error:
            failed += 1
            if leads:
                complain(str(error))
    if not pieces:
        raise CommandError("none of the pictures could be read")
    if max(piece.nan_to_num().abs().max() for piece in pieces) < 1e-5:
        raise CommandError("the pictures are blank, so there is nothing to learn from")
    if leads and len(kinds) > 1 and not arguments.channels:
        print(
            f"Learning grey filters, because {kinds[1]} of the {kinds.total()} pictures "
            f"{'is' if kinds[1] == 1 else 'are'} grey. Pass --channels 3 for colour filters."
        )
    if (arguments.channels or min(map(len, pieces))) == 3:
        return [piece.expand(3, -1, -1) for piece in pieces], failed
    luma = torch.tensor(LUMA)[:, None, None]
    return [(luma * piece).sum(0, keepdim=True) if len(piece) == 3 else piece for piece in pieces], failed


def _pieces(pixels: Tensor, crop: int, quota: int, random: np.random.Generator) -> list[Tensor]:
    """Cut a picture into a grid of high-passed pieces, and choose up to `quota` pixels' worth at random."""
    side = max(crop, min(LARGEST_PIECE, int(quota**0.5)))
    spans = []
    for size in pixels.shape[1:]:
        length = max(crop, min(side, size))
        starts = np.linspace(0, max(size - length, 0), -(-size // length)).astype(int)
        spans.append([range(start, start + length) for start in starts])
    grid = [(rows, columns) for rows in spans[0] for columns in spans[1]]
    detail = highpass(pixels)
    count = max(1, quota // (len(grid[0][0]) * len(grid[0][1])))
    return [mirrored(detail, *grid[i]) for i in random.permutation(len(grid))[:count]]
