"""The lasso's system on a support, with DᵀW·D in two launches that cost as much as the listed codes do."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...core.budget import ACCELERATOR_CALL, PASS
from ...kernels.triton import Floats, Ints, kernel, row_and_items, window_offsets, window_sizes
from ...model.costs import iteration_work
from ...model.operators import ConvOperator
from ..support_system import SupportEquations, TorchSupportSystem
from .krylov import FusedSearch

TAPS = tl.constexpr(32)
# An atomic addition and a scattered read, for each value of a listed filter. It is modelled, not measured.
PER_LISTED_VALUE = 2 * PASS


@triton.jit
def _listed(
    keys: tl.tensor, listed: tl.tensor, atoms: tl.tensor, places: tl.tensor, BLOCK: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """This program's sample, its entries' offsets, which are more than padding, their atoms and places."""
    sample, entry = row_and_items(listed, BLOCK)
    key = tl.load(keys + sample * listed + entry, entry < listed, 0).to(tl.int32)
    return sample, entry, (entry < listed) & (key < atoms * places), key % atoms, key // atoms


@kernel(block=32)
def synthesize_listed(
    rows: Floats,
    fit: Floats,
    next_fit: Floats,
    keys: Ints,
    listed: tl.int32,
    filters: Floats,
    atoms: tl.int32,
    channels: tl.int32,
    depth: tl.int32,
    height: tl.int32,
    width: tl.int32,
    filter_depth: tl.int32,
    filter_height: tl.int32,
    filter_width: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Adds D·rows to `fit`, and clears `next_fit` for the next product."""
    places = depth * height * width
    taps = channels * filter_depth * filter_height * filter_width
    sample, entry, present, atom, place = _listed(keys, listed, atoms, places, BLOCK)
    value = tl.load(rows + sample * listed + entry, present, 0.0)[:, None]
    for first in range(0, taps, TAPS):
        tap = first + tl.arange(0, TAPS)[None, :]
        there = (value != 0) & (tap < taps)
        under = window_offsets(
            place[:, None], tap, depth, height, width, filter_depth, filter_height, filter_width
        )
        added = value * tl.load(filters + atom[:, None] * taps + tap, there, 0.0)
        tl.atomic_add(fit + sample * channels * places + under, added, there, sem="relaxed")
    blocks = tl.cdiv(listed, BLOCK)
    for first in range(tl.program_id(0) % blocks * BLOCK * TAPS, channels * places, blocks * BLOCK * TAPS):
        index = first + tl.arange(0, BLOCK * TAPS)
        tl.store(next_fit + sample * channels * places + index, 0.0, index < channels * places)


@kernel(block=32)
def analyze_listed(
    rows: Floats,
    fit: Floats,
    product: Floats,
    curvature: Floats,
    has_curvature: tl.int32,
    ridge: Floats,
    free: Floats,
    keys: Ints,
    listed: tl.int32,
    filters: Floats,
    atoms: tl.int32,
    channels: tl.int32,
    depth: tl.int32,
    height: tl.int32,
    width: tl.int32,
    filter_depth: tl.int32,
    filter_height: tl.int32,
    filter_width: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """`product` = free·(DᵀW·fit + ridge·rows)"""
    places = depth * height * width
    taps = channels * filter_depth * filter_height * filter_width
    sample, entry, present, atom, place = _listed(keys, listed, atoms, places, BLOCK)
    sums = tl.zeros((BLOCK, TAPS), tl.float32)
    for first in range(0, taps, TAPS):
        tap = first + tl.arange(0, TAPS)[None, :]
        there = present[:, None] & (tap < taps)
        under = sample * channels * places + window_offsets(
            place[:, None], tap, depth, height, width, filter_depth, filter_height, filter_width
        )
        windows = tl.load(fit + under, there, 0.0)
        windows *= tl.load(curvature + under, there & (has_curvature != 0), 1.0)
        sums += windows * tl.load(filters + atom[:, None] * taps + tap, there, 0.0)
    at = sample * listed + entry
    total = tl.sum(sums, 1) + tl.load(ridge + at, present, 0.0) * tl.load(rows + at, present, 0.0)
    tl.store(product + at, total * tl.load(free + at, present, 0.0), entry < listed)


class _FusedEquations(SupportEquations):
    """The periodic lasso's equations, with their product in two launches."""

    def __init__(self, system: TorchSupportSystem, curvature: Tensor | None) -> None:
        super().__init__(system, curvature)
        problem = self.problem
        keys = system.listed.keys
        filters = problem.dictionary
        self.fit, self.next_fit = problem.signal.new_zeros(2, *problem.signal.shape)
        weights = self.fit if curvature is None else curvature.contiguous()
        self.weights = (
            weights,
            int(curvature is not None),
            system.ridge.contiguous(),
            system.free.contiguous(),
        )
        sizes = *filters.shape[:2], *window_sizes(problem.grid, filters.shape[2:])
        self.list = keys.contiguous(), keys.shape[1], filters.contiguous(), *sizes

    def apply(self, vector: Tensor) -> Tensor:
        samples, listed = vector.shape
        product = torch.empty_like(vector)
        synthesize_listed.launch(listed, samples, vector, self.fit, self.next_fit, *self.list)
        analyze_listed.launch(listed, samples, vector, self.fit, product, *self.weights, *self.list)
        self.fit, self.next_fit = self.next_fit, self.fit
        return product


class FusedSupportSystem(TorchSupportSystem):
    """The lasso's system on Triton's kernels."""

    search = FusedSearch

    def equations(self, curvature: Tensor | None) -> SupportEquations:
        """The fused equations. Wide layers, long lists and deterministic mode keep torch's products."""
        problem = self.problem
        if not isinstance(problem.operator, ConvOperator) or torch.are_deterministic_algorithms_enabled():
            return super().equations(curvature)
        on_list = PER_LISTED_VALUE * self.listed.keys.numel() * problem.atom_size
        if on_list > 10 * ACCELERATOR_CALL + problem.n_samples * iteration_work(problem):
            return super().equations(curvature)
        return _FusedEquations(self, curvature)
