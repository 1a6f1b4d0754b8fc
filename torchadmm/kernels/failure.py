"""How compiled code fails. This module loads where Triton does not."""

import torch


def first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".strip().splitlines()[0]


class LaunchError(RuntimeError):
    def __init__(self, device: torch.device, kernel: str, cause: Exception) -> None:
        super().__init__(f"the kernel {kernel} raised {first_line(cause)}")
        self.device = device
