"""Batched non-negative least squares, in SciPy's notation."""

import torch
from torch import Tensor

from ..core.devices import is_traced, is_transformed
from ..gradients.function import differentiable_solve
from ..gradients.operator import opaque_solve
from ..model.coding_problem import CodingProblem
from ..model.settings import Settings
from ..model.solvers import ADMM
from ..model.terms import LASSO
from ..solve.description import describe
from .inputs import check_real_tensor, leading_axes_clash
from .problem_builder import stacked_dictionaries

SETTINGS = Settings(ADMM(), backward_max_iter=5000)
DESCRIPTIONS = describe(SETTINGS, {"nonnegative": True, "geometry": None})


def nnls(A: Tensor, b: Tensor) -> Tensor:
    """The x ≥ 0 that minimises `‖Ax − b‖`, exactly, and differentiable in both.

    It is `BPDN` with `lmbda=0`, `nonnegative=True` and `dictionary=A.mT`.

    Args:
        A: `(..., m, n)`. Its leading dimensions broadcast against b's.
        b: `(..., m)`. The result is `(..., n)`.
    """
    check_real_tensor("A", A)
    check_real_tensor("b", b)
    is_matrix = A.ndim >= 2 and 0 not in A.shape[-2:]
    if not is_matrix or b.shape[-1:] != A.shape[-2:-1] or leading_axes_clash(b, A):
        raise ValueError(
            f"A has shape {tuple(A.shape)} and b has {tuple(b.shape)}; "
            "pass (..., m, n) and (..., m), with m, n ≥ 1 and leading dimensions that broadcast"
        )
    if (A.dtype, A.device) != (b.dtype, b.device):
        raise TypeError(
            f"A is {A.dtype} on {A.device}, and b is {b.dtype} on {b.device}; convert one of them"
        )
    batch = torch.broadcast_shapes(A.shape[:-2], b.shape[:-1])
    dtype = torch.promote_types(A.dtype, torch.float32)
    signal = b.to(dtype).expand(*batch, -1).reshape(-1, b.shape[-1]).contiguous()
    atoms, owners = stacked_dictionaries(A.mT.to(dtype), batch)
    lmbda = signal.new_zeros(1, 1)
    problem = CodingProblem(signal, atoms.contiguous(), lmbda, terms=LASSO, nonnegative=True, owners=owners)
    if is_traced() or is_transformed("Vmap"):
        x = opaque_solve(problem, DESCRIPTIONS).codes
    else:
        solved = differentiable_solve(problem, SETTINGS)
        solved.result.complain(SETTINGS)
        x = solved.codes
    return x.reshape(*batch, A.shape[-1]).to(A.dtype)
