"""Turn code files back into pictures."""

import argparse
import os
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from ..files.codes import find_code_files, read_header, read_units
from ..files.dictionary import load_dictionary
from ..files.stamp import Provenance
from ..images.dataset import load_codes
from ..images.reading import check_size
from ..images.tiff_writing import write_measurements
from ..images.writing import write_png
from . import common
from .common import CommandError, counted
from .outputs import Outputs, origin_hash, text_hash


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "codes", type=Path, metavar="DIR", help="a folder that encode wrote, or one code file"
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR2",
        help="the folder for the pictures: DIR/a/b.jpg.npz becomes DIR2/a/b.jpg.png",
    )
    parser.add_argument(
        "--dictionary", type=Path, metavar="FILE", help="the codes' dictionary (default: the copy in DIR)"
    )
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
    outputs = Outputs(arguments.out)
    failures: dict[str, str] = {}
    for path in tqdm(files, "decoding", unit="picture"):
        # The name comes from where the file lies, never from what it says.
        name = path.relative_to(root).with_suffix("").as_posix()
        with common.failing_alone(path, name, failures):
            _decode(path, name, outputs, dictionary, arguments.max_megapixels)
    print(
        f"Wrote {counted(len(files) - len(failures), 'picture')} to {arguments.out}; {len(failures)} failed."
    )
    return 1 if failures else 0


def _decode(
    path: Path, name: str, outputs: Outputs, dictionary: Tensor | None, max_megapixels: float
) -> None:
    header = read_header(path)
    check_size(path, header.width, header.height, max_megapixels)
    pixels = load_codes(path, sparse=True, dictionary=dictionary, max_megapixels=max_megapixels).reconstruct()
    ours = Provenance("decode", text_hash(header.source_sha256), origin_hash(path, outputs.folder))
    with outputs.writing(outputs.claim(name, ours), ours) as files:
        if (units := read_units(path, header)) is not None:
            values = units.to_values(pixels.numpy())
            if units.fits_png:
                pixels = torch.from_numpy(values / 65535)
            else:
                write_measurements(files[".tif"], values, units.ranges[0].no_data)
                pixels = torch.from_numpy(units.view(values))
        write_png(files[".png"], pixels, header.bit_depth)
