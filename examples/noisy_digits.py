"""A first layer that shrugs off noise: train on clean digits, and let λ follow the noise at test time."""

import torch
import torch.nn.functional as F
from common import parse_arguments, save_figure
from digits import Digits, accuracy, split_digits, train
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchadmm as ta

NOISE_LEVELS = (0.0, 0.2, 0.3, 0.4, 0.5)
SLOPES = (0.0, 0.3, 0.6, 1.0, 1.5, 2.0, 3.0)
LMBDA = 0.1


def noise_level(images: Tensor) -> Tensor:
    """Each image's deviation, from the median of its finest diagonal detail (Donoho and Johnstone, 1994)."""
    detail = F.conv2d(images, torch.tensor([[[[0.5, -0.5], [-0.5, 0.5]]]]))
    return detail.abs().flatten(1).median(1).values.view(-1, 1, 1, 1) / 0.6745


class SparseFirstLayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.coder = ta.CBPDN(1, 32, 5, padding=2, nonnegative=True, solver=ta.Unrolled(steps=4))
        self.slope = 0.0

    def forward(self, images: Tensor) -> Tensor:
        return self.coder(images, LMBDA + self.slope * noise_level(images))


def network(first: nn.Module) -> nn.Sequential:
    def after(channels: int) -> list[nn.Module]:
        return [nn.BatchNorm2d(channels), nn.ReLU(), nn.MaxPool2d(2)]

    second = nn.Conv2d(32, 32, 3, padding=1)
    return nn.Sequential(first, *after(32), second, *after(32), nn.Flatten(), nn.Linear(32 * 7 * 7, 10))


def add_noise(images: Tensor) -> Tensor:
    return images + max(NOISE_LEVELS) * torch.rand(len(images), 1, 1, 1) * torch.randn_like(images)


def one_seed(seed: int, parts: list[Digits], epochs: int) -> dict[str, list[float]]:
    training, validation, testing = parts

    def trained(sparse: bool, **options: object) -> nn.Sequential:
        torch.manual_seed(seed)
        first = SparseFirstLayer() if sparse else nn.Conv2d(1, 32, 5, padding=2)
        return train(network(first), training, epochs, 5e-3, **options)

    def scores(model: nn.Module, digits: Digits = testing) -> list[float]:
        return [accuracy(model, digits, noise) for noise in NOISE_LEVELS]

    def validated(slope: float) -> float:
        sparse[0].slope = slope
        return sum(scores(sparse, validation))

    sparse = trained(True)
    results = {"plain": scores(trained(False)), "sparse, λ fixed": scores(sparse)}
    sparse[0].slope = max(SLOPES, key=validated)
    print(f"Seed {seed}: the validation digits chose λ = {LMBDA} + {sparse[0].slope} σ", flush=True)
    results["sparse, λ follows the noise"] = scores(sparse)
    return results | {"plain, trained with noise": scores(trained(False, spoil=add_noise))}


def main() -> None:
    arguments = parse_arguments(__doc__)
    parts = split_digits(100, 20, 20) if arguments.quick else split_digits(3000, 500, 1500)
    seeds = range(arguments.seed, arguments.seed + (1 if arguments.quick else 3))
    runs = [one_seed(seed, parts, 1 if arguments.quick else 8) for seed in seeds]

    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axis = figure.subplots()
    print("Accuracy in %, as the mean and range over the seeds, at noise of deviation", *NOISE_LEVELS)
    for name in runs[0]:
        table = torch.tensor([run[name] for run in runs])
        mean, (low, high) = table.mean(0), table.aminmax(dim=0)
        print(f"{name}:", " | ".join(map("{:.1f} ({:.1f}–{:.1f})".format, mean, low, high)))
        axis.plot(NOISE_LEVELS, mean, "o-", label=name)
        axis.fill_between(NOISE_LEVELS, low, high, alpha=0.2)
    axis.set(xlabel="deviation of the noise added at test time", ylabel="accuracy (%)")
    axis.legend()
    save_figure(arguments.out / "noisy_digits.png", figure)


if __name__ == "__main__":
    main()
