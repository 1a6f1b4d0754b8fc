"""Train the shipped denoiser on a folder of photographs. docs/internals.md names those that were used."""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from dead_leaves import dead_leaves
from PIL import Image
from soap import Soap
from torch import Tensor

from torchadmm.denoising.network import BLOCK, KERNEL, TRAINED_NOISE, Cascade, Shape
from torchadmm.denoising.weights import FORMAT, load_denoiser

SHAPES = {1: Shape(1, 48, 32, 3, 2), 3: Shape(3, 64, 32, 3, 2)}
# Shrinking a photograph removes its own noise and its JPEG blocks.
SIDES = (1000, 700, 480, 320)
CROP, BORDER, BATCH, LEAVES = 64, 2, 4, 80


def photographs(folder: Path, sides: tuple[int, ...]) -> list[Image.Image]:
    pictures = [Image.open(path).convert("RGB") for path in sorted(folder.iterdir())]
    sizes = [(p, min(1, side / max(p.size))) for p in pictures for side in sides if side < 1.5 * max(p.size)]
    return [p.resize((round(p.width * f), round(p.height * f)), Image.Resampling.LANCZOS) for p, f in sizes]


def as_tensor(picture: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(picture)).permute(2, 0, 1) / 255


def in_channels(pictures: Tensor, channels: int) -> Tensor:
    return pictures if channels == 3 else pictures.mean(-3, keepdim=True)


def crop(random: np.random.Generator, pictures: list[Tensor]) -> Tensor:
    """The busier of two, as wallpapers are mostly sky. It is turned, and its colours and contrast vary."""
    parts = []
    for picture in (pictures[i] for i in random.integers(len(pictures), size=2)):
        top, left = (random.integers(n - CROP) for n in picture.shape[1:])
        parts.append(picture[:, top : top + CROP, left : left + CROP])
    part = max(parts, key=lambda part: part.diff().abs().mean()).rot90(random.integers(4), (1, 2))
    part = part[random.permutation(3).tolist()].flip(2) if random.random() < 0.5 else part
    grey = part.mean(0, keepdim=True)
    return (
        torch.lerp(grey, part, random.uniform(0.2, 1.3))
        * random.uniform(0.6, 1.5)
        * random.choice([1, 1, 1, -1])
    )


def cosines(channels: int, count: int) -> Tensor:
    """The slowest waves, with more for brightness than for colour. Past a whole basis they are random."""
    side = BLOCK * KERNEL
    index = torch.arange(float(side))
    waves = F.normalize(torch.cos(math.pi * index[:, None] * (index + 0.5) / side))
    atoms = torch.kron(torch.eye(channels), torch.kron(waves, waves)).view(-1, channels, side, side)
    speed = index.hypot(index[:, None]).flatten() * torch.tensor([1.0, 2.2, 2.2])[:channels, None]
    extra = torch.randn(count, channels, side, side, generator=torch.Generator().manual_seed(0))
    extra = F.avg_pool2d(extra, 3, 1, 1) * torch.hann_window(side + 1)[1:].outer(
        torch.hann_window(side + 1)[1:]
    )
    atoms = torch.cat([atoms[speed.flatten().argsort(stable=True)], extra])[:count]
    return F.pixel_unshuffle(F.normalize(atoms.flatten(1)).view_as(atoms), BLOCK)


def start(model: Cascade, clean: Tensor) -> None:
    """Modest thresholds everywhere, and the gain of each synthesis that fits best."""
    sigma, outputs = torch.full((len(clean),), 0.1), []
    for stage in (stage for level in model.levels for stage in level.stages):
        stage.lmbda.weight.data *= 0.1
        stage.lmbda.bias.data.fill_(0.15)
        hook = stage.register_forward_hook(lambda _, given, made: outputs.append((given[0], made[0])))
        model(clean, sigma)
        hook.remove()
        target, made = outputs[-1]
        stage.synthesis.data *= (target * made).sum() / made.square().sum()


@torch.no_grad()
def validate(model: Cascade, pictures: list[Tensor]) -> str:
    generator, results = torch.Generator().manual_seed(0), []
    for sigma in torch.tensor([[15], [25], [50]]) / 255:
        errors = [
            F.mse_loss(model(p + sigma * torch.randn(p.shape, generator=generator), sigma).clamp(0, 1), p)
            for p in pictures
        ]
        results.append(f"{-10 * torch.stack(errors).log10().mean():.2f}")
    return ", ".join(results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path)
    parser.add_argument("validation", type=Path, help="other photographs, whose PSNR is printed")
    parser.add_argument("--channels", type=int, choices=SHAPES, default=1)
    parser.add_argument("--shape", type=int, nargs=4, help="filters, context channels, stages and steps")
    parser.add_argument("--updates", type=int, default=20_000)
    parser.add_argument("--rate", type=float, default=5e-3)
    parser.add_argument("--start", type=Path, help="a denoiser to train further")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    torch.set_flush_denormal(True)
    random, channels, updates = np.random.default_rng(arguments.seed), arguments.channels, arguments.updates
    real = photographs(arguments.photographs, SIDES)
    palettes = (np.array(real[i]).reshape(-1, 3) for i in random.integers(len(real), size=LEAVES))
    synthetic = [as_tensor(dead_leaves(random, palette, 256)) for palette in palettes]
    sources = [[as_tensor(picture) for picture in real]] * 3 + [synthetic]
    held_out = [
        in_channels(as_tensor(p), channels)[None, :, :240, :400]
        for p in photographs(arguments.validation, (400,))
    ]
    held_out = [p[..., : p.shape[2] // 8 * 8, :] for p in held_out]

    def batch() -> Tensor:
        return in_channels(torch.stack([crop(random, sources[i % 4]) for i in range(BATCH)]), channels)

    if arguments.start:
        model = load_denoiser(arguments.start).requires_grad_()
    else:
        shape = Shape(channels, *arguments.shape) if arguments.shape else SHAPES[channels]
        model = Cascade(shape, cosines(channels, shape.filters))
        with torch.no_grad():
            start(model, batch())
    optimiser = Soap(model.parameters())
    compiled, started = torch.compile(model, fullgraph=True), time.perf_counter()
    for update in range(1, updates + 1):
        clean, sigma = batch(), torch.empty(BATCH).uniform_(*TRAINED_NOISE)
        error = compiled(clean + sigma.view(-1, 1, 1, 1) * torch.randn_like(clean), sigma) - clean
        # Every noise level then counts about alike.
        loss = (error[..., BORDER:-BORDER, BORDER:-BORDER].square().mean((1, 2, 3)) / sigma**1.3).mean()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.05)
        optimiser.step(arguments.rate * min(update / 50, 1 - update / updates))
        if update % min(2000, updates // 3) == 0 or update == updates:
            weights = {name: value.numpy() for name, value in model.state_dict().items()}
            FORMAT.write(arguments.out, shape=model.shape, **weights)
            print(
                f"{update} updates, {time.perf_counter() - started:.0f} s: {validate(model, held_out)} dB",
                flush=True,
            )


if __name__ == "__main__":
    main()
