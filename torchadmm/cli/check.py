"""Compare solves and gradients on a device with the CPU's, and print a verdict for a bug report."""

import argparse
import copy
import platform
import re
import time
import warnings
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import __version__
from ..layers.base import CodingLayer
from ..layers.bpdn import BPDN
from ..layers.cbpdn import CBPDN
from ..model.losses import AbsoluteLoss, HuberLoss
from ..model.outcome import Stage
from ..model.regularizers import GroupL1
from ..model.solvers import ADMM, OMP, Unrolled
from ..solve.triton_backend import can_launch
from . import common

ROW = "{:<26}{:>7}{:>11}{:>7}{:>8}  {:<10}{}"
# Both sides stop close enough to the optimum to compare.
SOLVER = ADMM(rtol=1e-4, backend="torch", on_failure="raise")
KERNELS = replace(SOLVER, backend="numba")
TRITON = replace(SOLVER, backend="triton")
FALLBACKS = re.compile("The Triton kernels|compile=True|numba cannot")
MOST_IN_CODES = 0.01
MOST_IN_GRADIENTS = 0.03


class Case(NamedTuple):
    name: str
    layer: CodingLayer
    signal: Tensor
    mask: Tensor | None = None
    reaches: str = ""
    """Words that the case's first stage must have, so that a fallback cannot pass for the method."""


class Passes(NamedTuple):
    codes: Tensor
    gradients: tuple[Tensor, ...]
    seconds: float
    route: tuple[Stage, ...]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        metavar="D",
        help="the device to check, such as cuda or mps (default: the accelerator, or else cpu)",
    )


def run(arguments: argparse.Namespace) -> int:
    device = common.usable_device(
        arguments.device or str(torch.accelerator.current_accelerator(True) or "cpu")
    )
    _print_versions(device)
    print(ROW.format("", "codes", "gradients", "CPU", device.type, "", "methods"))
    verdicts = []
    if can_launch(device):
        print("Triton's kernels, which are compiled on first use:")
        verdicts += [_compare(case, device) for case in _triton_cases()]
        print("The torch back end:")
    verdicts += [_compare(case, device) for case in _cases()]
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
        libraries = f"CUDA {torch.version.cuda}, cuDNN {torch.backends.cudnn.version()}"
        triton = f"Triton {import_module('triton').__version__}" if find_spec("triton") else "no Triton"
        print(f"{torch.cuda.get_device_name(device)}, {libraries}, {triton}")
    print("Relative differences, and seconds for a forward and a backward pass in float32:")


