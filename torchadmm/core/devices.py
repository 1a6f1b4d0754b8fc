"""What devices and kinds of tensor can do."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_on_host(tensor: Tensor) -> bool:
    """Whether the values can be read at once. Fake tensors name the CPU but hold none."""
    return tensor.is_cpu and holds_values(tensor)


def holds_values(tensor: Tensor) -> bool:
    return type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__


def is_traced() -> bool:
    """Whether a graph is being recorded, by `torch.compile`, `torch.export` or `torch.jit.trace`."""
    return torch.compiler.is_compiling() or torch._C._is_tracing()


def is_transformed(kind: str | None = None) -> bool:
    """Whether this runs under a transform of `torch.func`, or under one of a kind, such as "Vmap"."""
    stack = torch._C._functorch.get_interpreter_stack()
    return bool(stack) and any(kind in (None, level.key().name) for level in stack)


def may_read(tensor: Tensor) -> bool:
    """Whether Python may branch on the values: they are on the host, and no graph or transform follows."""
    return not is_traced() and not is_transformed() and is_on_host(tensor)


def is_differentiated(tensor: Tensor) -> bool:
    """Whether a derivative passes through this tensor, in reverse mode or in forward mode."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or _has_tangent(tensor)


def is_plain(tensor: Tensor) -> bool:
    """Whether `plain` would leave this tensor as it is."""
    return type(tensor) is Tensor and not tensor.requires_grad and not _has_tangent(tensor)


def _has_tangent(tensor: Tensor) -> bool:
    return forward_ad._current_level >= 0 and forward_ad.unpack_dual(tensor).tangent is not None


def has_values(tensor: Tensor) -> bool:
    """Whether the tensor has any values to read, on whatever device."""
    return holds_values(tensor) and not tensor.is_meta and tensor.numel() > 0


def plain(tensor: Tensor) -> Tensor:
    """The tensor outside autograd's graph, and without the class of an ordinary subclass."""
    tensor = tensor.detach()
    return tensor.as_subclass(Tensor) if type(tensor) is not Tensor and holds_values(tensor) else tensor


def has_float64(device: torch.device) -> bool:
    if device.type == "xpu":
        return bool(torch.xpu.get_device_properties(device).has_fp64)
    return device.type != "mps"


def has_embedding_bag(device: torch.device) -> bool:
    """Whether the device has `embedding_bag`, which MPS lacks in torch 2.8."""
    return device.type != "mps"


def precise_dtype(tensor: Tensor) -> torch.dtype:
    return torch.float64 if has_float64(tensor.device) else torch.float32


def for_linear_algebra(tensor: Tensor) -> Tensor:
    """The tensor in float64, and on the CPU if its device lacks that, as Apple's GPUs do."""
    return (tensor if has_float64(tensor.device) else tensor.cpu()).to(torch.float64)


def cholesky_solve(right: Tensor, factor: Tensor) -> Tensor:
    """Solve with a Cholesky factor. Older versions of torch's own make the host wait for a GPU."""
    if factor.is_cpu:
        return torch.cholesky_solve(right, factor)
    halfway = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, halfway, upper=True)


def moved_like(values: Tensor, like: Tensor) -> Tensor:
    """Convert values to another tensor's precision, and then to its device, which may lack theirs."""
    return values.to(like.dtype.to_complex() if values.is_complex() else like.dtype).to(like.device)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error is a lack of memory. Only CUDA's allocator has a class for that."""
    signs = ("allocate memory", "not enough memory", "out of memory", "bad_alloc")
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)
    )


def is_capturing(tensor: Tensor) -> bool:
    """Whether a CUDA graph is being captured, in which nothing may wait for the device."""
    if tensor.is_cpu:
        return False
    with suppress(RuntimeError, AssertionError):  # Without a driver, or a build for one.
        return torch.cuda.is_current_stream_capturing()
    return False


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Make the CPU the default device, for code that names every other device itself."""
    changed = not is_traced() and torch._C._len_torch_function_stack() > 0
    with torch.device("cpu") if changed and torch.get_default_device().type != "cpu" else nullcontext():
        yield
