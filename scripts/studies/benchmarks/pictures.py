"""`torchadmm encode` as a whole."""

import contextlib
import io
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
import workloads
from PIL import Image
from tables import header, row
from torch.utils.data import DataLoader

import torchadmm as ta
from torchadmm.cli import main
from torchadmm.images.highpass import mirrored
from torchadmm.images.samples import photograph
from torchadmm.images.writing import write_png

from .timing import Run

ENCODE = """
import sys, torchadmm.cli
sys.path.append({scripts!r})
status = torchadmm.cli.main(["encode", {source!r}, "--out", {out!r}])
from benchmarks.timing import resident
print(resident("VmHWM"), "MiB")
sys.exit(status)
"""


def _encode(name: str, images: list[torch.Tensor]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for i, image in enumerate(images):
            write_png(Path(folder, "in", f"{i}.png"), image)
        script = ENCODE.format(
            scripts=str(Path(__file__).parents[1]), source=f"{folder}/in", out=f"{folder}/out"
        )
        started = time.perf_counter()
        output = subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout
        seconds = time.perf_counter() - started
    solving, memory = (float(re.findall(rf"([\d.]+|nan) {unit}", output)[0]) for unit in ("s of it", "MiB"))
    row(name, seconds, solving, f"{solving / seconds:.0%}", f"{memory:.0f}")


def encode(run: Run) -> None:
    grey = [workloads.photograph(name) for name in ("camera", "astronaut")]
    crops = [grey[i % 2][:, i % 16 * 16 :, i // 25 * 16 :][:, :256, :256] for i in range(400)]
    colour = workloads.photograph("astronaut", colour=True)
    header("Pictures", "Seconds, start-up included", "Solving", "Share", "Peak MiB")
    for count in (4, 100, 400):
        _encode(f"{count} grey, 256×256", crops[:count])
    for width, height in ((1265, 949), (4000, 3000)):
        _encode(f"1 colour, {width}×{height}", [mirrored(colour, range(height), range(width))])


def _command(*arguments: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(errors := io.StringIO()):
        if main(list(map(str, arguments))):
            raise RuntimeError(errors.getvalue())


def _decibels(file: Path | io.BytesIO, original: Image.Image) -> float:
    return -10 * np.log10(np.mean((np.array(Image.open(file), float) - np.array(original)) ** 2) / 255**2)


def _least_jpeg(picture: Image.Image, target: float) -> float:
    """Bytes of the smallest with that PSNR, over all qualities and both ways to sample colour."""
    sizes = [np.inf]
    for subsampling in ("4:4:4", "4:2:0"):
        for quality in range(1, 101):
            picture.save(
                file := io.BytesIO(), "JPEG", quality=quality, subsampling=subsampling, optimize=True
            )
            if _decibels(file, picture) >= target:
                sizes.append(len(file.getvalue()))
                break
    return min(sizes)


def compact(run: Run) -> None:
    targets = (30, 35, 40)
    print("Each cell: the PSNR after decoding; the size over JPEG's; the time over that of a plain encode.")
    header("Picture", *(f"`--psnr {target}`" for target in targets))
    for name, colour in (
        ("camera", False),
        ("coins", False),
        ("gravel", False),
        ("astronaut", True),
        ("immunohistochemistry", True),
    ):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            write_png(source := Path("a.png"), workloads.photograph(name, colour))
            _command("encode", source, "--out", "warm", "--psnr", 25)  # Loads the kernels.
            plain, cells = run.once(partial(_command, "encode", source, "--out", "plain"))[0], []
            for target in targets:
                seconds = run.once(partial(_command, "encode", source, "--out", target, "--psnr", target))[0]
                _command("decode", target, "--out", "back")
                reached = _decibels(Path("back/a.png.png"), picture := Image.open(source))
                ratio = Path(f"{target}/a.png.npz").stat().st_size / _least_jpeg(picture, reached)
                cells.append(f"{reached:.2f}; {ratio:.2f}; {seconds / plain:.2f}")
        row(name + ", colour" * colour, *cells)


def crops(run: Run) -> None:
    header(
        "64×64 crops from 512×512",
        "Samples a second, by hand",
        "With `crop=`",
        "Ratio",
        "Ratio, with no file in memory",
    )
    with tempfile.TemporaryDirectory() as folder:
        for name in ("camera", "moon", "brick", "gravel"):
            write_png(Path(folder, f"{name}.png"), photograph(name))
        for name, options in (("Plain files", ()), ("`--psnr 35`", ("--psnr", 35))):
            _command("encode", folder, "--out", out := Path(folder, name), *options)
            by_hand = ta.CodesDataset(out, transform=lambda coded: coded.codes[..., 100:171, 100:171].clone())
            datasets = by_hand, ta.CodesDataset(out, crop=64), ta.CodesDataset(out, crop=64)
            datasets[2]._room = 0
            loaders = (DataLoader(dataset, 4, sampler=[0, 1, 2, 3] * 8) for dataset in datasets)
            whole, kept, read = run.medians(*(partial(list, loader) for loader in loaders), repeats=3)
            row(name, 32 / whole, 32 / kept, whole / kept, whole / read)