def _noise(*shape: int) -> Tensor:
    """Gaussian noise, seeded by its shape. A signal must therefore differ in shape from its dictionary."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))


def _layer(*shape: int, lmbda: float = 1.0, **given: Any) -> CodingLayer:
    options: dict[str, Any] = {"solver": SOLVER, "unit_norm": True, "freeze": False} | given
    return (BPDN if len(shape) == 2 else CBPDN).from_dictionary(_noise(*shape), lmbda, **options)


def _cases() -> list[Case]:
    """The cases for the torch back end. Together they run every method that a device can take."""
    impatient = replace(SOLVER, max_iter=100, rtol=3e-6)
    stalling = _layer(12, 8, lmbda=0.3, loss=AbsoluteLoss(), l2=0.01, solver=impatient)
    strided = _layer(4, 1, 4, 4, stride=2)
    mask = _noise(2, 1, 16, 17)[..., 1:] > -1
    unrolled = _layer(16, 16, 3, 3, solver=Unrolled(2), padding=1)
    compiled = _layer(4, 1, 5, solver=replace(SOLVER, compile=True))
    return [
        Case("BPDN", _layer(64, 32), _noise(256, 32)),
        Case("BPDN, OMP", _layer(64, 32, solver=OMP(4)), _noise(48, 32)),
        Case("BPDN, many atoms", _layer(2100, 128, lmbda=2.0), _noise(2, 128)),
        Case("BPDN, groups", _layer(32, 16, regularizer=GroupL1(4), l2=0.1), _noise(16, 16)),
        Case("BPDN, absolute loss", stalling, _noise(4, 8)),
        Case("CBPDN, colour", _layer(8, 3, 5, 5, exact=True), _noise(2, 3, 40, 40)),
        Case("CBPDN, mask and stride", strided, _noise(2, 1, 16, 16), mask),
        Case("CBPDN, 1-D, Huber's loss", _layer(4, 1, 8, loss=HuberLoss(1.0), l2=0.1), _noise(2, 1, 64)),
        Case("CBPDN, wide", _wide(SOLVER), _noise(2, 400, 8, 8)),
        Case("CBPDN, compile=True", compiled, _noise(2, 1, 64)),
        Case("Unrolled", unrolled, 3 * _noise(4, 16, 16, 16)),
    ]


def _wide(solver: ADMM) -> CodingLayer:
    return _layer(8, 400, 3, 3, padding=1, solver=solver)


def _triton_cases() -> list[Case]:
    """The cases for the Triton back end. Together they launch every kernel."""
    layer = partial(_layer, solver=TRITON)
    mask = _noise(1, 3, 8, 9)[..., 1:] > -1
    cases = [
        Case("BPDN, one launch", layer(64, 32), _noise(48, 32)),
        Case("BPDN, large", layer(200, 140), _noise(8, 140)),
        Case("CBPDN, grey", layer(8, 1, 5, 5, lmbda=1.5), _noise(1, 1, 40, 40)),
        Case("CBPDN, colour and mask", layer(4, 3, 3, 3), _noise(1, 3, 8, 8), mask),
        Case("CBPDN, many channels", layer(4, 17, 3), _noise(1, 17, 64)),
        Case("CBPDN, wide", _wide(TRITON), _noise(2, 400, 8, 8)),
    ]
    return [case._replace(reaches="admm on triton") for case in cases]


def _kernel_cases() -> list[Case]:
    robust = _layer(4, 1, 8, loss=HuberLoss(1.0), l2=0.1, solver=KERNELS)
    return [
        Case("BPDN", _layer(64, 32, lmbda=0.2, solver=KERNELS), _noise(256, 32)),
        Case("CBPDN, colour", _layer(8, 3, 5, 5, solver=KERNELS), _noise(2, 3, 24, 24)),
        Case("CBPDN, 1-D, Huber's loss", robust, _noise(2, 1, 64)),
    ]


def _passes(case: Case, *where: Any) -> Passes:
    layer = copy.deepcopy(case.layer).to(*where)
    signal = case.signal.to(*where).detach().requires_grad_()
    started = time.perf_counter()
    solution = layer.solve(signal, mask=None if case.mask is None else case.mask.to(signal.device))
    gradients = torch.autograd.grad(solution.codes.square().sum(), (signal, layer.weight))
    # The copies wait for the device.
    codes, *others = (values.detach().cpu().double() for values in (solution.codes, *gradients))
    return Passes(codes, tuple(others), time.perf_counter() - started, solution.route)


def _difference(found: Tensor, expected: Tensor) -> float:
    return float(((found - expected).norm() / expected.norm()).nan_to_num(torch.inf))


def _on_torch(case: Case, **settings: Any) -> Case:
    layer = copy.deepcopy(case.layer)
    if isinstance(layer.solver, ADMM):
        layer.solver = replace(layer.solver, backend="torch", compile=False, **settings)
    return case._replace(layer=layer)


def _compare(case: Case, device: torch.device) -> bool:
    expected = _passes(_on_torch(case, rtol=1e-6, max_iter=5000), torch.float64)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            # A first call compiles kernels, or loads a device's libraries and makes its plans.
            _passes(case, device)
            found = _passes(case, device)
            on_cpu = found if device.type == "cpu" else _passes(_on_torch(case), "cpu")
    except Exception as error:  # Whatever a driver raises belongs in the report.
        print(f"{case.name}: MISMATCH, as it raised {type(error).__name__}: {error}", flush=True)
        return False
    codes = _difference(found.codes, expected.codes)
    gradients = max(map(_difference, found.gradients, expected.gradients))
    reached = case.reaches in str(found.route[0])
    agrees = reached and codes <= MOST_IN_CODES and gradients <= MOST_IN_GRADIENTS
    methods = ", ".join(dict.fromkeys(stage.method for stage in found.route))
    cells = f"{codes:.0e}", f"{gradients:.0e}", f"{on_cpu.seconds:.2f}", f"{found.seconds:.2f}"
    print(ROW.format(case.name, *cells, "ok" if agrees else "MISMATCH", methods), flush=True)
    if not reached:
        print(f"  It should have run {case.reaches}, and ran {found.route[0]}")
    for message in {str(warning.message) for warning in caught if FALLBACKS.match(str(warning.message))}:
        print(f"  {message}")
    return agrees
