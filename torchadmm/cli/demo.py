"""Code three of scikit-image's photographs, and show how the solver converged."""

import argparse
import io
import time
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import Tensor

from ..files.dictionary import default_dictionary
from ..images.highpass import highpass
from ..images.samples import photograph, psnr
from ..layers.cbpdn import CBPDN
from ..model.solvers import ADMM
from ..monitoring.history import History
from ..monitoring.tensorboard import TensorBoardHook
from . import common
from .common import CommandError, counted
from .outputs import write_view

PHOTOGRAPHS = {"camera": False, "astronaut": True, "coins": False}
"""Each photograph's name, and whether it is coded in colour. None served to learn the shipped filters."""
ROW = "{:<11}{:>10}{:>12}{:>9}{:>10}{:>10}{:>21}"
LOG_SUFFIX = ".torchadmm-demo"
SOLVER = ADMM()
CLASSIC = replace(SOLVER, penalty=common.POLICIES["classic"], rho=1.0, max_iter=400, on_failure="ignore")
CLASSIC_IN_WORDS = (
    "\nThe last column is for the textbook's way to tune ADMM's penalty, rho:\n"
    "start at 1, and double or halve it whenever one residual is ten times the other."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("torchadmm-demo"),
        metavar="DIR",
        help="the folder for the picture and the logs (default: %(default)s)",
    )


def run(arguments: argparse.Namespace) -> int:
    if not find_spec("skimage"):
        raise CommandError("the demo needs the `demo` extra: pip install scikit-image")
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

    logs = arguments.out / "logs"
    common.prepare_folders(arguments.out)
    for earlier in logs.rglob(f"*tfevents*{LOG_SUFFIX}"):
        earlier.unlink()
    writers = [SummaryWriter(str(logs / run), filename_suffix=LOG_SUFFIX) for run in ("default", "classic")]
    figure = Figure(figsize=(16, 3.1 * len(PHOTOGRAPHS)), layout="constrained")
    print(ROW.format("photograph", "size", "iterations", "time", "non-zero", "PSNR", "classic rule"))
    for axes, (name, colour) in zip(figure.subplots(len(PHOTOGRAPHS), 5), PHOTOGRAPHS.items(), strict=True):
        _show(name, photograph(name, colour, shrink=2), writers, axes)
    for writer in writers:
        writer.close()
    figure.savefig(drawn := io.BytesIO(), format="png", dpi=90)
    picture = write_view(arguments.out / "demo", "demo", "photographs", drawn.getvalue())
    print(CLASSIC_IN_WORDS)
    print(f"Wrote {picture}")
    common.print_tensorboard_command(logs)
    return 0


def _show(name: str, image: Tensor, writers: list[Any], axes: Any) -> None:
    layer = CBPDN.from_dictionary(default_dictionary(len(image)), common.DEFAULT_LMBDA, solver=SOLVER)
    detail = highpass(image)
    with layer.register_iteration_hook(History()):  # Compiles the kernels, which the time leaves out.
        layer(detail)
    history = History()
    with (
        layer.register_iteration_hook(history),
        layer.register_iteration_hook(TensorBoardHook(writers[0], name)),
    ):
        started = time.perf_counter()
        solution = layer.solve(detail)
        seconds = time.perf_counter() - started
    layer.solver = CLASSIC
    with layer.register_iteration_hook(TensorBoardHook(writers[1], name)):
        classic = layer.solve(detail)

    reconstruction = image - detail + layer.reconstruct(solution.codes)
    quality = psnr(reconstruction, image)
    share = history.summaries[0]["share_nonzero"]
    size = "x".join(map(str, image.permute(2, 1, 0).squeeze(2).shape))
    needed = ("" if classic.converged else "over ") + counted(int(classic.n_iter), "iteration")
    cells = (int(solution.n_iter), f"{seconds:.2f} s", f"{share:.2%}", f"{quality:.1f} dB", needed)
    print(ROW.format(name, size, *cells), flush=True)

    strength = solution.codes.abs().sum(0, keepdim=True)
    panels = {
        name: image,
        f"reconstruction, {quality:.1f} dB": reconstruction,
        f"Σ|codes|, {share:.2%} non-zero": 1 - (strength / strength.max()).sqrt(),
    }
    for axis, (title, pixels) in zip(axes, panels.items(), strict=False):
        axis.imshow(pixels.clamp(0, 1).permute(1, 2, 0).numpy(), cmap="gray", vmin=0, vmax=1)
        axis.set_title(title)
        axis.axis("off")
    history.plot(axes=axes[3:])
