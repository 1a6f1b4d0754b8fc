"""What devices and kinds of tensor can do."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import reduce
from typing import Any

import torch
from torch import Tensor

# Where float32 products may be rounded to TF32 or bfloat16, in `torch.backends` since torch 2.9.
PRECISION_SETTINGS = ("cuda.matmul", "cudnn.conv", "mkldnn.matmul", "mkldnn.conv")


def is_on_host(tensor: Tensor) -> bool:
    """Whether the values can be read at once. Fake tensors name the CPU but hold none."""
    return tensor.device.type == "cpu" and holds_values(tensor)


def holds_values(tensor: Tensor) -> bool:
    return type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__


def is_traced() -> bool:
    """Whether a graph is being recorded, by `torch.compile`, `torch.export` or `torch.jit.trace`."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_transformed(kind: str | None = None) -> bool:
    """Whether this runs under a transform of `torch.func`, or under one of a kind, such as "Vmap"."""
    stack = torch._C._functorch.get_interpreter_stack() or ()
    return any(kind in (None, level.key().name) for level in stack)


@contextmanager
def outside_saved_tensor_hooks() -> Iterator[None]:
    """`torch.func` refuses to run under the hooks of activation checkpointing and of `save_on_cpu`."""
    autograd = torch._C._autograd
    with ExitStack() as undo:
        while not is_traced() and (hooks := autograd._top_saved_tensors_default_hooks(True)):
            autograd._pop_saved_tensors_default_hooks()
            undo.callback(autograd._push_saved_tensors_default_hooks, *hooks)
        yield


def has_values(tensor: Tensor) -> bool:
    """Whether there are any to read, on whatever device."""
    return holds_values(tensor) and not tensor.is_meta and tensor.numel() > 0


def plain(tensor: Tensor) -> Tensor:
    """Outside autograd's graph, and without the class of an ordinary subclass."""
    tensor = tensor.detach()
    return tensor.as_subclass(Tensor) if type(tensor) is not Tensor and holds_values(tensor) else tensor


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def precise_dtype(tensor: Tensor) -> torch.dtype:
    return torch.float64 if has_float64(tensor.device) else torch.float32


def for_linear_algebra(tensor: Tensor) -> Tensor:
    """In float64, and on the CPU if the device lacks that. Apple's GPUs lack most factorisations too."""
    return (tensor if has_float64(tensor.device) else tensor.cpu()).to(torch.float64)


def moved_like(values: Tensor, like: Tensor) -> Tensor:
    """The precision first, as the device may not have the old one."""
    return values.to(like.dtype.to_complex() if values.is_complex() else like.dtype).to(like.device)


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's allocator has an error class. Those of the CPU, MKL and MPS raise `RuntimeError`."""
    signs = ("allocate memory", "not enough memory", "out of memory", "bad_alloc")
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)
    )


class _ExactProducts:
    """The settings belong to the process, so the first solve changes them and the last restores them."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users == 1:
                self._switch_off_rounding()

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()

    def _switch_off_rounding(self) -> None:
        groups: list[Any] = []
        with suppress(AttributeError):
            groups = [reduce(getattr, name.split("."), torch.backends) for name in PRECISION_SETTINGS]
        rounding = [group for group in groups if group.fp32_precision not in ("none", "ieee")]
        for group in groups if rounding else ():
            self.undo.callback(setattr, group, "fp32_precision", group.fp32_precision)
        # The older setting must agree with the newer ones. It cannot be read once a user has set those.
        with suppress(RuntimeError):
            if (matmul := torch.get_float32_matmul_precision()) != "highest":
                self.undo.callback(torch.set_float32_matmul_precision, matmul)
                torch.set_float32_matmul_precision("highest")
        for group in rounding:
            group.fp32_precision = "ieee"
        if not groups:
            self.undo.callback(setattr, torch.backends.cudnn, "allow_tf32", torch.backends.cudnn.allow_tf32)
            torch.backends.cudnn.allow_tf32 = False


_exact_products = _ExactProducts()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32, whose errors near 1e-3 would keep a solve from its tolerance."""
    kind = device.type if torch.amp.is_autocast_available(device.type) else "cpu"
    with (
        torch.autocast(kind, enabled=False),
        nullcontext() if torch.compiler.is_compiling() else _exact_products,
    ):
        yield
