"""Seeing a simpler problem in the one that was given, so that its form does not change its answer."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..core.devices import moved_like
from ..core.per_sample import per_sample
from .coding_problem import CodingProblem
from .regularizers import L1, GroupL1, Regularizer, UnevenGroupL1
from .terms import LASSO

# A user's prox is tried on values of these sizes, with both signs.
PROBE_SIZES = (1.0, 1e-8, 1e-3, 1e3, 1e8)
# Atoms of a group that differ in length by more than this get steps of their own.
UNEVEN = 32.0


def simplified(problem: CodingProblem) -> CodingProblem:
    """The problem with the terms that suit a solve to the optimum. Its gradients are the given problem's."""
    terms = problem.terms
    if terms is LASSO:
        return problem
    regularizer = terms.regularizer
    if type(regularizer) is GroupL1:
        lengths = problem.atom_lengths.unflatten(-1, (-1, regularizer.size * terms.halves))
        if ((lengths > 0) & (UNEVEN * lengths < lengths.amax(-1, keepdim=True))).any():
            terms = replace(terms, regularizer=UnevenGroupL1(regularizer.size))
    may_be_l1 = _is_users(regularizer) and regularizer.uses_lmbda and not terms.paired
    if may_be_l1 and all(_acts_as_l1(regularizer, *probe) for probe in _probes(problem)):
        terms = replace(terms, regularizer=L1())
    if _is_users(terms.loss) and terms.loss.uses_lmbda and terms.is_of_residual:
        # At a kink, the prox sends small values to zero.
        small = 1e-12 * problem.value_weights
        terms = replace(terms, found_kink=not problem.fit(small, per_sample(small.new_ones(1), small)).any())
    return replace(problem, terms=LASSO if terms == LASSO else terms)


def check_nonnegative(problem: CodingProblem) -> None:
    """Refuse `nonnegative` with a user's prox that does not keep zeros at zero, or turns negative."""
    regularizer = problem.regularizer
    for v, lmbda in _probes(problem) if problem.nonnegative and _is_users(regularizer) else ():
        cut, whole = (regularizer.prox_with_step(u, lmbda, torch.ones_like(lmbda)) for u in (v.relu(), v))
        if _has_shape(cut, v) and ((cut < 0) | ((v < 0) & (cut > 0) & (cut != whole))).any():
            raise ValueError(
                f"nonnegative is True, but {type(regularizer).__name__}.prox returns negative codes or moves "
                "zeros; build the constraint into that prox, and leave nonnegative out"
            )


def check_no_trainable_terms(problem: CodingProblem) -> None:
    """Refuse a user's term whose prox reads a tensor that needs a gradient, as a solve gives it none."""
    terms = problem.terms
    for term in (terms.regularizer, terms.loss):
        if not _is_users(term):
            continue
        is_loss = term is terms.loss
        shape = problem.signal.shape if is_loss else problem.codes_shape
        v = torch.zeros(1, *shape[1:], dtype=problem.dtype, device=problem.signal.device)
        one = v.new_ones((1,) * v.ndim)
        probe = CodingProblem(v, v, one, terms=terms)
        if (probe.fit(v, one) if is_loss else probe.shrink(v, one, one)).requires_grad:
            raise ValueError(
                f"{type(term).__name__} uses a tensor that needs a gradient, and would get none under ADMM. "
                "Train it with solver=Unrolled(steps), or detach it"
            )


def _is_users(term: object) -> bool:
    return not type(term).__module__.startswith("torchadmm.")


def _has_shape(result: object, like: Tensor) -> bool:
    return isinstance(result, Tensor) and result.shape == like.shape


def _probes(problem: CodingProblem) -> Iterator[tuple[Tensor, Tensor]]:
    shape = (1, *problem.codes_shape[1:])
    generator = torch.Generator().manual_seed(0)
    noise = moved_like(torch.randn(shape, generator=generator, device="cpu"), problem.signal)
    for size in PROBE_SIZES:
        for sign, share in ((1, 0.7), (-1, 0.02)):
            yield sign * size * noise, noise.new_full((1,) * noise.ndim, share * size)


def _acts_as_l1(regularizer: Regularizer, v: Tensor, lmbda: Tensor) -> bool:
    """Whether a regulariser has ℓ1's prox and value at this probe."""
    step = torch.full_like(lmbda, 0.5)
    plain = L1()
    found = regularizer.prox_with_step(v, lmbda, step), regularizer.value(v, lmbda)
    pairs = zip(found, (plain.prox_with_step(v, lmbda, step), plain.value(v, lmbda)), strict=True)
    return all(
        _has_shape(own, l1) and bool((own - l1).abs().amax() <= 1e-5 * l1.abs().amax()) for own, l1 in pairs
    )
