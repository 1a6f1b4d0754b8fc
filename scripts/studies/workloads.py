"""The problems that the benchmark and the experiments share. All data comes with pip packages."""

import sys
from pathlib import Path

import torch
from torch import Tensor

from torchadmm.images.highpass import highpass
from torchadmm.images.samples import photograph

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))

from standard_problems import (
    conv_pair,
    patch_atoms,
    patches,
    patches_of,
    random_problem,
    sporco_filters,
    training_patches,
)

__all__ = ["conv_pair", "patch_atoms", "patches", "patches_of", "random_problem", "training_patches"]


def odd_sized() -> tuple[Tensor, Tensor]:
    return sporco_filters("G:12x12x36"), highpass(photograph("chelsea"))[None, :, :255, :301].contiguous()


def texture() -> tuple[Tensor, Tensor]:
    return sporco_filters("G:12x12x72"), highpass(photograph("gravel", shrink=2))[None]


def colour() -> tuple[Tensor, Tensor]:
    return sporco_filters("RGB:8x8x3x64"), highpass(photograph("astronaut", colour=True, shrink=2))[None]


def long_signal() -> tuple[Tensor, Tensor]:
    """32 windowed waves of 32 values, and the 131072 pixels of `conv_pair`, row after row."""
    time, cycles = torch.linspace(-0.5, 0.5, 32), torch.linspace(0.5, 15, 16)[:, None]
    waves = torch.polar(torch.exp(-(time * (4 + cycles)).square() / 2), 2 * torch.pi * cycles * time)
    filters = torch.nn.functional.normalize(torch.cat([waves.real, waves.imag]))
    return filters[:, None], conv_pair()[1].reshape(1, 1, -1)


def cosine_patches() -> tuple[Tensor, Tensor]:
    """The overcomplete cosine dictionary of 256 atoms, and the patches of two other photographs."""
    waves = torch.cos(torch.arange(16.0)[:, None] * torch.arange(8.0) * torch.pi / 16)
    waves[1:] -= waves[1:].mean(1, keepdim=True)
    return torch.nn.functional.normalize(torch.kron(waves, waves)), patches_of("coffee", "chelsea")


def regression(rows: int, features: int) -> tuple[Tensor, Tensor]:
    """Neighbouring features have correlation 0.5, 50 of them count, and noise is a third of the signal."""
    generator = torch.Generator().manual_seed(0)
    atoms = torch.randn(features, rows, generator=generator)
    for i in range(1, features):
        atoms[i] = 0.5 * atoms[i - 1] + 0.75**0.5 * atoms[i]
    clean = (
        torch.randn(1, 50, generator=generator) @ atoms[torch.randperm(features, generator=generator)[:50]]
    )
    return atoms, clean + clean.std() / 3 * torch.randn(1, rows, generator=generator)


def train_step(seed: int = 0) -> tuple[Tensor, Tensor]:
    """64 random unit-norm 5×5 filters, and 32 standardised colour crops of 32×32."""
    generator = torch.Generator().manual_seed(seed)
    filters = torch.nn.functional.normalize(torch.randn(64, 75, generator=generator)).view(64, 3, 5, 5)
    image = photograph("astronaut", colour=True, shrink=2)
    corners = torch.randint(256 - 32, (32, 2), generator=generator).tolist()
    crops = torch.stack([image[:, y : y + 32, x : x + 32] for y, x in corners])
    return filters, (crops - crops.mean((0, 2, 3), keepdim=True)) / crops.std((0, 2, 3), keepdim=True)


def recordings(channels: int, taps: int, length: int) -> tuple[Tensor, Tensor]:
    """Two trials of rare positive spikes through 8 smooth windowed waves, with 10% noise."""
    generator, time = torch.Generator().manual_seed(0), torch.linspace(-0.5, 0.5, taps)
    phases = torch.linspace(1, 6, 8)[:, None, None] * time + torch.rand(8, 1, 1, generator=generator)
    waves = torch.sin(2 * torch.pi * phases) * torch.hann_window(taps)
    filters = waves * torch.randn(8, channels, 1, generator=generator)
    filters /= filters.flatten(1).norm(dim=1)[:, None, None]
    chance, height = torch.rand(2, 2, 8, length - taps + 1, generator=generator)
    clean = torch.nn.functional.conv_transpose1d((chance < 1e-3) * (1 + height), filters)
    return filters, clean + 0.1 * clean.std() * torch.randn(clean.shape, generator=generator)


def wide_dictionary(signals: int, size: int, count: int) -> tuple[Tensor, Tensor]:
    """Mildly correlated unit atoms, and unit signals made of 15 to 30 of them, with noise."""
    generator, normalize = torch.Generator().manual_seed(0), torch.nn.functional.normalize
    shared = torch.randn(count, 32, generator=generator) @ torch.randn(32, size, generator=generator)
    atoms = normalize(normalize(torch.randn(count, size, generator=generator)) + 0.5 * normalize(shared))
    chosen = torch.randint(count, (signals, 30), generator=generator)
    used = torch.arange(30) < torch.randint(15, 31, (signals, 1), generator=generator)
    heights = used * (0.5 + torch.rand(signals, 30, generator=generator))
    noise = normalize(torch.randn(signals, size, generator=generator))
    return atoms, normalize(normalize((heights[:, None] @ atoms[chosen])[:, 0]) + 0.2 * noise)


def mixtures(pixels: int, bands: int, count: int) -> tuple[Tensor, Tensor]:
    """Smooth positive spectra, and mixtures of up to four of them with 1% noise."""
    generator, band = torch.Generator().manual_seed(0), torch.linspace(0, 1, bands)
    centres, widths, heights = torch.rand(3, count, 6, 1, generator=generator)
    spectra = (heights * torch.exp(-(((band - centres) / (0.03 + 0.2 * widths)) ** 2))).sum(1) + 0.1
    chosen = torch.randint(count, (pixels, 4), generator=generator)
    shares = torch.zeros(pixels, count).scatter_(1, chosen, torch.rand(pixels, 4, generator=generator))
    clean = shares @ spectra
    return spectra, clean + 0.01 * clean.std() * torch.randn(clean.shape, generator=generator)


@torch.no_grad()
def resnet_layers(pictures: Tensor) -> list[tuple[str, Tensor, Tensor, int]]:
    """The first two convolutions of a pretrained ResNet-18, each with its name, its input and its stride."""
    import timm

    model = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    pictures = (pictures - 0.45) / 0.225
    features = model.maxpool(model.act1(model.bn1(model.conv1(pictures))))
    first, second = (conv.weight.detach() for conv in (model.conv1, model.layer1[0].conv1))
    alive = [filters[filters.flatten(1).norm(dim=1) > 1e-3] for filters in (first, second)]
    return [("7×7", alive[0], pictures, 2), ("first 3×3", alive[1], features, 1)]
