"""Full float32 precision for a solve, whatever the process has chosen for its other products."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch

from .devices import cpu_by_default, is_traced
from .saved_tensors import outside_selective_checkpoint

# Since torch 2.9 each setting inherits from those before it, until it is set itself.
ROOT = ("generic", "all")
FAMILIES = (("cuda", "all"), ("mkldnn", "all"))
PRODUCTS = (("cuda", "matmul"), ("mkldnn", "matmul"))
CONVOLUTIONS = (("cuda", "conv"), ("mkldnn", "conv"))


class _ExactProducts:
    """A context without TF32. That setting is the process's, so the last solve to leave restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.undo = ExitStack()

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

    def is_needless_on_cpu(self) -> bool:
        """Whether a CPU's products are exact as the process has set them, and not only for another solve."""
        read = getattr(torch._C, "_get_fp32_precision_getter", None)
        with self.lock:
            return bool(
                read and not self.users and {read(*PRODUCTS[1]), read(*CONVOLUTIONS[1])} <= {"none", "ieee"}
            )

    def _switch_off_rounding(self) -> None:
        """Set every product to full float32, and note how to undo that."""
        if not hasattr(torch._C, "_get_fp32_precision_getter"):
            self._by_older_setting()
            self.undo.callback(setattr, torch.backends.cudnn, "allow_tf32", torch.backends.cudnn.allow_tf32)
            torch.backends.cudnn.allow_tf32 = False
            return
        read = torch._C._get_fp32_precision_getter
        write = torch._C._set_fp32_precision_setter
        # What follows its parent is never written, as no value would make it follow again.
        for setting in (ROOT, *FAMILIES, *CONVOLUTIONS):
            if read(*setting) != "ieee":
                self.undo.callback(write, *setting, read(*setting))
                write(*setting, "ieee")
        own = {setting: read(*setting) for setting in PRODUCTS}
        if set(own.values()) != {"ieee"}:
            for setting, value in own.items():
                self.undo.callback(write, *setting, "none" if value == "ieee" else value)
            self._by_older_setting()
            for setting in PRODUCTS:
                write(*setting, "ieee")
        # The older flag raises when it disagrees with the newer ones, and setting it would cut their ties.
        flag: Any = vars(type(torch.backends.cudnn)).get("allow_tf32")
        if hasattr(flag, "getter"):
            self.undo.callback(setattr, flag, "getter", flag.getter)
            flag.getter = bool

    def _by_older_setting(self) -> None:
        with suppress(RuntimeError):  # It cannot be read once a user has set the newer ones.
            if (matmul := torch.get_float32_matmul_precision()) != "highest":
                self.undo.callback(torch.set_float32_matmul_precision, matmul)
                torch.set_float32_matmul_precision("highest")


_exact_products = _ExactProducts()


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A context with no autocast and no TF32, whose errors near 1e-3 keep a solve from its tolerance."""
    if device.type == "cpu" and not is_traced() and not _has_modes() and _exact_products.is_needless_on_cpu():
        return nullcontext()
    return _without_rounding(device)


def _has_modes() -> bool:
    """Whether autocast, a default device or a selective checkpoint may be changing operations."""
    stacks = torch._C._len_torch_function_stack() + torch._C._len_torch_dispatch_stack()
    return stacks > 0 or torch.is_autocast_enabled("cpu")


@contextmanager
def _without_rounding(device: torch.device) -> Iterator[None]:
    kind = device.type if torch.amp.is_autocast_available(device.type) else "cpu"
    with (
        torch.autocast(kind, enabled=False),
        nullcontext() if torch.compiler.is_compiling() else _exact_products,
        outside_selective_checkpoint(),
        cpu_by_default(),
    ):
        yield
