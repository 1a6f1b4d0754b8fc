"""Compare solves and gradients on a device with the CPU's, and print a verdict for a bug report."""

import argparse
import copy
import platform
import time
import warnings
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import __version__
from ..core.settings import ADMM, Unrolled
from ..layers.base import SparseCoder
from ..layers.bpdn import BPDN
from ..layers.cbpdn import CBPDN
from ..model.losses import AbsoluteLoss, HuberLoss
from ..model.regularizers import GroupL1
from . import common

ROW = "{:<26}{:>7}{:>11}{:>7}{:>8}  {:<10}{}"
# Both sides stop close enough to the optimum to compare.
SOLVER = ADMM(rtol=1e-4, backend="torch", on_failure="raise")
KERNELS = replace(SOLVER, backend="numba")
MOST_IN_CODES = 0.01
MOST_IN_GRADIENTS = 0.03


class Case(NamedTuple):
    name: str
    layer: SparseCoder
    signal: Tensor
    mask: Tensor | None = None


class Passes(NamedTuple):
    codes: Tensor
    gradients: tuple[Tensor, ...]
    seconds: float
    methods: str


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
    print(ROW.format("", "codes", "gradients", "CPU", device.type, "", "methods"))
    verdicts = [_compare(case, device) for case in _cases()]
    print("The CPU's kernels, which are compiled on first use:")
    verdicts += [_compare(case, torch.device("cpu")) for case in _kernel_cases()]
    if failed := verdicts.count(False):
        print(f"{failed} of {len(verdicts)} checks failed. Please paste this into a bug report.")
        return 1
    print(
        f"All {len(verdicts)} checks, on {device} and on the kernels, agree with the CPU's float64 results."
    )
    return 0


def _print_versions(device: torch.device) -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba"))
    print(f"torchadmm {__version__}, torch {torch.__version__}, {packages}")
    print(f"Python {platform.python_version()} on {platform.platform()}, {torch.get_num_threads()} threads")
    if device.type == "cuda":
        cudnn = torch.backends.cudnn.version()
        print(f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}, cuDNN {cudnn}")
    print("Relative differences, and seconds for a forward and a backward pass in float32:")


def _noise(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))


def _layer(*shape: int, lmbda: float = 1.0, **given: Any) -> SparseCoder:
    options: dict[str, Any] = {"solver": SOLVER, "unit_norm": True, "freeze": False} | given
    return (BPDN if len(shape) == 2 else CBPDN).from_dictionary(_noise(*shape), lmbda, **options)


def _cases() -> list[Case]:
    """Between them they run every method that a device can take."""
    impatient = replace(SOLVER, max_iter=100, rtol=3e-6)
    stalling = partial(_layer, 12, 8, lmbda=0.3, loss=AbsoluteLoss(), l2=0.01, solver=impatient)
    strided, mask = _layer(4, 1, 4, 4, stride=2), _noise(2, 1, 16, 17)[..., 1:] > -1
    unrolled = _layer(16, 16, 3, 3, solver=Unrolled(2), padding=1)
    return [
        Case("BPDN", _layer(64, 32), _noise(256, 32)),
        Case("BPDN, many atoms", _layer(2100, 128, lmbda=2.0), _noise(2, 128)),
        Case("BPDN, groups", _layer(32, 16, regularizer=GroupL1(4), l2=0.1), _noise(16, 16)),
        Case("BPDN, absolute loss", stalling(), _noise(4, 8)),
        Case("BPDN, both", stalling(regularizer=GroupL1(2), lmbda=1.0), _noise(4, 8)),
        Case("CBPDN, colour", _layer(8, 3, 5, 5, exact=True), _noise(2, 3, 40, 40)),
        Case("CBPDN, mask and stride", strided, _noise(2, 1, 16, 16), mask),
        Case("CBPDN, 1-D, Huber's loss", _layer(4, 1, 8, loss=HuberLoss(1.0), l2=0.1), _noise(2, 1, 64)),
        Case("Unrolled", unrolled, 3 * _noise(4, 16, 16, 16)),
    ]


def _kernel_cases() -> list[Case]:
    robust = _layer(4, 1, 8, loss=HuberLoss(1.0), l2=0.1, solver=KERNELS)
    return [
        Case("BPDN", _layer(64, 32, lmbda=0.2, solver=KERNELS), _noise(256, 32)),
        Case("CBPDN, colour", _layer(8, 3, 5, 5, solver=KERNELS), _noise(2, 3, 24, 24)),
        Case("CBPDN, 1-D, Huber's loss", robust, _noise(2, 1, 64)),
    ]


def _passes(case: Case, *where: Any) -> Passes:
    layer, signal = copy.deepcopy(case.layer).to(*where), case.signal.to(*where).detach().requires_grad_()
    started = time.perf_counter()
    solution = layer.solve(signal, mask=None if case.mask is None else case.mask.to(signal.device))
    gradients = torch.autograd.grad(solution.codes.square().sum(), (signal, layer.weight))
    # The copies wait for the device.
    codes, *others = (values.detach().cpu().double() for values in (solution.codes, *gradients))
    methods = ", ".join(dict.fromkeys(stage.method for stage in solution.route))
    return Passes(codes, tuple(others), time.perf_counter() - started, methods)


def _difference(found: Tensor, expected: Tensor) -> float:
    return float(((found - expected).norm() / expected.norm()).nan_to_num(torch.inf))


def _compare(case: Case, device: torch.device) -> bool:
    reference = copy.deepcopy(case.layer)
    if isinstance(reference.solver, ADMM):
        reference.solver = replace(SOLVER, rtol=1e-6, max_iter=5000)
    expected = _passes(case._replace(layer=reference), torch.float64)
    try:
        with warnings.catch_warnings(action="ignore"):
            # A first call compiles kernels, or loads a device's libraries and makes its plans.
            _passes(case, device)
            found = _passes(case, device)
            on_cpu = found if device.type == "cpu" else _passes(case, "cpu")
    except Exception as error:  # Whatever a driver raises belongs in the report.
        print(f"{case.name}: MISMATCH, as it raised {type(error).__name__}: {error}", flush=True)
        return False
    codes = _difference(found.codes, expected.codes)
    gradients = max(map(_difference, found.gradients, expected.gradients))
    agrees = codes <= MOST_IN_CODES and gradients <= MOST_IN_GRADIENTS
    cells = f"{codes:.0e}", f"{gradients:.0e}", f"{on_cpu.seconds:.2f}", f"{found.seconds:.2f}"
    print(ROW.format(case.name, *cells, "ok" if agrees else "MISMATCH", found.methods), flush=True)
    return agrees
