"""The scan that keeps a working set complete, for ADMM and for the descent.

A code outside the set stays zero while |Dᵀq| ≤ λ. Each place keeps a *slack*, a lower bound on λ − |Dᵀq|
over its atoms outside the set. By Cauchy-Schwarz a step Δq uses up at most

    max‖filter‖ · ‖Δq under the filter‖

of it. Only places whose slack has run out are *due*. A scan screens those, and marks the atoms near their λ.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....kernels.numba.correlate import correlate
from ....kernels.numba.jit import helper, inlined
from ....kernels.numba.simd import (
    aligned_zeros,
    at,
    lanes,
    less_bits,
    load,
    load_as,
    lowest_bit,
    maximum,
    minimum,
    smallest,
    splat,
    square_root,
    store,
    zero_unless_less,
)
from ....model.coding_problem import CodingProblem
from .screen import Screen
from .tiling import Tiles, Tiling, ranges

# Due places are screened so many at a time.
SCAN_BATCH = 16
# A set of atoms is a row of words, with a bit for each atom.
WORD = 64


class CodeTerms(NamedTuple):
    """The lasso's terms on the codes, as kernels read them."""

    lmbda: np.ndarray
    """`(B or 1, positions or 1, padded atoms)`, infinite in the padding."""
    floor: float
    """Added to a negative correlation's size: −∞ for non-negative codes, else zero."""
    ridge: np.ndarray
    """Each atom's l2."""
    has_ridge: bool

    @classmethod
    def of(cls, problem: CodingProblem, tiling: Tiling) -> "CodeTerms":
        lmbda = problem.lmbda
        if math.prod(lmbda.shape[2:]) > 1:
            lmbda = lmbda.expand(-1, -1, *problem.grid)
        rows = lmbda.flatten(2).transpose(1, 2).numpy()
        table = aligned_zeros((*rows.shape[:2], tiling.padded_atoms), tiling.dtype)
        table[..., : tiling.n_atoms] = rows
        table[..., tiling.n_atoms :] = math.inf
        floor = tiling.dtype.type(-math.inf if problem.nonnegative else 0)
        return cls(table, floor, problem.ridge_per_atom.numpy(), bool(problem.l2))


class ScanWorkspace(NamedTuple):
    """One thread's arrays for the scan of a tile."""

    moved: np.ndarray
    """A window of Σ_c Δq²."""
    places: np.ndarray
    """The due ones."""
    starts: np.ndarray
    pairs: np.ndarray
    """The rounded window."""
    products: np.ndarray
    """`(SCAN_BATCH, atoms)`: the screen's integer Dᵀq."""
    marks: np.ndarray
    """The set of one place's atoms that are near their λ."""

    @classmethod
    def of(cls, tiling: Tiling, screen: Screen) -> "ScanWorkspace":
        return cls(
            moved=aligned_zeros((tiling.places + 4 * tiling.lanes,), tiling.dtype),
            places=np.zeros(tiling.places, np.int64),
            starts=np.zeros(SCAN_BATCH, np.int64),
            pairs=aligned_zeros((tiling.window_size,), np.int32),
            products=aligned_zeros((SCAN_BATCH, screen.panels[:, 0].size), np.int32),
            marks=new_atom_sets(tiling),
        )


def new_atom_sets(tiling: Tiling, *count: int) -> np.ndarray:
    return np.zeros((*count, -(-tiling.padded_atoms // WORD)), np.int64)


def new_slack(tiling: Tiling, batch: int, value: float) -> np.ndarray:
    """`(B·tiles, places)`. A place where no code may stand is never due."""
    return np.tile(np.where(tiling.tiles.positions < 0, math.inf, value).astype(tiling.dtype), (batch, 1))


def as_rows(counts: np.ndarray, least: int, *columns: np.ndarray) -> list[Tensor]:
    """Cut each column of listed values into a row for each sample, padded with zeros to at least `least`."""
    width = max(least, counts.max())
    spots = ranges(width * np.arange(len(counts)), counts)
    tables = [np.zeros(len(counts) * width, column.dtype) for column in columns]
    for table, column in zip(tables, columns, strict=True):
        table[spots] = column
    return [torch.from_numpy(table).view(-1, width) for table in tables]


@inlined
def lmbda_row(terms: CodeTerms, tiles: Tiles, task: int, place: int) -> int:
    """Where the λ of a place's atoms begin in the flat table."""
    samples, positions, atoms = terms.lmbda.shape
    n_tiles, places = tiles.positions.shape
    position = at(tiles.positions, task % n_tiles * places + place) if positions > 1 else 0
    return ((task // n_tiles * positions if samples > 1 else 0) + position) * atoms


@helper
def spend_slack(
    slack: np.ndarray, task: int, shape: np.ndarray, moved: np.ndarray, filter_norm: float
) -> None:
    """Lower a tile's slack by what a step may have used up. `moved` is summed over the kernel in place."""
    width = lanes(moved)
    places = slack.shape[1]
    stride = 1
    reach = places
    for axis in range(2, -1, -1):
        taps = shape[6 + axis]
        reach -= (taps - 1) * stride
        if taps > 1:
            for p in range(0, reach, width):
                energy = load(moved, p)
                for k in range(1, taps):
                    energy += load(moved, p + k * stride)
                store(moved, p, energy)
        stride *= shape[3 + axis]
    for p in range(0, reach, width):
        here = task * places + p
        store(slack, here, load(slack, here) - square_root(load(moved, p)) * filter_norm)


@helper
def due_places(slack: np.ndarray, task: int, places: np.ndarray) -> int:
    """List a tile's places that have no slack left, and return their number."""
    n_places = slack.shape[1]
    count = 0
    for p in range(0, n_places, lanes(slack)):
        bits = less_bits(load(slack, task * n_places + p), 0)
        while bits:
            store(places, count, p + lowest_bit(bits))
            count += 1
            bits &= bits - 1
    return count


@inlined
def screen_places(scan: ScanWorkspace, screen: Screen, first: int, count: int, channels: int) -> None:
    """Fill `products` for so many of the due places, from the first on."""
    for i in range(count):
        store(scan.starts, i, at(scan.places, first + i) * channels)
    correlate(scan.pairs, scan.starts, count, screen.taps, screen.panels, scan.products)


@inlined
def mark_near(
    scan: ScanWorkspace,
    i: int,
    terms: CodeTerms,
    row: int,
    unit: float,
    error: float,
    near: float,
    due: float,
) -> float:
    """Mark the atoms of the i-th screened place whose correlations may exceed `near` times their λ.

    Returns the place's slack: how far the other atoms are at least from `due` times their λ.
    """
    lmbda = terms.lmbda
    n_atoms = lmbda.shape[2]
    infinite = splat(lmbda, math.inf)
    slack = infinite
    for word in range(len(scan.marks)):
        bits = 0
        for m in range(WORD * word, min(WORD * word + WORD, n_atoms), lanes(lmbda)):
            value = load_as(scan.products, i * scan.products.shape[1] + m, lmbda) * unit
            correlation = maximum(value, terms.floor - value) + error
            bound = load(lmbda, row + m)
            bits |= less_bits(near * bound, correlation) << (m - WORD * word)
            ignored = zero_unless_less(near * bound, correlation, infinite)
            slack = minimum(slack, due * bound - correlation + ignored)
        store(scan.marks, word, bits)
    return smallest(slack)
