"""A pretend GPU with real values, for a machine with no GPU (tried with torch 2.14's CUDA build).

    with pretend() as gpu:
        ta.BPDN(8, 16).to(gpu.device)(torch.randn(4, 8).to(gpu.device)).sum().backward()
    print(gpu.summary())

Tensors report `pretend:0`. With `cuda=True` they report `cuda:0`, so CUDA's own autocast rules apply, but
there is no backward pass, as autograd asks the driver for streams. CPU kernels do the arithmetic.

It raises where CUDA would: on mixed devices, `.numpy()`, half FFTs and operations that are not deterministic.
It counts operations, waits on the host and transfers, by the line of torchadmm that caused them, and the
bytes that operations move, the peak memory, and the multiply-adds of matrix products. `mps=True`
also refuses float64, factorisations and what else MPS lacks. `tf32=True` rounds products when torch's flags
allow it.

Under `TRITON_INTERPRET=1` it runs the Triton kernels too, and counts their launches but not their bytes.

It does not show speed, streams, or the faults of cuSOLVER and cuDNN. Two functions of torchadmm are patched,
as they take any dispatch subclass for a tensor without values.
"""

import math
import os
import sys
import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import SkipTest
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from torchadmm.core import devices

aten = torch.ops.aten
WAITS = {"_local_scalar_dense", "nonzero", "equal", "_unique2", "masked_select", "_linalg_check_errors",
         "_linalg_eigh", "linalg_pinv", "is_nonzero", "item"}  # fmt: skip
FREE = {
    "empty",
    "empty_like",
    "new_empty",
    "empty_strided",
    "new_empty_strided",
    "_unsafe_view",
    "lift_fresh",
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FACTORISATIONS = ("eigh", "_qr", "cholesky", "pinv")
LOOKUPS = {"gather", "index", "index_select", "embedding", "take"}
PRODUCTS = {"mm", "bmm", "addmm"}
DOUBLE = (torch.float64, torch.complex128)


class OnGPU(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        self = torch.Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            host.stride(),
            host.storage_offset(),
            dtype=host.dtype,
            device=Pretend.current.device,
        )
        torch._C._set_conj(self, host.is_conj())
        torch._C._set_neg(self, host.is_neg())
        self.host = host
        Pretend.current.hold(host)
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return Pretend.current.run(op, args, kwargs or {})

    def as_subclass(self, cls):
        return self

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self):
        raise TypeError("can't convert cuda:0 device type tensor to numpy")

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        if getattr(self, "_is_param", False):
            copy._is_param = True
        return copy

    def __repr__(self):
        return f"OnGPU({self.host!r})"


def _site():
    frame = sys._getframe(2)
    while frame and "/torchadmm/" not in frame.f_code.co_filename:
        frame = frame.f_back
    return f"{frame.f_code.co_filename.split('/torchadmm/')[-1]}:{frame.f_lineno}" if frame else "outside"


def _bytes(tensor):
    """A broadcast value counts once."""
    return tensor.element_size() * math.prod(
        n for n, step in zip(tensor.shape, tensor.stride(), strict=True) if step
    )


def _rounded(x):
    return (
        ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)
        if x.dtype == torch.float32
        else x
    )


