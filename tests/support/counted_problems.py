"""Small workloads with default settings, and the most launches and waits that each may take on a GPU."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from standard_problems import conv_pair, patches, sporco_filters

import torchadmm as ta


class Counted(NamedTuple):
    make: Callable
    """Gives the layer and its signal."""
    trains: bool
    launches: int
    waits: int


def _picture(size):
    signal = conv_pair()[1][:1, :, 64 : 64 + size, 96 : 96 + size].contiguous()
    return ta.CBPDN.from_dictionary(sporco_filters("G:8x8x32"), 0.1), signal


def _patches(count, **options):
    atoms, signal = patches()
    return ta.BPDN.from_dictionary(atoms, 0.01, **options), signal[:: len(signal) // count][:count].clone()


COUNTED = {
    "CBPDN, one 32×32 picture, 32 filters": Counted(partial(_picture, 32), False, 1100, 20),
    "CBPDN, one 64×64 picture": Counted(partial(_picture, 64), False, 1100, 20),
    "CBPDN's training step, 32×32": Counted(partial(_picture, 32), True, 6000, 80),
    "CBPDN's training step, 64×64": Counted(partial(_picture, 64), True, 6000, 80),
    "BPDN, 256 patches, 128 atoms": Counted(partial(_patches, 256), False, 400, 12),
    "BPDN's training step": Counted(partial(_patches, 256), True, 1000, 30),
    "`OMP(8)`, 5000 patches": Counted(partial(_patches, 5000, solver=ta.OMP(8)), False, 350, 4),
}


def launches_and_waits(workload):
    """Of a second call on the pretend GPU. The first tries the step, and factorises frozen atoms."""
    from pretend_gpu import pretend

    layer, signal = workload.make()
    with pretend() as gpu:
        layer, signal = layer.to(gpu.device).requires_grad_(workload.trains), signal.to(gpu.device)
        with torch.no_grad():
            layer(torch.zeros_like(signal))
        gpu.reset()
        codes = layer(signal)
        if workload.trains:
            (layer.reconstruct(codes) - signal).square().sum().backward()
        return gpu.ops.total(), gpu.waits.total()
