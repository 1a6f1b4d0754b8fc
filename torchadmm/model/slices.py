"""Cutting a batch into parts: to stay in a CPU's cache, or within a bound on memory."""

from functools import cache

import torch

from .problem_data import ProblemData

# On a CPU, temporaries of this many values stay in cache and are recycled without page faults.
CPU_BLOCK_SIZE = 1 << 19
BOUNDED_SIZE = 1 << 22


@cache
def keep_freed_blocks() -> None:
    """Stop glibc from returning each iteration's temporaries to the system.

    It does so past twice the largest block that it has yet seen freed. So free an untouched block of just
    under its limit, 32 MiB, which costs nothing.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def slices(count: int, step: int) -> list[slice]:
    """Cut `range(count)` into parts of `step` items, or of one if that is more."""
    step = max(1, step)
    return [slice(start, start + step) for start in range(0, count, step)]


def sample_slices(problem: ProblemData, size: int = 0) -> list[slice]:
    """Cut the batch into parts for a CPU's cache. A sample has `size` values, or else its codes."""
    step = (
        CPU_BLOCK_SIZE // (size or problem.codes_per_sample) if problem.signal.is_cpu else problem.n_samples
    )
    return slices(problem.n_samples, step)


def sample_blocks(batch: int, values: int) -> list[slice]:
    """Cut a batch into blocks of bounded memory, on any device. A sample has so many `values`."""
    return slices(max(1, batch), BOUNDED_SIZE // values)
