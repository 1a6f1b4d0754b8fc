"""The denoiser's files."""

from functools import cache
from pathlib import Path

import torch

from ..files.archive import Format
from .network import Cascade, Shape

FORMAT = Format("torchadmm-denoiser", 1, "denoiser")
SHIPPED = {1: "grey.npz", 3: "colour.npz"}


def load_denoiser(path: Path) -> Cascade:
    with FORMAT.open(path) as arrays, torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        model = Cascade(Shape(*arrays["shape"].tolist()), torch.from_numpy(arrays["levels.0.analysis"]))
        model.load_state_dict({name: torch.from_numpy(arrays[name]) for name in model.state_dict()})
    return model.requires_grad_(False)


@cache
def shipped_denoiser(channels: int, device: torch.device) -> Cascade:
    with torch.device("cpu"):
        model = load_denoiser(Path(__file__).with_name(SHIPPED[channels]))
    with torch.inference_mode(False):
        return model.to(device, torch.float32)
