"""Train a small network from nothing at several densities, beside keeping the largest outputs."""

from collections.abc import Callable
from functools import partial
from statistics import mean

import torch
from common import parse_arguments, save_figure
from digits import Digits, accuracy, densities, split_digits, train
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchadmm as ta

DENSITIES = (0.05, 0.1, 0.25, 0.5)
RATES = (0.003, 0.01, 0.03)
MakeLayer = Callable[[int, int], nn.Module]


class LargestOutputs(nn.Conv2d):
    """A convolution that keeps a share of each sample's outputs, those of the largest size."""

    def __init__(self, density: float, channels: int, filters: int) -> None:
        super().__init__(channels, filters, 5, stride=2, padding=2, bias=False)
        self.density = density

    def forward(self, images: Tensor) -> Tensor:
        outputs = super().forward(images)
        sizes = outputs.detach().abs()
        dropped = round((1 - self.density) * sizes[0].numel())
        return outputs * (sizes > sizes.flatten(1).kthvalue(dropped).values.view(-1, 1, 1, 1))


def sparse_coding(density: float, channels: int, filters: int) -> nn.Module:
    return ta.CBPDN(channels, filters, 5, stride=2, padding=2, density=density, solver=ta.Unrolled(2))


def network(layer: MakeLayer) -> nn.Sequential:
    def block(channels: int, filters: int) -> list[nn.Module]:
        return [layer(channels, filters), nn.BatchNorm2d(filters), nn.ReLU()]

    return nn.Sequential(*block(1, 16), *block(16, 32), nn.Flatten(), nn.Linear(32 * 7 * 7, 10))


def accuracies(layer: MakeLayer, parts: list[Digits], epochs: int, seeds: range) -> list[float]:
    """Each seed's test accuracy, at the learning rate that did best on the validation digits."""
    training, testing, validation = parts

    def trained(rate: float, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return train(network(layer), training, epochs, rate)

    trials = {rate: trained(rate, seeds[0]) for rate in RATES}
    rate = max(trials, key=lambda rate: accuracy(trials[rate], validation))
    models = [trials[rate], *(trained(rate, seed) for seed in seeds[1:])]
    found = [accuracy(model, testing) for model in models]
    shares = ", ".join(f"{share:.1%}" for share in densities(models[0], testing[0]))
    print(f"{mean(found):.1f}% ({min(found):.1f} to {max(found):.1f})", shares and f"with {shares} non-zero")
    return found


def main() -> None:
    arguments = parse_arguments(__doc__)
    quick = arguments.quick
    parts = split_digits(100, 50, 50) if quick else split_digits(3000, 1000, 1000)
    seeds = range(arguments.seed, arguments.seed + (1 if quick else 3))
    measure = partial(accuracies, parts=parts, epochs=1 if quick else 4, seeds=seeds)

    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axis = figure.subplots()
    print("Plain convolutions:", end=" ")
    plain = measure(partial(nn.Conv2d, kernel_size=5, stride=2, padding=2, bias=False))
    axis.axhline(mean(plain), color="grey", linestyle="--", label="Plain convolutions")
    for name, layer in {"CBPDN": sparse_coding, "The largest outputs": LargestOutputs}.items():
        found = []
        for density in DENSITIES:
            print(f"{name}, {density:.0%}:", end=" ", flush=True)
            found.append(measure(partial(layer, density)))
        axis.plot(DENSITIES, list(map(mean, found)), marker="o", label=name)
        axis.fill_between(DENSITIES, list(map(min, found)), list(map(max, found)), alpha=0.2)
    axis.set(xscale="log", xlabel="Share of non-zero outputs", ylabel="Test accuracy, %")
    axis.set_xticks(DENSITIES, [f"{density:.0%}" for density in DENSITIES])
    axis.minorticks_off()
    axis.legend()
    save_figure(arguments.out / "sparse_network.png", figure)


if __name__ == "__main__":
    main()
