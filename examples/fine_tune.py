"""Convert every convolution of a pretrained ResNet-18, and fine-tune it on digits beside the original."""

from collections.abc import Callable
from functools import partial
from statistics import mean

import timm
import torch
import torch.nn.functional as F
from common import parse_arguments
from digits import Digits, accuracy, densities, split_digits, train
from torch import nn

import torchadmm as ta

DENSITIES = {"plain": None, "half": 0.5, "quarter": 0.25}
RATES = (0.005, 0.01, 0.02, 0.04, 0.08)


def pretrained() -> nn.Module:
    return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10, in_chans=1)


def fine_tuned(density: float | None, digits: Digits, epochs: int, rate: float, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    model = pretrained() if density is None else ta.sparsify(pretrained(), density=density)
    return train(model, digits, epochs, rate)


def report(
    name: str, run: Callable[[float, int], nn.Module], rates: list[float], seeds: range, parts: list[Digits]
) -> None:
    """Choose the rate on the validation digits with the first seed, and test all seeds at that rate."""
    testing, validation = parts
    trials = {rate: run(rate, seeds[0]) for rate in rates}
    scores = {rate: round(accuracy(model, validation), 2) for rate, model in trials.items()}
    rate = max(scores, key=scores.__getitem__)
    print(f"{name}: validation accuracy by learning rate {scores}", flush=True)
    models = [trials[rate], *(run(rate, seed) for seed in seeds[1:])]
    found = [accuracy(model, testing) for model in models]
    print(f"{name}: {mean(found):.1f}% on the test digits, from {min(found):.1f} to {max(found):.1f}")
    if shares := [share for model in models for share in densities(model, testing[0][:100])]:
        print(f"{name}: its layers have {min(shares):.0%} to {max(shares):.0%} non-zero codes", flush=True)


def main() -> None:
    arguments = parse_arguments(__doc__, model=("all", *DENSITIES))
    quick = arguments.quick
    parts = split_digits(100, 20, 20) if quick else split_digits(2000, 1000, 2000)
    training, *others = ((F.interpolate(images, 64, mode="bilinear"), labels) for images, labels in parts)

    plain = pretrained().eval()
    same = ta.sparsify(plain, lmbda=1e-9, solver=ta.Unrolled(steps=1))
    with torch.no_grad():
        difference = (same(training[0][:20]) - plain(training[0][:20])).abs().max()
    print(f"With one step and λ near zero, the logits differ by at most {difference:.1e}")

    seeds = range(arguments.seed, arguments.seed + (1 if quick else 3))
    for name, density in DENSITIES.items():
        if arguments.model in ("all", name):
            run = partial(fine_tuned, density, training, 1 if quick else 2)
            report(name, run, list(RATES[:1] if quick else RATES), seeds, others)


if __name__ == "__main__":
    main()
