"""Turn code files back into pictures."""

import argparse
import os
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from ..files.archive import FileError, lack_of_memory_named
from ..files.codes import dictionary_for, find_code_files, read_codes, read_header, read_units
from ..files.dictionary import load_dictionary
from ..images.picture import Picture
from ..images.reading import check_size
from ..images.synthesis import synthesize
from ..images.writing import write_png, write_tiff
from . import common
from .common import CommandError, complain, counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "codes", type=Path, metavar="DIR", help="a folder that encode wrote, or one file of it"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR2", help="DIR/a/b.jpg.npz becomes DIR2/a/b.jpg.png"
    )
    parser.add_argument("--dictionary", type=Path, metavar="FILE", help="in place of the one stored in DIR")
    common.add_size_limit(parser)


def run(arguments: argparse.Namespace) -> int:
    given = arguments.codes
    if not os.path.exists(given):
        raise CommandError(f"{given} does not exist")
    root, files = (given, find_code_files(given)) if given.is_dir() else (given.parent, [given])
    if not files:
        raise CommandError(f"there are no code files in {given}; pass the --out folder of `torchadmm encode`")
    dictionary = None if arguments.dictionary is None else load_dictionary(arguments.dictionary)
    common.prepare_folders(arguments.out)
    failed = 0
    for path in tqdm(files, "decoding", unit="picture"):
        # The name comes from where the file lies, never from what it says.
        target = arguments.out / path.relative_to(root).with_suffix(".png")
        try:
            with lack_of_memory_named(path):
                _decode(path, target, dictionary, arguments.max_megapixels)
        except (FileError, OSError) as error:
            complain(str(error) if isinstance(error, FileError) else common.cause_for_one_file(error))
            failed += 1
    print(f"Wrote {counted(len(files) - failed, 'picture')} to {arguments.out}; {failed} failed.")
    return 1 if failed else 0


def _decode(path: Path, target: Path, dictionary: Tensor | None, max_megapixels: float) -> None:
    header = read_header(path)
    check_size(path, header.width, header.height, max_megapixels)
    header, codes, smooth = read_codes(path, max_megapixels)
    pixels = synthesize(codes, dictionary_for(path, header, codes, dictionary), smooth)
    if (units := read_units(path, header)) is not None:
        pixels.clamp_(0, 1)[torch.from_numpy(units.missing)] = torch.nan
        picture = Picture(pixels, header.bit_depth, value_range=units.value_range)
        common.note_kept(write_tiff(target.with_suffix(".tif"), [picture]))
    common.note_kept(write_png(target, pixels, header.bit_depth))
