"""Each kernel's rate on one thread, beside what the machine reaches in BLAS and in a plain copy."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import workloads
from tables import header, row
from threadpoolctl import threadpool_limits

from torchadmm.admm.steps.factorised.numba.matrix import MatrixStep
from torchadmm.admm.steps.working_set.numba.signal_update import form_target, update_multiplier
from torchadmm.admm.steps.working_set.numba.step import LassoSetStep
from torchadmm.kernels.numba.correlate import correlate
from torchadmm.kernels.numba.jit import kernel
from torchadmm.linalg.numba.layout.scan import SCAN_BATCH
from torchadmm.linalg.numba.support_operator import SupportOperator
from torchadmm.model.coding_problem import CodingProblem
from torchadmm.model.settings import Settings
from torchadmm.model.solvers import ADMM

from .task import Task
from .timing import Run

Case = tuple[Callable[[], object], float]
"""Work, and its operations or bytes."""


@kernel
def _screen(
    pairs: np.ndarray, starts: np.ndarray, taps: np.ndarray, panels: np.ndarray, out: np.ndarray, times: int
) -> None:
    for _ in range(times):
        correlate(pairs, starts, len(starts), taps, panels, out)


def _cases() -> tuple[dict[str, Case], dict[str, Case]]:
    filters, images = workloads.conv_pair()
    settings = Settings(ADMM())
    conv = LassoSetStep(CodingProblem(images, filters, torch.full((1, 1, 1, 1), 0.01)), settings)
    conv.step(conv.start(None), torch.ones(2), 5, False)
    arrays, spectral, scratch, one = (
        conv.arrays,
        conv.spectral,
        conv.scratches[0].scan,
        np.ones(2, np.float32),
    )
    support = SupportOperator(conv.tiling, Task("", filters, images, 0.01).solve().codes.bool().numpy())
    values, size, rows = np.ones(len(support.index), np.float32), images.numel(), (0, 2, 0, images.shape[2])
    atoms, patches = workloads.patches()
    matrix = MatrixStep(CodingProblem(patches, atoms, torch.full((1, 1), 0.1)), settings)

    def fft() -> None:
        spectral.transform_rows(arrays.planes.target, rows)
        spectral.solve_columns(one, (0, 2, 0, spectral.strips))
        spectral.restore_rows(arrays.planes.w, rows)

    screen = (
        scratch.pairs,
        np.arange(SCAN_BATCH),
        conv.screen.taps,
        conv.screen.panels,
        scratch.products,
        5000,
    )
    per_code = 2 * filters[0].numel()
    arithmetic = {
        "Scan's product in int16": (partial(_screen, *screen), 5000 * SCAN_BATCH * len(filters) * per_code),
        "Sparse Dᵀ": (partial(support.analyze, arrays.q), len(values) * per_code),
        "Sparse D": (partial(support.scatter, values), len(values) * per_code),
        "NumPy's FFT, there and back": (fft, 5 * size * np.log2(size / 2)),
        "BPDN iteration, counting its dense product": (
            partial(matrix.step, matrix.start(None), torch.ones(len(patches)), 5, True),
            10 * len(patches) * atoms.numel(),
        ),
    }
    multiplier = (
        arrays.planes,
        arrays.last_q,
        arrays.q,
        one,
        one,
        conv.constants.alpha,
        conv.gain,
        conv.row_sums,
        rows,
    )
    memory = {
        "`form_target`": (
            partial(form_target, arrays.planes, arrays.windows, conv.tiling.tiles, one, one, conv.gain, rows),
            6 * 4 * size,
        ),
        "`update_multiplier`": (partial(update_multiplier, *multiplier), 10 * 4 * size),
    }
    return arithmetic, memory


def kernels(run: Run) -> None:
    square, planes = np.ones((1024, 1024), np.float32), np.ones((2, 1 << 19), np.float32)
    limits = (
        {"BLAS matrix product, float32": (partial(np.matmul, square, square), 2 * len(square) ** 3)},
        {"Copy, 4 MiB in all": (partial(np.copyto, *planes), planes.nbytes)},
    )
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    header("Kernel", "Rate", "Share of the limit")
    with threadpool_limits(1):
        for limit, cases, unit in zip(limits, _cases(), ("GFLOP/s", "GB/s"), strict=True):
            works, amounts = zip(*(limit | cases).values(), strict=True)
            rates = np.array(amounts) / run.medians(*works, repeats=9) / 1e9
            for name, rate in zip(limit | cases, rates, strict=True):
                row(name, f"{rate:.0f} {unit}", f"{rate / rates[0]:.0%}")
    torch.set_num_threads(before)
