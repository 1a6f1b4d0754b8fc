"""Dictionary learning beside SPORCO and SPAMS, judged by the objective on other photographs."""

from functools import partial
from typing import Any

import numpy as np
import torch
import workloads
from tables import header, row
from torch import Tensor

import torchadmm as ta

from .peers import sporco_layout
from .task import Task
from .timing import Run

LMBDA = 0.1
SPORCO_SETTINGS = {
    "its defaults": (None, {}),
    "its consensus example's settings": (
        "cns",
        {"CBPDN": {"rho": 50 * LMBDA + 0.5}, "CCMOD": {"rho": 10.0, "ZeroMean": True}},
    ),
}
TRAINING = ("coffee", "chelsea", "rocket", "coins", "brick")


def _held_out(dictionary: Tensor, signal: Tensor, lmbda: float = LMBDA) -> float:
    task = Task("", dictionary.detach().cpu().float(), signal, lmbda)
    return task.objective(task.solve().codes)


def _ours(run: Run, layer: ta.BPDN | ta.CBPDN, signals: Tensor, steps: int) -> Tensor:
    ta.learn_dictionary(layer.to(run.device), signals, steps=steps, progress=False)
    return layer.dictionary


def _sporco(images: Tensor, method: str | None, settings: dict[str, Any]) -> Tensor:
    from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn

    start = np.random.default_rng(0).standard_normal((8, 8, 64)).astype(np.float32)
    options = ConvBPDNDictLearn.Options({"MaxMainIter": 100, **settings}, dmethod=method)
    learned = ConvBPDNDictLearn(start, sporco_layout(images), LMBDA, options, dmethod=method).solve()
    return torch.from_numpy(learned.reshape(8, 8, 1, 64)).permute(3, 2, 0, 1)


def _spams(patches: Tensor, steps: int) -> Tensor:
    import spams

    options = {
        "K": 128,
        "lambda1": LMBDA,
        "batchsize": 1024,
        "numThreads": torch.get_num_threads(),
        "verbose": False,
    }
    return torch.from_numpy(spams.trainDL(np.asfortranarray(patches.numpy().T), iter=steps, **options)).T


def learning(run: Run) -> None:
    images = ta.highpass(torch.stack([workloads.photograph(name)[:, 20:276, 100:356] for name in TRAINING]))
    theirs, testing = workloads.conv_pair()
    _held_out(_ours(run, ta.CBPDN(1, 64, 8, LMBDA), images, 2), testing)  # Loads the kernels.
    header("64 filters of 8×8", "Seconds", "Objective on `conv-pair`")
    for name, settings in SPORCO_SETTINGS.items():
        seconds, dictionary = run.once(partial(_sporco, images, *settings))
        row(f"SPORCO, 100 iterations with {name}", seconds, f"{_held_out(dictionary, testing):.2f}")
    for steps in (10, 20, 40, 80, 300):
        seconds, dictionary = run.once(partial(_ours, run, ta.CBPDN(1, 64, 8, LMBDA), images, steps))
        row(f"ours, {steps} steps", seconds, f"{_held_out(dictionary, testing):.2f}")

    header("Objective on `conv-pair`", "Shipped grey filters", "SPORCO's `G:8x8x64`", "Ratio")
    for lmbda in (0.01, 0.05, 0.1):
        ours, reference = (
            _held_out(filters, testing, lmbda) for filters in (ta.default_dictionary(), theirs)
        )
        row(f"λ = {lmbda}", f"{ours:.2f}", f"{reference:.2f}", f"{ours / reference:.3f}")

    training, testing = workloads.training_patches(), workloads.patches_of("camera", "astronaut")
    _held_out(_ours(run, ta.BPDN(64, 128, LMBDA), training, 2), testing)  # Loads the kernels.
    header("128 atoms, batches of 1024", "Steps", "Seconds", "Objective on `patches`")
    for steps in (100, 300):
        learners = {
            "ours": partial(_ours, run, ta.BPDN(64, 128, LMBDA), training),
            "SPAMS `trainDL`": partial(_spams, training),
        }
        for name, learn in learners.items():
            seconds, dictionary = run.once(partial(learn, steps))
            row(name, steps, seconds, f"{_held_out(dictionary, testing):.1f}")