class Pretend(TorchDispatchMode):
    current = None

    def __init__(self, mps, tf32, cuda):
        super().__init__()
        self.device = torch.device("cuda" if cuda else "pretend", 0)
        self.mps, self.tf32, self.kinds = mps, tf32, {}
        self.storages, self.held = set(), 0
        self.reset()

    def reset(self):
        self.ops, self.waits, self.bytes, self.scalars = Counter(), Counter(), Counter(), Counter()
        self.double = self.moved = self.products = self.double_products = 0
        self.peak = self.held

    def hold(self, tensor):
        """Count its memory until it is freed."""
        storage = tensor.untyped_storage()
        if storage.data_ptr() not in self.storages:
            self.storages.add(storage.data_ptr())
            self.held += storage.nbytes()
            self.peak = max(self.peak, self.held)
            weakref.finalize(storage, self.release, storage.data_ptr(), storage.nbytes())

    def release(self, address, size):
        self.storages.discard(address)
        self.held -= size

    def count_work(self, name, inputs, outputs):
        """Every operand is read or written once, but a lookup touches no more than its result's size."""
        sizes = [_bytes(t) for t in (*inputs, *outputs)]
        if name in LOOKUPS:
            sizes[0] = min(sizes[0], sizes[-1])
        self.moved += sum(sizes)
        if name in PRODUCTS:
            count = outputs[0].numel() * inputs[-2].shape[-1]
            self.products += count
            self.double_products += count * (outputs[0].dtype in DOUBLE)

    def summary(self, top=3):
        return (f"ops {self.ops.total()} (float64 {self.double}), waits {self.waits.total()}, "
                f"bytes copied {dict(self.bytes)}, {self.waits.most_common(top)}")  # fmt: skip

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return self.run(op, args, kwargs or {})

    def run(self, op, args, kwargs):
        op = aten.zeros.default if op is aten._efficientzerotensor.default else op  # It has no storage.
        name, target = op._schema.name.split("::")[1], kwargs.get("device")
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        there = [t for t in tensors if isinstance(t, OnGPU)]
        to_gpu = bool(there) if target is None else torch.device(target).type == self.device.type
        if not there and not to_gpu:
            return op(*args, **kwargs)
        if op.namespace == "torchadmm":  # Its body must see the device too.
            with self:
                return torch._library.custom_ops.OPDEFS[op._schema.name]._init_fn(*args, **kwargs)
        if torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), "CompositeImplicitAutograd"):
            with self:  # As under inference_mode.
                return op._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        self.check(op, name, args, tensors, there, to_gpu)
        inner, options = tree_map_only(OnGPU, lambda t: t.host, (args, kwargs))
        if target is not None:
            options = options | {"device": torch.device("cpu")}
        if self.tf32 and name in ("convolution", "mm", "bmm"):
            flags = torch.backends.cudnn.conv if name == "convolution" else torch.backends.cuda.matmul
            if flags.fp32_precision == "tf32":
                inner = (_rounded(inner[0]), _rounded(inner[1]), *inner[2:])
        with _as_in_eager_mode():
            result = op(*inner, **options)
        outputs = [t for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
        if to_gpu and not (name == "copy_" and not isinstance(args[0], OnGPU)):
            double = any(t.dtype in DOUBLE for t in outputs)
            if self.mps and double:
                raise TypeError(f"MPS has no float64: {op}")
            if not op.is_view and name not in FREE and outputs:
                self.ops[name] += 1
                self.double += double
                self.count_work(name, [t.host if isinstance(t, OnGPU) else t for t in tensors], outputs)
                self.kinds.setdefault(str(op), {}).setdefault(tensors[0].dtype if tensors else None, _site())
        if not to_gpu or not outputs:
            return result
        own = {id(t.host): t for t in there} | {id(t): t for t in tensors if not isinstance(t, OnGPU)}
        if op._schema.is_mutable:
            for t in there:  # In-place views, and resized outputs.
                if (t.shape, t.stride()) != (t.host.shape, t.host.stride()):
                    t.data = OnGPU(t.host)
            return tree_map_only(torch.Tensor, lambda t: own[id(t)] if id(t) in own else OnGPU(t), result)
        with torch.inference_mode(args[0].is_inference()) if op.is_view else ExitStack():
            result = tree_map_only(torch.Tensor, OnGPU, result)
        return result

    def check(self, op, name, args, tensors, there, to_gpu):
        here = [t for t in tensors if not isinstance(t, OnGPU)]
        if name in ("_to_copy", "copy_"):
            source, up = (args[0], to_gpu) if name == "_to_copy" else (args[1], isinstance(args[0], OnGPU))
            if isinstance(source, OnGPU) != up:
                self.waits[_site()] += 1
                self.bytes["up" if up else "down"] += source.numel() * source.element_size()
        elif name in INDEXING:
            index = [t for t in args[1] if t is not None]
            if not isinstance(args[0], OnGPU) or any(t.ndim for t in args[2:3] if not isinstance(t, OnGPU)):
                raise RuntimeError(f"indices or values are on another device than the indexed tensor: {op}")
            fill = (
                name != "index"
                and len(index) == 1
                and args[2].numel() == 1
                and not isinstance(args[2], OnGPU)
            )
            self.waits[_site()] += sum(
                not isinstance(t, OnGPU) or (t.dtype == torch.bool and not fill) for t in index
            )
        elif here and there and name != "_has_compatible_shallow_copy_type":
            if any(t.ndim for t in here) or (op._schema.is_mutable and not isinstance(args[0], OnGPU)):
                raise RuntimeError(f"Expected all tensors to be on the same device, cuda:0 and cpu: {op}")
            self.scalars[f"{op} {_site()}"] += 1  # Only some kernels take a CPU scalar.
        if name in WAITS or op is aten.repeat_interleave.Tensor:
            self.waits[_site()] += 1
        if self.mps and any(part in name for part in FACTORISATIONS):
            raise NotImplementedError(f"{op} is not implemented for MPS")
        if self.mps and ("embedding_bag" in name or ("norm" in name and args[0].is_complex())):
            raise NotImplementedError(f"{op} is not implemented for MPS in torch 2.8")
        if name.startswith("_fft") and args[0].dtype in (torch.float16, torch.bfloat16):
            raise RuntimeError(
                f"cuFFT takes no bfloat16, and float16 only for powers of two: {list(args[0].shape)}"
            )
        if op in (aten.median.dim, aten.nanmedian.dim):
            torch._prims_common.alert_not_deterministic("median CUDA with indices output")


@contextmanager
def _as_in_eager_mode():
    """Below the dispatcher, kernels would ignore the conjugate and negative bits."""
    keys = torch._C.DispatchKey
    with (
        torch._C._SetExcludeDispatchKeyGuard(keys.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.Negative, False),
    ):
        yield


def _interpreted_on(gpu):
    """Triton's interpreter runs on the host's values. A launch counts like any other operation."""
    from triton.runtime.interpreter import GridExecutor

    interpret = GridExecutor.__call__

    def launch(executor, *args, **kwargs):
        tensors = [t for t in args if isinstance(t, torch.Tensor)]
        if any(isinstance(t, OnGPU) for t in tensors):
            if not all(isinstance(t, OnGPU) for t in tensors):
                raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
            gpu.ops[executor.fn.__name__] += 1
        with _disable_current_modes():
            interpret(executor, *tree_map_only(OnGPU, lambda t: t.host, args), **kwargs)

    return patch.object(GridExecutor, "__call__", launch)


def _holds_values(tensor):
    return (
        type(tensor).__name__ == "OnGPU" or type(tensor).__torch_dispatch__ is torch.Tensor.__torch_dispatch__
    )


@contextmanager
def pretend(mps=False, tf32=False, cuda=False):
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        raise SkipTest("the pretend GPU needs a newer torch")
    if cuda:
        torch._C._ensureCUDADeviceGuardSet()
    elif not hasattr(torch, "pretend"):
        torch.utils.backend_registration._setup_privateuseone_for_python_backend("pretend")
        torch.pretend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    Pretend.current = gpu = Pretend(mps, tf32, cuda)
    with ExitStack() as stack:

        def swap(function, code):
            stack.callback(setattr, function, "__code__", function.__code__)
            function.__code__ = code.__code__

        swap(devices.holds_values, _holds_values)
        if mps:
            swap(devices.has_float64, lambda device: device.type == "cpu")
            swap(devices.has_embedding_bag, lambda device: device.type == "cpu")
        for name, value in {
            "_lazy_init": lambda: None, "is_bf16_supported": lambda *a, **k: True,
            "get_rng_state": lambda *a: None, "set_rng_state": lambda *a: None,
            "amp.common.amp_definitely_not_available": lambda: False,
        }.items():  # fmt: skip
            stack.enter_context(patch(f"torch.cuda.{name}", value))
        stack.callback(torch._C._set_only_lift_cpu_tensors, False)
        torch._C._set_only_lift_cpu_tensors(True)
        stack.callback(torch.__future__.set_overwrite_module_params_on_conversion, False)
        torch.__future__.set_overwrite_module_params_on_conversion(True)
        if os.environ.get("TRITON_INTERPRET") == "1":
            stack.enter_context(_interpreted_on(gpu))
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        yield stack.enter_context(gpu)
