"""A cascade of sparse coding layers, in which the codes of each set the next one's λ, code by code.

It runs at three scales, each on what the coarser one left. Pictures are divided by their noise level,
and their 2×2 blocks move into the channels.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.per_sample import per_sample
from ..files.cosine_blocks import opponent_colours
from ..images.highpass import mirrored
from ..layers.cbpdn import CBPDN
from ..model.solvers import Unrolled

BLOCK = 2
KERNEL = 3
MULTIPLE = 8
# Quarter turns and shifts. The network's errors differ among them, so their mean is better than any one.
VIEWS = ((0, 0, 0), (1, 3, 3), (2, 5, 2), (3, 2, 5))
TRAINED_NOISE = (4 / 255, 55 / 255)
# Noise is faint below this share of a picture's range. The network's own error may then be the larger.
FAINT = 2.5 / 255
# The network is then told of this much, so that what it takes away holds most of the noise.
TOLD_NOISE = 8 / 255
NEIGHBOURHOOD = 9


class Shape(NamedTuple):
    channels: int
    filters: int
    context: int
    stages: int
    steps: int


class Stage(nn.Module):
    def __init__(self, shape: Shape, atoms: Tensor) -> None:
        super().__init__()
        self.coder = CBPDN.from_dictionary(
            atoms,
            1.0,
            freeze=False,
            unit_norm=True,
            padding=1,
            solver=Unrolled(shape.steps, rho=None, learn=True),
        )
        self.synthesis = nn.Parameter(atoms.clone())
        self.gather = nn.Conv2d(shape.filters, shape.context, 1)
        self.spread = nn.Conv2d(shape.context, shape.context, 3, padding=1)
        self.lmbda = nn.Conv2d(shape.context, shape.filters, 1)
        self.noisy_share = nn.Parameter(torch.tensor(0.7))

    def forward(
        self, noisy: Tensor, clean: Tensor, codes: Tensor, context: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        sizes = _channels_last(codes.abs().log1p())
        context = self.spread((self.gather(sizes) + context).relu()) + context
        codes = self.coder(torch.lerp(clean, noisy, self.noisy_share), self.lmbda(context).relu())
        return F.conv_transpose2d(codes, self.synthesis / KERNEL**2, padding=1), codes, context


class Level(nn.Module):
    """The part of the network that works at one scale."""

    def __init__(self, shape: Shape, stages: int, atoms: Tensor) -> None:
        super().__init__()
        self.analysis = nn.Parameter(atoms.clone())
        self.inherit = nn.Conv2d(shape.context, shape.context, 1)
        self.look = nn.Conv2d(atoms.shape[1], shape.context, 3, padding=1)
        self.stages = nn.ModuleList(Stage(shape, atoms) for _ in range(stages))

    def forward(self, pictures: Tensor, coarse: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        smooth = F.interpolate(coarse, pictures.shape[2:], mode="bilinear")
        clean = noisy = _blocks(pictures - smooth)
        # What the coarser scale knows of edges, without the brightness.
        slopes = _blocks(smooth - F.avg_pool2d(smooth, 3, 1, 1, count_include_pad=False))
        context = F.interpolate(self.inherit(context), noisy.shape[2:]) + self.look(slopes.asinh())
        codes = F.conv2d(noisy, self.analysis, padding=1)
        for stage in self.stages:
            clean, codes, context = stage(noisy, clean, codes, context)
        return smooth + F.pixel_shuffle(clean, BLOCK), context


class Cascade(nn.Module):
    """The whole network. Every stage starts from `atoms`: `(filters, channels·BLOCK², KERNEL, KERNEL)`."""

    def __init__(self, shape: Shape, atoms: Tensor) -> None:
        super().__init__()
        self.shape = shape
        self.noise = nn.Linear(1, shape.context)
        self.levels = nn.ModuleList(Level(shape, stages, atoms) for stages in (1, 2, shape.stages))

    def forward(self, pictures: Tensor, sigma: Tensor) -> Tensor:
        """Denoise pictures in [0, 1] whose sides are multiples of `MULTIPLE`. `sigma` is `(B,)`."""
        colours = opponent_colours(self.shape.channels).to(pictures)
        scale = per_sample(sigma, pictures)
        pyramid = [torch.einsum("oc,bchw->bohw", colours, pictures / scale)]
        for _ in self.levels:  # The factor keeps the noise at 1.
            pyramid.append(2 * F.avg_pool2d(pyramid[-1], 2))
        clean = F.avg_pool2d(pyramid.pop(), 3, 1, 1, count_include_pad=False)
        context = self.noise((10 * sigma[:, None].clamp(*TRAINED_NOISE)).log())[..., None, None]
        for level in self.levels:
            clean, context = level(pyramid.pop(), clean / 2, context)
        return scale * torch.einsum("oc,bohw->bchw", colours, clean)

    def denoised(self, pictures: Tensor, sigma: Tensor, spread: Tensor) -> Tensor:
        """Denoise pictures of any size and noise. `spread` is each picture's largest value less its least.

        Under faint noise the network also removes detail. Only as much as the noise explains is then removed.
        """
        dtype = self.noise.weight.dtype
        is_faint = sigma < FAINT * spread
        told = torch.where(is_faint, TOLD_NOISE * spread, sigma)
        clean = self.mean_of_views(pictures.to(dtype), told.to(dtype)).to(pictures.dtype)
        sigma = per_sample(sigma, pictures)
        spread = per_sample(spread, pictures)
        removed = (pictures - clean) / spread
        variance = (sigma / spread).square()
        energy = F.avg_pool2d(removed.square(), NEIGHBOURHOOD, 1, NEIGHBOURHOOD // 2, count_include_pad=False)
        # Squared, as some of the noise stays where the network keeps fine detail.
        unexplained = 1 - (variance / energy.maximum(variance).clamp(min=1e-18)).square()
        return torch.lerp(clean, pictures, per_sample(is_faint, pictures) * unexplained)

    def mean_of_views(self, pictures: Tensor, sigma: Tensor) -> Tensor:
        total = torch.zeros_like(pictures)
        (height, width) = pictures.shape[2:]
        for turns, top, left in VIEWS:
            spans = (range(-n, size + -(size + n) % MULTIPLE) for n, size in ((top, height), (left, width)))
            view = mirrored(pictures, *spans).rot90(turns, (2, 3))
            with torch.autocast("cuda" if pictures.is_cuda else "cpu", enabled=False):
                clean = self(view, sigma).rot90(-turns, (2, 3))
            total = total + clean[..., top : top + height, left : left + width]
        return total / len(VIEWS)


def _blocks(pictures: Tensor) -> Tensor:
    return _channels_last(F.pixel_unshuffle(pictures, BLOCK))


def _channels_last(values: Tensor) -> Tensor:
    """Lay values out with the channels last in memory. `vmap` does not accept `torch.channels_last`."""
    return values.movedim(1, -1).contiguous().movedim(-1, 1)
