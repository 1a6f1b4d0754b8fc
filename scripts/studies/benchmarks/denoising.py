"""The shipped denoiser beside BM3D, on photographs that took no part in its training."""

from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
import workloads
from tables import header, row
from torch import Tensor

import torchadmm as ta
from torchadmm.images.samples import psnr

from .timing import Run

GREY = ("camera", "astronaut", "coins", "chelsea", "coffee", "rocket", "moon", "gravel")
COLOUR = ("astronaut", "chelsea", "coffee", "rocket", "immunohistochemistry")
SIDE = 256


def _middle(picture: Tensor) -> Tensor:
    top, left = ((n - SIDE) // 2 for n in picture.shape[1:])
    return picture[:, top : top + SIDE, left : left + SIDE]


def _bm3d(noisy: Tensor, sigma: float) -> Tensor:
    import bm3d

    method = bm3d.bm3d if len(noisy) == 1 else bm3d.bm3d_rgb
    return (
        torch.from_numpy(method(noisy.permute(1, 2, 0).squeeze(2).numpy(), sigma))
        .view(SIDE, SIDE, -1)
        .permute(2, 0, 1)
    )


def denoise(run: Run) -> None:
    if not find_spec("bm3d"):
        print("This section needs `pip install bm3d`, whose licence forbids commercial use.")
        return
    header(
        "Pictures", "Noise, of 255", "Ours, dB", "BM3D, dB", "Difference", "Worst picture", "Times as fast"
    )
    generator = torch.Generator().manual_seed(0)
    for colour, names in ((False, GREY), (True, COLOUR)):
        pictures = [_middle(workloads.photograph(name, colour)) for name in names]
        ta.denoise(pictures[0].to(run.device), 0.1)  # Loads the model.
        for sigma in (5, 15, 25, 50):
            results = []
            for clean in pictures:
                noisy = clean + sigma / 255 * torch.randn(clean.shape, generator=generator)
                works = (partial(ta.denoise, noisy.to(run.device)), partial(_bm3d, noisy, sigma / 255))
                results.append([(t, psnr(r.cpu().clamp(0, 1), clean)) for t, r in map(run.once, works)])
            seconds, (ours, theirs) = np.array(results).T
            means = (f"{ours.mean():.2f}", f"{theirs.mean():.2f}")
            gains = (f"{(ours - theirs).mean():+.2f}", f"{(ours - theirs).min():+.2f}")
            row("colour" if colour else "grey", sigma, *means, *gains, seconds[1].sum() / seconds[0].sum())
