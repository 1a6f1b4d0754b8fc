"""The compiled active set: its arrays and its threads."""

import math
import threading
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ....core.budget import LOOP, PRODUCT, Budget
from ....kernels.numba.correlate import pack_panels
from ....kernels.numba.simd import aligned_zeros, lanes_of, round_up
from ....kernels.numba.threads import WORK_PER_CALL, run_stoppably, run_tasks, share
from ..certificate import Certificate
from ..dense_lasso import DenseLasso
from .kernel import Results, solve_samples
from .support import LassoArrays, OwnAtoms, Workspace

TILE = 16
GRAM_BAND = 256
# Samples are cut into so many calls, however many threads there are, as a call pools their work. Small
# batches get fewer, so that each call has this many values of atoms for its samples. `benchmark.py small`
USUAL_CALLS = 8
VALUES_PER_CALL = 1 << 17
# A Gram matrix pays if there are fewer atoms than this for each sample, or than values in a signal.
ATOMS_PER_SAMPLE = 200


def solve_rows(lasso: DenseLasso, codes: Tensor, samples: Tensor, rtol: float, budget: Budget) -> Certificate:
    """Replace these rows of the codes by the solution, or by the way towards it."""
    arrays, own = as_arrays(lasso, len(samples), budget)
    # Pricing every atom costs more the more there are, so the short list grows with them.
    listed = min(64, max(2, len(arrays.atoms) // 32))
    chosen = samples.numpy()
    residual = np.zeros((len(chosen), lasso.is_subset * lasso.signal.shape[1]))
    results = Results._make(
        [*[np.zeros(len(chosen), dtype) for dtype in (bool, float, float, np.int32)], residual]
    )
    spent: list[float] = []
    largest = min(lasso.largest_support, math.isqrt(budget.memory // 8))
    each = max(budget.work, 0.0) / LOOP / len(chosen)

    def solve_part(work: Workspace, rows: slice) -> None:
        part = Results(*[column[rows] for column in results])
        left = solve_samples(arrays, own, work, codes.numpy(), chosen[rows], rtol, each, part)
        spent.append(each * len(part.steps) - left)

    most = min(each, 20.0 * largest * (largest**2 + arrays.atoms.size))
    share_out(solve_part, arrays, len(chosen), most, largest, listed)
    budget.spend(LOOP * math.fsum(spent))  # Its sum does not depend on the order of the threads.
    return Certificate(*map(torch.from_numpy, results))


def share_out(
    task: Callable[[Workspace, slice], None],
    lasso: LassoArrays,
    batch: int,
    most: float,
    largest: int,
    listed: int,
) -> None:
    """Call `task` on slices of the batch, on all threads, each with a `Workspace` of its own.

    Args:
        most: The most multiply-adds that a sample may take.
        largest: The most atoms in a support.
        listed: The length of the short list.
    """
    workspaces = threading.local()
    stop = np.zeros(1, np.int64)

    def run(span: tuple[int, int]) -> None:
        if not hasattr(workspaces, "own"):
            workspaces.own = _new_workspace(lasso, largest, listed, stop)
        task(workspaces.own, slice(*span))

    fewest = min(USUAL_CALLS, batch * lasso.atoms.size // VALUES_PER_CALL)
    spans = share(batch, max(fewest, int(most * batch / (4 * WORK_PER_CALL))))
    if most > 4 * WORK_PER_CALL:
        run((0, 0))  # Compiles here, where Ctrl-C is seen.
        run_stoppably(partial(run_tasks, run, spans, torch.get_num_threads()), stop)
    elif len(spans) > 1:
        run_tasks(run, spans, torch.get_num_threads())
    else:
        run(spans[0])


def as_arrays(lasso: DenseLasso, batch: int, budget: Budget) -> tuple[LassoArrays, OwnAtoms]:
    """The problem as the kernels take it, with a Gram matrix if that pays for so many samples."""
    count, size = lasso.atoms.shape[-2:]
    alike = lasso.observed is None and lasso.atoms.ndim == 2
    pays = alike and count <= max(size, ATOMS_PER_SAMPLE * batch)
    with_gram = pays and budget.affords(2 * PRODUCT * count**2 * size, 8 * count**2)
    budget.spend(with_gram * PRODUCT * count**2 * size)
    kept = {} if lasso.kept is None else lasso.kept
    if with_gram not in kept:
        kept[with_gram] = _atom_arrays(lasso, with_gram)
    fixed, own = kept[with_gram]
    observed = np.zeros((0, size)) if lasso.observed is None else lasso.observed.contiguous().numpy()
    signal = lasso.signal.contiguous().numpy()
    floor = -math.inf if lasso.nonnegative else 0.0
    return LassoArrays._make(
        [*fixed, signal, observed, lasso.lmbda.contiguous().numpy(), floor, lasso.least]
    ), own


def _atom_arrays(lasso: DenseLasso, with_gram: bool) -> tuple[list[np.ndarray], OwnAtoms]:
    """The fields of a `LassoArrays` before its signal, and the atoms of samples that have their own."""
    given = [values.numpy() for values in lasso[:3]]
    shares = lasso.atoms.ndim == 2
    atoms, lengths, ridge = given if shares else [values[0] for values in given]
    count, size = atoms.shape
    gram = aligned_zeros((count * with_gram, round_up(count, 2 * lanes_of(atoms.dtype))), atoms.dtype)
    if with_gram:
        _fill_gram(torch.from_numpy(gram)[:, :count], lasso)
    panels = pack_panels(atoms if with_gram else atoms[:0])
    own = OwnAtoms(*[values[None][:0] if shares else values for values in given])
    return [atoms, lengths, ridge, gram, panels, np.arange(size)], own


def _fill_gram(gram: Tensor, lasso: DenseLasso) -> None:
    """Write the Gram matrix by bands up to the diagonal, which takes little more than half the products."""
    for first in range(0, len(gram), GRAM_BAND):
        last = first + GRAM_BAND
        torch.mm(lasso.atoms[first:last], lasso.atoms[:last].T, out=gram[first:last, :last])
        gram[:first, first:last] = gram[first:last, :first].T
    gram.diagonal().add_(lasso.ridge)


def _new_workspace(lasso: LassoArrays, largest: int, listed: int, stop: np.ndarray) -> Workspace:
    """One thread's work space. Rows of like length share an allocation, and each starts on a cache line."""
    size = lasso.atoms.shape[1]
    dtype = lasso.atoms.dtype
    slots = largest + 1
    by_atom = aligned_zeros((TILE + 4, lasso.gram.shape[1]), dtype)
    correlations, before, lmbda, barrier = by_atom[TILE:]
    lmbda += math.inf
    by_slot = aligned_zeros((slots + 5, round_up(slots, 16) + 8), np.float64)
    x, sign, slope, move, inverse = by_slot[:5, :slots]
    residual, seen_atom = aligned_zeros((2, round_up(size, 16)), dtype)[:, :size]
    return Workspace(
        signals=np.zeros((TILE, size), dtype),
        starts=np.zeros(TILE, np.int64),
        first_correlations=by_atom[:TILE],
        residual=residual,
        mask=np.ones(size, dtype),
        seen_atom=seen_atom,
        correlations=correlations,
        before=before,
        lmbda=lmbda,
        barrier=barrier,
        shortlist=np.zeros(listed, np.int64),
        excesses=np.zeros(listed),
        support=np.zeros(slots, np.int64),
        x=x,
        sign=sign,
        slope=slope,
        move=move,
        inverse=inverse,
        turns=np.zeros(2 * slots),
        factor=by_slot[5:],
        allowance=np.zeros(1),
        stop=stop,
    )
