"""Train a denoiser end to end through CBPDN, and test it on photographs that it has not seen."""

import time

import numpy as np
import torch
from common import parse_arguments, photograph, psnr, save_pictures
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor, nn
from tqdm import trange

import torchadmm as ta

NOISE = 0.1
TRAINING = ("coffee", "chelsea", "rocket", "coins", "brick")
TESTING = ("camera", "astronaut")
GRADIENTS = {
    "unrolled": {"gradient": "unrolled", "solver": ta.ADMM(max_iter=8, rtol=0)},
    "settled": {},
    "rough": {"exact": False},
}


class Denoiser(nn.Module):
    """Keeps the smooth part of the image, and replaces the rest by its sparse reconstruction."""

    def __init__(self, gradient: str) -> None:
        super().__init__()
        lmbda = torch.full((48, 1, 1), 2 * NOISE)
        self.coder = ta.CBPDN(1, 48, 7, lmbda, learn_lmbda=True, **GRADIENTS[gradient])
        # Learned too: it undoes the shrinkage of the ℓ1 term.
        self.gain = nn.Parameter(torch.ones(48, 1, 1))

    def forward(self, noisy: Tensor) -> Tensor:
        detail = ta.highpass(noisy)
        return noisy - detail + self.coder.reconstruct(self.gain * self.coder(detail))


def train(model: Denoiser, steps: int) -> None:
    images = [photograph(name, shrink=shrink) for name in TRAINING for shrink in (1, 2)]
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in trange(steps, desc="training", disable=None):
        crops = []
        for image in images:
            top, left = (int(torch.randint(size - 48, ())) for size in image.shape[1:])
            crops.append(image[:, top : top + 48, left : left + 48].rot90(int(torch.randint(4, ())), (1, 2)))
        clean = torch.stack(crops)
        error = model(clean + NOISE * torch.randn_like(clean)) - clean
        optimiser.zero_grad()
        error[..., 4:-4, 4:-4].square().mean().backward()
        optimiser.step()
        schedule.step()


def best_total_variation(noisy: Tensor, clean: Tensor) -> Tensor:
    """At the weight that suits this very image best."""
    trials = (denoise_tv_chambolle(noisy[0].numpy(), weight) for weight in np.arange(0.03, 0.2, 0.005))
    return max((torch.from_numpy(trial)[None] for trial in trials), key=lambda trial: psnr(trial, clean))


def main() -> None:
    arguments = parse_arguments(__doc__, gradient=tuple(GRADIENTS))
    clean = torch.stack([photograph(name, shrink=8 if arguments.quick else 2) for name in TESTING])
    noisy, model = clean + NOISE * torch.randn_like(clean), Denoiser(arguments.gradient)
    results = {"noisy": noisy, "untrained": model(noisy).detach()}
    results["total variation"] = torch.stack(list(map(best_total_variation, noisy, clean)))
    started = time.perf_counter()
    train(model, 3 if arguments.quick else 400)
    print(f"Training took {time.perf_counter() - started:.0f} s")
    results["trained"] = model(noisy).detach()

    rows = []
    for i, name in enumerate(TESTING):
        titled = {
            f"{method} {psnr(images[i], clean[i]):.2f} dB": images[i] for method, images in results.items()
        }
        print(f"{name}: {', '.join(titled)}")
        rows.append(titled)
    save_pictures(arguments.out / "denoiser.png", rows)


if __name__ == "__main__":
    main()
