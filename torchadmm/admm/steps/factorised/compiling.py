"""The iteration as one graph under `torch.compile`, where that finds a compiler."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from ....core.devices import is_out_of_memory
from ....kernels.failure import first_line
from .blocks import iterate_blocks


class CompiledIteration:
    """`iterate_blocks` as a graph. If compiling fails, it warns and runs the plain function from then on."""

    def __init__(self, backend: Any = "inductor") -> None:
        self.function: Callable[..., Any] = torch.compile(iterate_blocks, backend=backend)

    def __call__(self, *arguments: Any) -> Any:
        try:
            with warnings.catch_warnings():  # The spectra's products stay as they are, which is no fault.
                warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
                return self.function(*arguments)
        except Exception as error:
            if self.function is iterate_blocks or is_out_of_memory(error):
                raise
            warnings.warn(
                f"compile=True has no effect, as torch.compile failed: {first_line(error)}", stacklevel=2
            )
            self.function = iterate_blocks
            return iterate_blocks(*arguments)


compiled_iteration = cache(CompiledIteration)
