"""Codes as indices and values, for more signals or atoms than dense codes have room for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm.auto import tqdm

from ..model.operators import weighted_rows
from ..model.outcome import Stage, Status
from ..model.result import Result
from ..model.slices import sample_blocks
from ..solve.table import SMALL_DICTIONARY

# A bar that nobody asked for appears once the work has taken so many seconds.
BAR_DELAY = 2.0


@dataclass(frozen=True, eq=False)
class SparseCodes:
    """What `BPDN.sparse_codes` returns, and `BPDN.reconstruct` takes.

    Attributes:
        indices: `(..., k)`: each sample's atoms, that with the largest code first. k is the widest support.
        values: Their codes. Shorter rows end in zeros, and those of a non-finite sample are NaN.
        status: `Status` values, one per sample.
        n_atoms: The width of the dense codes.
    """

    indices: Tensor
    values: Tensor
    status: Tensor
    n_atoms: int

    def to_dense(self) -> Tensor:
        """`(..., n_atoms)`, as `solve` gives them."""
        codes = self.values.new_zeros(*self.values.shape[:-1], self.n_atoms)
        codes = codes.scatter_add(-1, self.indices, self.values)
        return codes.masked_fill_((self.status == Status.NON_FINITE)[..., None], torch.nan)


def blocks_of(atoms: Tensor, batch: torch.Size) -> list[Tensor]:
    """Cut the flattened batch into blocks, and return the samples of each.

    Samples that share a large dictionary stay together. Small dictionaries are copied for each sample.
    """
    leading = atoms.shape[:-2]
    size = atoms.shape[-2:]
    total = batch.numel()
    samples = torch.arange(total, device=atoms.device)
    if atoms.ndim > 2 and (
        total <= leading.numel() or total // leading.numel() * size.numel() <= SMALL_DICTIONARY
    ):
        return [samples[rows] for rows in sample_blocks(total, size.numel())]
    if atoms.ndim > 2:
        samples = _owners(atoms, batch, samples).argsort(stable=True)
    groups = samples.view(leading.numel(), total // leading.numel())
    return [group[rows] for group in groups for rows in sample_blocks(len(group), max(size))]


def _owners(atoms: Tensor, batch: torch.Size, samples: Tensor) -> Tensor:
    leading = atoms.shape[:-2]
    return rows_at(torch.arange(leading.numel(), device=atoms.device).view(*leading, 1), batch, samples)[:, 0]


def dictionaries_at(atoms: Tensor, batch: torch.Size, samples: Tensor) -> Tensor:
    """These samples' dictionaries, or a single one if they share it."""
    if atoms.ndim == 2:
        return atoms
    owners = _owners(atoms, batch, samples)
    if len(owners) and (owners == owners[0]).all():
        return atoms[tuple(map(int, torch.unravel_index(owners[0], atoms.shape[:-2])))]
    return atoms[torch.unravel_index(owners, atoms.shape[:-2])]


def rows_at(values: Any, batch: torch.Size, samples: Tensor) -> Any:
    """These samples' rows of a tensor that broadcasts against the batch. Anything else stays as it is."""
    if not isinstance(values, Tensor) or not values.ndim:
        return values
    if not batch:
        return values[None]
    return (
        values.expand(*batch, -1)[torch.unravel_index(samples, batch)]
        if len(samples)
        else values.new_empty(0, values.shape[-1])
    )


def gather_blocks(
    solve: Callable[[Tensor], tuple[Tensor, Result]], blocks: list[Tensor], progress: bool | None
) -> tuple[Tensor, Tensor, Result]:
    """All samples' indices and values, and how their solves ended. `solve` gives a block's dense codes."""
    total = sum(map(len, blocks))
    delay = 0 if progress else BAR_DELAY
    # Results that were kept block by block would lie between the freed blocks, and keep those from reuse.
    columns: list[Tensor] = []
    route: tuple[Stage, ...] = ()
    with tqdm(total=total, desc="coding", unit="signal", disable=progress is False, delay=delay) as bar:
        for samples in blocks:
            codes, result = solve(samples)
            found = _largest(codes, result.status == Status.NON_FINITE)
            parts = [*found, *result._columns(), result.exact]
            columns = columns or [part.new_zeros(total, *part.shape[1:]) for part in parts]
            for place, part in enumerate(parts):
                columns[place] = _with_rows(columns[place], samples, part)
            route = result.route if not route or not result.converged.all() else route
            bar.update(len(codes))
            del codes, result, found, parts, part
    indices, values, *outcome, exact = columns
    return indices, values, Result.of(outcome, values, exact, _no_state, route)


def _with_rows(column: Tensor, samples: Tensor, part: Tensor) -> Tensor:
    """Write a block's rows into a column: in place, unless they are wider than all before them."""
    if part.ndim == 1:
        return column.index_copy_(0, samples, part)
    if part.shape[1] > column.shape[1]:
        column = F.pad(column, (0, part.shape[1] - column.shape[1]))
    column[samples, : part.shape[1]] = part
    return column


def _no_state() -> NoReturn:
    raise RuntimeError("sparse_codes keeps no state")


def _largest(codes: Tensor, broken: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's non-zero codes as indices and values, the largest first."""
    sizes = codes.abs().masked_fill_(broken[:, None], 0.0)
    width = int(sizes.sign().sum(1, dtype=torch.float32).amax()) if len(codes) else 0
    indices = sizes.topk(max(1, width)).indices
    values = codes.gather(1, indices)
    return indices.masked_fill_(values == 0, 0), values


def rebuilt(codes: SparseCodes, atoms: Tensor) -> Tensor:
    """The signals that the codes describe, with gradients for the atoms and the values."""
    leading = atoms.shape[:-2]
    offsets = codes.n_atoms * torch.arange(leading.numel(), device=atoms.device).view(*leading, 1)
    indices, values = torch.broadcast_tensors(codes.indices + offsets, codes.values)
    rows = (part.reshape(-1, part.shape[-1]) for part in (indices, values))
    return weighted_rows(atoms.flatten(0, -2), *rows).view(*indices.shape[:-1], atoms.shape[-1])
