"""D·x for a convolution's listed codes.

The padded signal is cut along its last axis into short runs. A filter covers a few runs, and the piece of it
that lies on one is a row of a table, which has each filter at each shift within a run. So the list is a
sparse matrix A with a row for each run and a column for each piece, and the runs of D·x are A(x)·table.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...model.coding_problem import CodingProblem
from .compressed_rows import CompressedRows

# Longer runs make fewer entries, but a larger table. So many places, and values, are the most.
RUN_PLACES = 16
RUN_VALUES = 32


def run_and_cuts(problem: CodingProblem) -> tuple[int, int]:
    """The places in a run, and how many runs a filter may cover along the last axis."""
    reach = problem.placing.reach[-1]
    run = max(1, min(RUN_PLACES, RUN_VALUES // problem.dictionary.shape[1], reach))
    return run, math.ceil((reach - 1) / run) + 1


class Runs:
    """It holds indices alone, so it serves every precision. The atom after the last one is zero."""

    def __init__(self, problem: CodingProblem, atoms: Tensor, places: Tensor, planes: Tensor) -> None:
        """Each code's plane counts the samples before it, and the groups of channels."""
        self.geometry = problem.placing
        self.shape = problem.signal.shape
        device = atoms.device
        self.run, self.cuts = run_and_cuts(problem)
        geometry = self.geometry

        numbers = torch.arange(1, problem.signal[0].numel() + 1, device=device)
        padded = geometry.padded(numbers.view(1, *self.shape[1:]))[0]
        padded = F.pad(padded, (0, self.run + -padded.shape[-1] % self.run))
        self.targets = padded.unflatten(0, (geometry.groups, -1)).movedim(1, -1).flatten()
        """The value of the signal, counted from one, to which each of the runs' belongs. Zero is none."""

        strides = [math.prod(padded.shape[axis + 1 :]) for axis in range(1, padded.ndim)]
        steps = [stride * step for stride, step in zip(strides, geometry.stride, strict=True)]
        gaps = [stride * gap // self.run for stride, gap in zip(strides, geometry.dilation, strict=True)]
        starts = (_offsets(problem.grid, steps, device)[places] + padded[0].numel() * planes).flatten()
        covered = _offsets((*geometry.kernel[:-1], self.cuts), [*gaps[:-1], 1], device)
        self.n_pieces = len(covered)
        n_runs = len(atoms) * geometry.groups * padded[0].numel() // self.run
        n_columns = self.n_pieces * self.run * (len(problem.dictionary) + 1)
        is_small = max(n_runs, n_columns, self.n_pieces * len(starts)) < 1 << 31
        dtype = torch.int32 if is_small else torch.int64

        # The entries come piece by piece, so each piece's are in order already.
        unsorted = covered.to(dtype)[:, None] + (starts // self.run).to(dtype)
        runs, order = unsorted.flatten().sort(stable=True)
        first = (self.n_pieces * (self.run * atoms.flatten() + starts % self.run)).to(dtype)
        pieces = torch.arange(self.n_pieces, dtype=dtype, device=device)[:, None] + first
        every_run = torch.arange(n_runs + 1, dtype=dtype, device=device)
        bounds = torch.searchsorted(runs, every_run, out_int32=is_small)
        self.matrix = CompressedRows(bounds, pieces.flatten().index_select(0, order))
        self.owners = torch.arange(len(starts), dtype=dtype, device=device).repeat(self.n_pieces)
        self.owners = self.owners.index_select(0, order)

    def table(self, filters: Tensor) -> Tensor:
        """Its rows go by filter, then by shift, then by piece."""
        spread = filters.new_zeros(len(filters) + 1, *filters.shape[1:-1], self.run * (self.cuts + 1) - 1)
        taps = slice(self.run - 1, self.run - 1 + self.geometry.reach[-1], self.geometry.dilation[-1])
        spread[:-1, ..., taps] = filters
        shifted = spread.unfold(-1, self.run * self.cuts, 1).flip(-2)
        return shifted.movedim(1, -1).movedim(-3, 1).reshape(-1, self.run * filters.shape[1]).contiguous()

    def synthesize(self, table: Tensor, codes: Tensor) -> Tensor:
        runs = self.matrix.times(codes.flatten().index_select(0, self.owners), table).view(len(codes), -1)
        flat = codes.new_zeros(len(codes), 1 + math.prod(self.shape[1:]))
        return flat.scatter_add_(1, self.targets.expand_as(runs), runs)[:, 1:].view(self.shape)


def _offsets(sizes: tuple[int, ...], steps: list[int], device: torch.device) -> Tensor:
    total = torch.zeros((), dtype=torch.long, device=device)
    for size, step in zip(sizes, steps, strict=True):
        total = total[..., None] + step * torch.arange(size, device=device)
    return total.flatten()
