"""Batched non-negative least squares, in SciPy's notation."""

import torch
from torch import Tensor

from .bpdn import BPDN
from .inputs import check_real_tensor


def nnls(A: Tensor, b: Tensor) -> Tensor:
    """The x ≥ 0 that minimises `‖Ax − b‖`, exactly, and differentiable in both.

    It is `BPDN` with `lmbda=0`, `nonnegative=True` and `dictionary=A.mT`.

    Args:
        A: `(..., m, n)`. Its leading dimensions broadcast against b's.
        b: `(..., m)`. The result is `(..., n)`.
    """
    check_real_tensor("A", A)
    check_real_tensor("b", b)
    leading = zip(reversed(A.shape[:-2]), reversed(b.shape[:-1]), strict=False)
    if A.ndim < 2 or b.shape[-1:] != A.shape[-2:-1] or any(p != q and 1 not in (p, q) for p, q in leading):
        raise ValueError(
            f"A has shape {tuple(A.shape)} and b has {tuple(b.shape)}; "
            "pass (..., m, n) and (..., m), with leading dimensions that broadcast"
        )
    if (A.dtype, A.device) != (b.dtype, b.device):
        raise TypeError(
            f"A is {A.dtype} on {A.device}, and b is {b.dtype} on {b.device}; convert one of them"
        )
    unused = torch.zeros(A.shape[-1], A.shape[-2], dtype=A.dtype, device=A.device)
    return BPDN.from_dictionary(unused, 0.0, nonnegative=True)(b, dictionary=A.mT)
