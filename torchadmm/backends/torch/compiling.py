"""The iteration as one graph under `torch.compile`, where that finds a compiler."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .blocks import iterate


class CompiledIterate:
    """Called like `blocks.iterate`."""

    def __init__(self, backend: Any = "inductor") -> None:
        self.function: Callable[..., Tensor] = torch.compile(iterate, backend=backend)

    def __call__(self, *arguments: Any) -> Tensor:
        from torch._dynamo.exc import BackendCompilerFailed
        from torch._inductor.exc import GPUTooOldForTriton, TritonMissing

        try:
            with warnings.catch_warnings():  # The spectra's products stay as they are, which is no fault.
                warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
                return self.function(*arguments)
        except (BackendCompilerFailed, TritonMissing, GPUTooOldForTriton) as error:
            # The graph is compiled whole before any of it runs.
            cause = str(error).strip().splitlines()[0]
            warnings.warn(f"compile=True has no effect, as torch.compile failed: {cause}", stacklevel=2)
            self.function = iterate
            return iterate(*arguments)


compiled_iterate = cache(CompiledIterate)
