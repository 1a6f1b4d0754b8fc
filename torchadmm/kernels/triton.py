"""Declaring and launching Triton kernels.

A kernel's annotations fix the types of its arguments, and only a `tl.constexpr` is specialised on. So a GPU
runs the variants that `tests/fused/` compiles, but for the filters' shape. Tensors must be contiguous.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import torch
import triton
import triton.language as tl

from ..core.devices import is_out_of_memory
from .failure import LaunchError

if TYPE_CHECKING:
    Floats: TypeAlias = Any
    Ints: TypeAlias = Any
else:
    Floats = tl.pointer_type(tl.float32)
    Ints = tl.pointer_type(tl.int64)

# The interpreter pays for each operation, so its tiles may be this many times as long.
INTERPRETER_STRETCH = 64


class Kernel:
    """A Triton kernel. Its programs lie on one axis, as CUDA limits the others. Each takes `BLOCK` items."""

    def __init__(self, function: Callable[..., None], block: int, warps: int) -> None:
        parameters = inspect.signature(function).parameters.values()
        values = [parameter.name for parameter in parameters if parameter.annotation is not tl.constexpr]
        self.function = triton.jit(function, do_not_specialize=values)
        self.name = function.__name__
        self.block = block
        self.options = {"num_warps": warps, "num_stages": 1}
        self.is_interpreted = not isinstance(self.function, triton.JITFunction)

    def fitted(self, tile: int, items: int) -> int:
        """The length of a tile along an axis of so many items."""
        if not self.is_interpreted:
            return tile
        return min(max(triton.next_power_of_2(items), tile), INTERPRETER_STRETCH * tile)

    def blocks(self, items: int) -> int:
        return -(-items // self.fitted(self.block, items))

    def launch(self, items: int, copies: int, *arguments: Any, **constants: int) -> None:
        """Launch `copies` times the programs that cover these items, on the first argument's device."""
        # Triton launches on the current device, and NumPy would warn of the infinities that kernels use.
        context = np.errstate(all="ignore") if self.is_interpreted else torch.cuda.device(arguments[0].device)
        try:
            with context:
                run = self.function[(copies * self.blocks(items),)]
                run(*arguments, BLOCK=self.fitted(self.block, items), **constants, **self.options)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise LaunchError(arguments[0].device, self.name, error) from error


def kernel(block: int, warps: int = 4) -> Callable[[Callable[..., None]], Kernel]:
    """Declare a kernel whose programs each take `block` items."""
    return lambda function: Kernel(function, block, warps)


@triton.jit
def row_and_items(items: tl.tensor, BLOCK: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """This program's copy, in 64 bits so that offsets from it cannot overflow, and its items in that copy."""
    blocks = tl.cdiv(items, BLOCK)
    return (tl.program_id(0) // blocks).to(tl.int64), tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)


def window_sizes(grid: Sequence[int], kernel: Sequence[int]) -> tuple[int, ...]:
    """The last six arguments of `window_offsets`."""
    ones = (1,) * (3 - len(grid))
    return (*ones, *grid, *ones, *kernel)


@triton.jit
def window_offsets(
    place: tl.tensor,
    tap: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    filter_depth: tl.tensor,
    filter_height: tl.tensor,
    filter_width: tl.tensor,
) -> tl.tensor:
    """Where in a periodic signal a filter's tap lies, when the filter starts at a place."""
    x = place % width + tap % filter_width
    y = place // width % height + tap // filter_width % filter_height
    z = place // (width * height) + tap // (filter_width * filter_height) % filter_depth
    channel = tap // (filter_width * filter_height * filter_depth)
    x = tl.where(x < width, x, x - width)
    y = tl.where(y < height, y, y - height)
    z = tl.where(z < depth, z, z - depth)
    return ((channel * depth + z) * height + y) * width + x
