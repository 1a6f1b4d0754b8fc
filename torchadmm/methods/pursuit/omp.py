"""Orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad, 1993), on a block of samples at a time.

A step adds the atom that correlates best with the residual for its length, and fits all chosen atoms anew.
λ is zero, or infinite for atoms that are switched off.
Non-negative codes then drop atoms until the fit is positive, as in Lawson and Hanson's method.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...core.devices import is_on_host
from ...core.per_sample import per_sample
from ...model.coding_problem import CodingProblem
from ...model.outcome import Status
from ...model.request import Request
from ...model.result import Result
from ...model.slices import sample_slices
from .backend import WELL_APART, pursuit_backend, suits_float32
from .growing_support import GrowingSupport, in_blocks, largest

# In units of the precision: a correlation below this share of the fit's size is rounding error, and an atom
# whose squared sine with the support's span is below the next lies in that span.
ROUNDING = 8.0
DEPENDENT = 20.0
# Non-negative codes get this many steps for each non-zero, as atoms may leave again.
STEPS_PER_CODE = 3


def omp(request: Request) -> Result:
    """Run matching pursuit up to the settings' number of non-zeros. The request's budget is ignored."""
    given = request.problem
    nonzeros = request.settings.nonzeros
    usable = given.usable_samples()
    assert nonzeros is not None
    problem = given if is_on_host(usable) and usable.all() else given.without_unusable(usable)
    batch = len(usable)
    share = request.settings.residual
    slots = nonzeros if problem.l2 else min(nonzeros, problem.channels)
    codes = problem.signal.new_zeros(problem.codes_shape)
    steps = torch.zeros_like(usable, dtype=torch.long)

    def work(rows: Tensor | slice, support: GrowingSupport) -> Tensor:
        x, steps[rows], running = _pursue(problem.select(rows), support, share)
        if isinstance(rows, slice):
            codes[rows].scatter_add_(1, support.index, x)
        else:
            codes[rows] = torch.zeros_like(codes[rows]).scatter_add_(1, support.index, x)
        usable[rows] &= x.sum(1).abs() < math.inf  # `isfinite` takes two launches more.
        return running

    if request.backend == "numba":
        from .numba.launch import pursue

        is_rough = not request.is_precise and suits_float32(problem, slots)
        eps = torch.finfo(problem.dtype).eps
        dependent, dtype = (WELL_APART, torch.float32) if is_rough else (DEPENDENT * eps, torch.float64)
        # Samples with dictionaries of their own get copies of those, a block at a time.
        for rows in (
            sample_slices(problem, problem.atom_size) if problem.dictionary.ndim == 3 else [slice(None)]
        ):
            part = problem.select(rows)
            errors = None if share is None else share * (part.root_weights() * part.signal).norm(dim=1)
            indices, values, steps[rows], ends = pursue(
                part, slots, STEPS_PER_CODE * slots, errors, None, ROUNDING * eps, dependent, dtype
            )
            values = values.to(codes.dtype)
            codes[rows].scatter_add_(1, indices, values)
            usable[rows] &= values.sum(1).isfinite()
        if is_rough and len(near := ends.nonzero()[:, 0]):  # They met atoms that float32 cannot tell apart.
            label = replace(request.label, backend=pursuit_backend(problem, "numba"))
            again = omp(replace(request.select(near), is_precise=True, label=label))
            codes[near] = again.codes
            steps[near] = again.n_iter
            usable[near] = again.converged
    else:
        in_blocks(
            problem,
            lambda values: values.to(codes.dtype),
            slots,
            share is not None and not codes.is_meta,
            work,
        )

    if not (is_on_host(usable) and usable.all()):
        codes.masked_fill_(per_sample(~usable, codes), math.nan)
    zeros = codes.new_zeros(batch).masked_fill_(~usable, math.nan)
    status = torch.where(usable, Status.CONVERGED, Status.NON_FINITE)
    columns = [status, steps, zeros + math.nan, zeros, zeros]
    most = slots if codes.is_meta else int(steps.amax())
    return Result.at(given, codes, columns, usable, request.label.after(most))


def _pursue(
    problem: CodingProblem, support: GrowingSupport, share: float | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Run the pursuit in torch. Returns the support's codes, the steps, and which samples would take more."""
    eps = torch.finfo(problem.dtype).eps
    weights = support.weights
    if weights is not None:
        energy = problem.operator_for(problem.dictionary.square()).analyze(weights)
    else:
        energy = problem.atom_lengths.square()
    whole = energy + problem.l2
    lengths = whole.sqrt().expand(problem.n_samples, -1)
    per_length = whole.rsqrt().masked_fill_(energy == 0, 0.0)
    if problem.lmbda.numel() > 1:
        per_length = per_length.where(problem.lmbda < math.inf, 0.0)
    # In units of each signal's peak, so that no square overflows.
    peak = problem.signal.abs().amax(1, keepdim=True).clamp(min=torch.finfo(problem.dtype).tiny)
    signal = problem.signal / peak
    first = support.analyze(signal)
    size = (problem.weighted(signal) * signal).sum(1, keepdim=True).sqrt()

    x = first[:, :0]
    first_scores = first * per_length
    noise = ROUNDING * eps * size
    running = torch.ones_like(size, dtype=torch.bool)
    taken = []
    for step in range(support.slots * (STEPS_PER_CODE if problem.nonnegative else 1)):
        scores = support.correlate(x) if step else torch.zeros_like(first)
        torch.addcmul(first_scores, scores, per_length, value=-1, out=scores)
        if problem.nonnegative:
            support.without_members(scores)
        else:
            scores.abs_().scatter_(1, support.index, 0.0)
        best, atom = largest(scores)
        mass = torch.linalg.vector_norm(x * lengths.gather(1, support.index), 1, 1, keepdim=True)
        wanted = running & (best.sub_(mass, alpha=ROUNDING * eps) > noise)
        if share is not None:
            wanted &= support.squared_error(signal, x) > (share * size) ** 2
        if problem.nonnegative:
            support.widen()
            running = support.add(atom, wanted, DEPENDENT * eps)[0]
            x = _stay_positive(support, support.fitted(x), first)
        else:  # The fit is RᵀR·Dᵀs, to which the new row of R adds a term.
            running, row = support.append(atom, wanted, DEPENDENT * eps)
            x = support.fitted(x).addcmul_(row.T, (row * first.gather(1, support.index).T).sum(0)[:, None])
        taken.append(running)
        # A device would have to wait to be asked, which only the open count of non-negative steps is worth.
        if (is_on_host(x) or (problem.nonnegative and not x.is_meta)) and not running.any():
            break
    steps = torch.cat(taken, 1).sum(1)
    return x * peak, steps, running[:, 0] if share is None else steps >= support.slots


def _stay_positive(support: GrowingSupport, x: Tensor, first: Tensor) -> Tensor:
    """Go from x towards the fit, and drop each atom whose code reaches zero on the way. `first` is Dᵀs."""
    while True:
        target = support.solve(first.gather(1, support.index))
        room, slot = torch.where(target < 0, x / (x - target), torch.inf).min(1, keepdim=True)
        blocked = room.isfinite()
        if x.is_meta or not blocked.any():
            return target
        support.remove(slot, blocked)
        x = torch.lerp(x, target, room.clamp(max=1)).clamp(min=0) * support.used
