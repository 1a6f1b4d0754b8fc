"""Deblur photographs by plug-and-play ADMM, beside total variation whose weight is learned through the solve.

Both are a `ta.Problem`. Their settings are chosen on other photographs than those reported.
"""

import itertools
import math

import torch
from common import parse_arguments, photograph, psnr, save_pictures
from torch import Tensor

import torchadmm as ta

BLUR, NOISE = 1.6, 0.02
TUNING, TESTING = ("coins", "chelsea", "coffee"), ("camera", "astronaut")


def blur_spectrum(size: torch.Size) -> Tensor:
    """Of a periodic Gaussian."""
    rows, columns = torch.fft.fftfreq(size[0])[:, None], torch.fft.rfftfreq(size[1])
    return (-2 * (math.pi * BLUR) ** 2 * (rows.square() + columns.square())).exp()


def degraded(clean: Tensor) -> Tensor:
    blurred = torch.fft.irfft2(torch.fft.rfft2(clean) * blur_spectrum(clean.shape[2:]), clean.shape[2:])
    return blurred + NOISE * torch.randn_like(clean)


class Deblurring(ta.Problem):
    """f is ½‖blur(x) − observed‖². A must be a periodic convolution, so that the x-update is two FFTs."""

    def __init__(self, observed: Tensor) -> None:
        self.observed, self.blur = observed, blur_spectrum(observed.shape[2:])
        impulse = torch.zeros_like(observed[:1])
        impulse[..., 0, 0] = 1
        self.normal = torch.fft.rfft2(self.At(self.A(impulse))).real

    def initial_z(self) -> Tensor:
        return self.A(self.observed)

    def update_x(self, target: Tensor, rho: Tensor) -> Tensor:
        right = self.blur * torch.fft.rfft2(self.observed) + rho * torch.fft.rfft2(self.At(target))
        return torch.fft.irfft2(right / (self.blur.square() + rho * self.normal), self.observed.shape[2:])


class TotalVariation(Deblurring):
    def __init__(self, observed: Tensor, weight: Tensor) -> None:
        super().__init__(observed)
        self.weight = weight

    def A(self, x: Tensor) -> Tensor:
        return torch.cat([x.roll(-1, 2) - x, x.roll(-1, 3) - x], 1)

    def At(self, y: Tensor) -> Tensor:
        down, right = y.split(1, 1)
        return down.roll(1, 2) - down + right.roll(1, 3) - right

    def update_z(self, target: Tensor, rho: Tensor) -> Tensor:
        length = (target.square().sum(1, keepdim=True) + 1e-20).sqrt()
        return -target * (1 - self.weight / (rho * length)).relu()


class PlugAndPlay(Deblurring):
    """The denoiser stands in for the prox of a regulariser."""

    def __init__(self, observed: Tensor, sigma: float) -> None:
        super().__init__(observed)
        self.sigma, self.denoiser = sigma, ta.Denoiser()

    def update_z(self, target: Tensor, rho: Tensor) -> Tensor:
        return self.denoiser(-target, self.sigma)


def learn_weight(clean: Tensor, observed: Tensor, steps: int) -> Tensor:
    log_weight = torch.tensor(math.log(0.01), requires_grad=True)
    optimiser = torch.optim.Adam([log_weight], 0.2, (0.5, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    solver = ta.ADMM(ta.FixedPenalty(), rho=0.05, rtol=0, max_iter=40)
    for _ in range(steps):
        found = TotalVariation(observed, log_weight.exp()).solve(solver, gradient="unrolled").x
        optimiser.zero_grad()
        (found - clean).square().mean((1, 2, 3)).log().mean().backward()
        optimiser.step()
        schedule.step()
    return log_weight.detach().exp()


def plug_and_play(observed: Tensor, sigma: float, rho: float, steps: int, hooks: list) -> Tensor:
    """A denoiser is no prox, so nothing promises convergence. ρ and the number of steps are fixed."""
    solver = ta.ADMM(ta.FixedPenalty(), rho=rho, rtol=0, max_iter=steps, relaxation=1)
    return PlugAndPlay(observed, sigma).solve(solver, hooks=hooks).z


def main() -> None:
    arguments = parse_arguments(__doc__)
    quick = arguments.quick
    side, shrink, steps = (32, 8, 2) if quick else (128, 2, 12)
    tuning = torch.stack([photograph(name, 2)[:, :side, :side] for name in TUNING])
    seen = degraded(tuning)
    weight = learn_weight(tuning, seen, 3 if quick else 40)
    choices = [(0.05, 0.1)] if quick else list(itertools.product((0.035, 0.05, 0.08), (0.03, 0.06, 0.12)))
    sigma, rho = max(choices, key=lambda choice: psnr(plug_and_play(seen, *choice, steps, []), tuning))
    print(f"Chosen on {', '.join(TUNING)}: the weight {weight:.4f}; sigma = {sigma} and rho = {rho}")

    clean = torch.stack([photograph(name, shrink) for name in TESTING])
    observed, logs = degraded(clean), arguments.out / "deblurring-logs"
    hooks = [ta.TensorBoardHook(logs, name) for name in ("total-variation", "plug-and-play")]
    results = {
        "Blurred and noisy": observed,
        "Total variation": TotalVariation(observed, weight).solve(hooks=hooks[:1]).x,
        "Plug-and-play": plug_and_play(observed, sigma, rho, steps, hooks[1:]),
    }
    rows = [
        {f"{name}, {psnr(images[i], clean[i]):.2f} dB": images[i] for name, images in results.items()}
        for i in range(len(clean))
    ]
    for name, titled in zip(TESTING, rows, strict=True):
        print(f"{name}:", "; ".join(titled))
    save_pictures(arguments.out / "deblurring.png", rows)
    print(f"For the curves: tensorboard --logdir {logs}")


if __name__ == "__main__":
    main()
