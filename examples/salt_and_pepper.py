"""Remove salt and pepper noise with a robust loss and a background, beside a median filter and TV-ℓ1."""

from collections.abc import Callable

import torch
from common import parse_arguments, photograph, psnr, save_pictures
from scipy.ndimage import median_filter
from torch import Tensor
from tv_l1 import TVL1

import torchadmm as ta

DELTA = 0.02


def sparse(noisy: Tensor, strength: float) -> Tensor:
    options = {"loss": ta.HuberLoss(DELTA), "background": 1.0, "padding_mode": "zeros"}
    layer = ta.CBPDN.from_dictionary(
        ta.default_dictionary(), strength * DELTA, solver=ta.ADMM(rtol=3e-3), **options
    )
    solution = layer.solve(noisy)
    return layer.reconstruct(solution.codes) + solution.background


METHODS: dict[str, tuple[Callable[[Tensor, float], Tensor], list[float]]] = {
    "median": (lambda noisy, size: torch.from_numpy(median_filter(noisy.numpy(), (1, size, size))), [3, 5]),
    "TV-ℓ1": (lambda noisy, lmbda: TVL1(noisy[None], lmbda).solve().x[0], [0.5, 0.6, 0.7, 0.85]),
    "CBPDN": (sparse, [1.8, 2.2, 2.7]),
}


def spoiled(clean: Tensor) -> Tensor:
    chance = torch.rand_like(clean)
    return torch.where(chance < 0.2, (chance < 0.1).float(), clean)


def main() -> None:
    arguments = parse_arguments(__doc__)
    shrink = 12 if arguments.quick else 2
    trial = photograph("coffee", shrink)  # Every method's setting is chosen on this other photograph.
    noisy, chosen = spoiled(trial), {}
    for name, (method, settings) in METHODS.items():
        chosen[name] = max((psnr(method(noisy, setting), trial), setting) for setting in settings)[1]
    print("Settings:", chosen)
    rows = []
    for picture in ("camera", "astronaut"):
        noisy = spoiled(clean := photograph(picture, shrink))
        results = {"20% noise": noisy} | {
            name: METHODS[name][0](noisy, setting) for name, setting in chosen.items()
        }
        rows.append({f"{name} {psnr(image, clean):.2f} dB": image for name, image in results.items()})
        print(f"{picture}: {', '.join(rows[-1])}")
    save_pictures(arguments.out / "salt_and_pepper.png", rows)


if __name__ == "__main__":
    main()
