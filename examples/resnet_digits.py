"""Replace the first convolution of a torchvision ResNet by CBPDN, and train on scikit-learn's digits."""

import torch
import torch.nn.functional as F
from common import parse_arguments, save_figure
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torchvision.models import resnet18
from tqdm import trange

import torchadmm as ta

NOISE_LEVELS = (0.0, 0.1, 0.2, 0.3, 0.5)
FEW_STEPS = ta.ADMM(max_iter=5, rtol=0)


def network(sparse: bool) -> nn.Module:
    model = resnet18(num_classes=10)
    if sparse:
        model.conv1 = ta.CBPDN(3, 64, 7, 1.0, 2, "zeros", l2=5.0, gradient="unrolled", solver=FEW_STEPS)
    return model


def train(model: nn.Module, images: Tensor, labels: Tensor, epochs: int) -> None:
    optimiser = torch.optim.AdamW(model.parameters(), fused=True)
    batches = len(images) // 64
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-3, total_steps=epochs * batches)
    for _ in trange(epochs, desc="training", disable=None):
        for batch in torch.randperm(len(images)).split(64)[:batches]:
            optimiser.zero_grad()
            F.cross_entropy(model(images[batch]), labels[batch]).backward()
            optimiser.step()
            schedule.step()


@torch.no_grad()
def accuracy(model: nn.Module, images: Tensor, labels: Tensor, noise: float) -> float:
    noisy = images + noise * torch.randn(images.shape, generator=torch.Generator().manual_seed(1))
    return 100 * (model.eval()(noisy).argmax(1) == labels).float().mean().item()


def main() -> None:
    arguments = parse_arguments(__doc__)
    digits = load_digits()
    images = F.interpolate(torch.tensor(digits.images).float()[:, None] / 16, 16, mode="bilinear").repeat(
        1, 3, 1, 1
    )
    labels = torch.tensor(digits.target)
    order = torch.randperm(len(images))
    testing, training = (order[:32], order[32:160]) if arguments.quick else (order[:500], order[500:])

    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axis = figure.subplots()
    print("Accuracy in % at noise of deviation", *NOISE_LEVELS)
    for name, sparse in (("ResNet-18", False), ("ResNet-18 with CBPDN", True)):
        torch.manual_seed(0)
        model = network(sparse)
        train(model, images[training], labels[training], 1 if arguments.quick else 8)
        scores = [accuracy(model, images[testing], labels[testing], noise) for noise in NOISE_LEVELS]
        print(f"{name}:", *(f"{score:.1f}" for score in scores))
        axis.plot(NOISE_LEVELS, scores, "o-", label=name)
    axis.set(xlabel="deviation of the noise added at test time", ylabel="accuracy (%)")
    axis.legend()
    save_figure(arguments.out / "resnet_digits.png", figure)


if __name__ == "__main__":
    main()
