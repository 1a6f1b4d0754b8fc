"""Compare solves and gradients on a device with the CPU's, and print a verdict for a bug report."""

import argparse
import copy
import platform
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import __version__
from ..core.settings import ADMM, Unrolled
from ..layers.base import SparseCoder
from ..layers.bpdn import BPDN
from ..layers.cbpdn import CBPDN
from ..model.losses import HuberLoss
from ..model.regularizers import GroupL1
from . import common

ROW = "{:<26}{:>9}{:>11}{:>9}{:>10}  {}"
# Nothing is compiled, so that the check is quick. Both sides stop close enough to the optimum to compare.
SOLVER = ADMM(rtol=1e-4, backend="torch", on_failure="raise")
MOST_IN_CODES, MOST_IN_GRADIENTS = 0.01, 0.03


class Passes(NamedTuple):
    codes: Tensor
    gradients: tuple[Tensor, ...]
    seconds: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        metavar="D",
        help="such as cuda or mps (default: the accelerator if there is one, else cpu)",
    )


def run(arguments: argparse.Namespace) -> int:
    device = common.usable_device(
        arguments.device or str(torch.accelerator.current_accelerator(True) or "cpu")
    )
    _print_versions(device)
    print(ROW.format("", "codes", "gradients", "CPU", device.type, "").rstrip())
    verdicts = [_compare(*case, device) for case in _cases()]
    if failed := verdicts.count(False):
        print(f"{failed} of {len(verdicts)} checks failed on {device}. Please paste this into a bug report.")
        return 1
    print(f"All {len(verdicts)} checks on {device} agree with the CPU's float64 results.")
    return 0


def _print_versions(device: torch.device) -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba"))
    print(f"torchadmm {__version__}, torch {torch.__version__}, {packages}")
    print(f"Python {platform.python_version()} on {platform.platform()}, {torch.get_num_threads()} threads")
    if device.type == "cuda":
        cudnn = torch.backends.cudnn.version()
        print(f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}, cuDNN {cudnn}")
    print("Relative differences, and seconds for a forward and a backward pass in float32:")


def _cases() -> Iterator[tuple[str, SparseCoder, Tensor, Tensor | None]]:
    generator = torch.Generator().manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator)

    def layer(*shape: int, **given: Any) -> SparseCoder:
        options: dict[str, Any] = {"solver": SOLVER, "unit_norm": True, "freeze": False} | given
        return (BPDN if len(shape) == 2 else CBPDN).from_dictionary(noise(*shape), 1.0, **options)

    yield "BPDN", layer(64, 32), noise(256, 32), None
    yield "BPDN, groups", layer(32, 16, regularizer=GroupL1(4), l2=0.1), noise(16, 16), None
    yield "CBPDN, colour", layer(8, 3, 5, 5), noise(2, 3, 24, 24), None
    yield "CBPDN, mask and stride", layer(4, 1, 4, 4, stride=2), noise(2, 1, 16, 16), noise(2, 1, 16, 16) > -1
    yield "CBPDN, 1-D, Huber's loss", layer(4, 1, 8, loss=HuberLoss(1.0), l2=0.1), noise(2, 1, 64), None
    yield "Unrolled", layer(16, 16, 3, 3, solver=Unrolled(2), padding=1), 3 * noise(4, 16, 16, 16), None


def _passes(layer: SparseCoder, signal: Tensor, mask: Tensor | None, *where: Any) -> Passes:
    layer, signal = copy.deepcopy(layer).to(*where), signal.to(*where).detach().requires_grad_()
    started = time.perf_counter()
    codes = layer(signal, mask=None if mask is None else mask.to(signal.device))
    gradients = torch.autograd.grad(codes.square().sum(), (signal, layer.weight))
    codes, *others = (
        values.detach().cpu().double() for values in (codes, *gradients)
    )  # Waits for the device.
    return Passes(codes, tuple(others), time.perf_counter() - started)


def _difference(found: Tensor, expected: Tensor) -> float:
    return float(((found - expected).norm() / expected.norm()).nan_to_num(torch.inf))


def _compare(
    name: str, layer: SparseCoder, signal: Tensor, mask: Tensor | None, device: torch.device
) -> bool:
    reference = copy.deepcopy(layer)
    if isinstance(layer.solver, ADMM):
        reference.solver = replace(layer.solver, rtol=1e-6, max_iter=5000)
    expected, on_cpu = _passes(reference, signal, mask, torch.float64), _passes(layer, signal, mask, "cpu")
    try:
        with warnings.catch_warnings(action="ignore"):
            found = _passes(layer, signal, mask, device)
            if device.type in ("cuda", "mps", "xpu"):  # The first call loads libraries and makes plans.
                found = _passes(layer, signal, mask, device)
    except Exception as error:  # Whatever a driver raises belongs in the report.
        print(f"{name}: MISMATCH, as it raised {type(error).__name__}: {error}", flush=True)
        return False
    codes = _difference(found.codes, expected.codes)
    gradients = max(map(_difference, found.gradients, expected.gradients))
    agrees = codes <= MOST_IN_CODES and gradients <= MOST_IN_GRADIENTS
    cells = f"{codes:.0e}", f"{gradients:.0e}", f"{on_cpu.seconds:.2f}", f"{found.seconds:.2f}"
    print(ROW.format(name, *cells, "ok" if agrees else "MISMATCH"), flush=True)
    return agrees
