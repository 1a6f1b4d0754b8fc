"""`torchadmm encode` as a whole, each time in a new process."""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
import workloads
from tables import header, row

from torchadmm.images.highpass import mirrored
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
