"""A problem of your own: TV-ℓ1 denoising, `min ‖x − image‖₁ + λ‖∇x‖₂,₁`, with periodic edges.

It splits with f = 0, A = (G₀; G₁; I) and B = −I. Aᵀy then tends to zero, so it brings its own dual scale.
"""

import torch
from common import parse_arguments, photograph, psnr, save_pictures
from torch import Tensor

import torchadmm as ta


class TVL1(ta.Problem):
    def __init__(self, images: Tensor, lmbda: float) -> None:
        """`images` is `(B, 1, H, W)`."""
        self.images, self.lmbda = images, lmbda
        impulse = torch.zeros_like(images[:1])
        impulse[..., 0, 0] = 1
        self.normal_spectrum = torch.fft.rfft2(self.At(self.A(impulse))).real

    def initial_z(self) -> Tensor:
        return self.A(self.images)

    def A(self, x: Tensor) -> Tensor:
        return torch.cat([x.roll(-1, 2) - x, x.roll(-1, 3) - x, x], dim=1)

    def At(self, y: Tensor) -> Tensor:
        down, right, same = y.split(1, dim=1)
        return down.roll(1, 2) - down + right.roll(1, 3) - right + same

    def update_x(self, target: Tensor, rho: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(self.At(target)) / self.normal_spectrum, s=target.shape[2:])

    def update_z(self, target: Tensor, rho: Tensor) -> Tensor:
        gradient, misfit = -target[:, :2], -target[:, 2:] - self.images
        length = gradient[:, :1].hypot(gradient[:, 1:])
        gradient = gradient * (1 - self.lmbda / (rho * length)).clamp(min=0)
        return torch.cat([gradient, self.images + misfit - misfit.clamp(-1 / rho, 1 / rho)], dim=1)

    def dual_scale(self, x: Tensor, z: Tensor, y: Tensor) -> Tensor:
        return y.flatten(1).norm(dim=1)


def main() -> None:
    arguments = parse_arguments(__doc__)
    clean = photograph("camera", shrink=8 if arguments.quick else 2)[None]
    chance = torch.rand_like(clean)
    noisy = torch.where(chance < 0.2, (chance < 0.1).float(), clean)
    solution = TVL1(noisy, 0.6).solve()
    print(f"{solution.n_iter.item()} iterations, converged: {solution.converged.item()}")
    results = {"20% salt and pepper": noisy, "TV-ℓ1": solution.x}
    titled = {f"{name}, {psnr(image, clean):.2f} dB": image for name, image in results.items()}
    print(*titled, sep="\n")
    save_pictures(arguments.out / "tv_l1.png", [titled])


if __name__ == "__main__":
    main()
