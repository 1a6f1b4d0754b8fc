"""Coding a picture to a PSNR, in few bytes.

The lasso chooses where codes may lie. A search then finds the coarsest quantiser whose decoded picture,
rounded to its bit depth, still has that quality.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.per_sample import norm_per_sample
from ..files.codes import sparse_codes
from ..files.compact import Levels, Parts, expand, grids, smooth_part
from ..files.cosine_blocks import SHRINK, SIDE, enlarged, rounded, to_blocks
from ..layers.cbpdn import CBPDN
from .highpass import highpass
from .picture import Picture
from .synthesis import as_planes, synthesize
from .thinning import Thinning
from .windowed import Coding, code_picture

# In decibels above the target: room for another machine's rounding, where the search aims, and the promise.
LEAST = 0.002
NEAR = 0.12
MOST = 0.5
TRIES_FOR_NEAR = 4
TRIES = 30
DECIBELS_PER_OCTAVE = 4.0
# In root mean square errors of the target.
LMBDA = 2.5
FIRST_STEP = 7.0
FINEST_STEP = 2.0
SMOOTH_STEP = 0.22
RTOL = 0.03


class Candidate(NamedTuple):
    """One quantised coding of a picture, and its quality once decoded."""

    psnr: float
    parts: Parts


def even_atoms(dictionary: Tensor) -> tuple[Tensor, Tensor]:
    """Scale the atoms to about unit length. Returns them, and the powers of two that divided them."""
    lengths = norm_per_sample(dictionary.double())
    lengths = torch.where(lengths > 1e-20, lengths.log2().round().exp2(), 1.0).float()
    return dictionary / lengths.view(-1, 1, 1, 1), lengths


def lmbda_for(target: float, picture: Picture) -> float:
    return LMBDA * picture.white * 10 ** (-target / 20)


def code_to_quality(
    layer: CBPDN, dictionary: Tensor, picture: Picture, target: float
) -> tuple[Coding, Candidate]:
    """Code a picture to a PSNR. The candidate misses that target only if every candidate did.

    `layer` has the `even_atoms` of the dictionary.
    """
    pixels = picture.pixels
    lmbda = lmbda_for(target, picture)
    small = _shrunk(torch.stack([plane - highpass(plane) for plane in pixels]))
    coding = code_picture(layer, pixels, lmbda, enlarged(small, *pixels.shape[1:]))
    packer = _Packer(picture, dictionary, coding, small)
    error = lmbda / LMBDA
    best = _search(packer.quantised, target, FIRST_STEP * error, FINEST_STEP * error)
    if not target < best.psnr <= target + MOST:
        # The filters cannot give enough, or the quality jumps past the target. Cosines can do both.
        short = best.psnr < target
        base = packer.quantised((FIRST_STEP if short else 1e3) * error)
        mended = _search(packer.corrector(base.parts), target, 3 * error, 1e-3 * error)
        best = mended if short or target < mended.psnr < best.psnr else best
    return replace(coding, reconstruction=packer.decoded(best.parts)), best


def _shrunk(smooth: Tensor) -> Tensor:
    """A small picture whose enlargement is close to this one."""
    small = F.avg_pool2d(smooth, SHRINK, ceil_mode=True)
    return small + F.avg_pool2d(smooth - enlarged(small, *smooth.shape[1:]), SHRINK, ceil_mode=True)


class _Packer:
    """Quantises one picture's codes and smooth part at any step, and measures the decoded quality."""

    def __init__(self, picture: Picture, dictionary: Tensor, coding: Coding, small: Tensor) -> None:
        self.picture = picture
        self.dictionary = dictionary
        self.small = to_blocks(small)
        self.shape = tuple(coding.codes.shape)
        self.size = cast(tuple[int, int, int], tuple(picture.pixels.shape))
        atoms, self.lengths = even_atoms(dictionary)
        self.thinning = Thinning(atoms, coding.codes.indices(), coding.codes.values())
        self.rest = picture.pixels - coding.reconstruction + coding.smooth

    def quantised(self, step: float) -> Candidate:
        smooth = _levels(self.small, SMOOTH_STEP * step)
        residual = as_planes(self.rest - smooth_part(smooth, self.size), self.dictionary.shape[1])
        coordinates, levels = self.thinning.levels(residual, step)
        plane, atom, row, column = coordinates.numpy()
        flat = np.ravel_multi_index((plane, row, column, atom), grids(self.size, self.shape)[0])
        codes = Levels(torch.from_numpy(flat), levels, step / self.lengths)
        return self._judged(Parts(codes, smooth, _levels(self.small[:0], 1.0)))

    def corrector(self, parts: Parts) -> Callable[[float], Candidate]:
        blocks = to_blocks(self.picture.pixels - self.decoded(parts))
        return lambda step: self._judged(parts._replace(correction=_levels(blocks, step)))

    def decoded(self, parts: Parts) -> Tensor:
        indices, values, rest = expand(parts, self.size, self.shape)
        return synthesize(sparse_codes(indices, values, self.shape), self.dictionary, rest)

    def _judged(self, parts: Parts) -> Candidate:
        return Candidate(self.picture.psnr(self.decoded(parts)), parts)


def _levels(blocks: Tensor, step: float) -> Levels:
    return Levels(*rounded(blocks, step), torch.full((SIDE**2,), step, dtype=torch.float32))


def _search(at_step: Callable[[float], Candidate], target: float, step: float, finest: float) -> Candidate:
    """Find the candidate that exceeds the target least, or else the last. Quality falls as steps grow."""
    best = None
    fine = 0.0
    coarse = math.inf
    for tries in range(1, TRIES + 1):
        now = at_step(step)
        excess = now.psnr - target
        if excess >= LEAST:
            best = now if best is None or now.psnr < best.psnr else best
            fine = step
        else:
            coarse = step
        if best is not None and best.psnr - target <= (NEAR if tries < TRIES_FOR_NEAR else MOST - LEAST):
            break
        if coarse <= finest:
            break
        octaves = min(max((excess - NEAR / 2) / DECIBELS_PER_OCTAVE * (1 + tries / 5), -2), 2)
        step = max(step * 2**octaves, finest)
        if not fine < step < coarse or (tries > TRIES_FOR_NEAR and fine and coarse < math.inf):
            step = math.sqrt(fine * coarse)
    return best or now
