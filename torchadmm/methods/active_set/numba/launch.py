"""The compiled active set: its arrays and its threads."""

import math
import threading
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ....core.budget import LOOP, PRODUCT, Budget
from ....kernels.numba.correlate import pack_panels
from ....kernels.numba.simd import aligned_zeros, lanes_of, round_up
from ....kernels.numba.threads import WORK_PER_CALL, run_stoppably, run_tasks, share
from ....model.attempt import Certificate
from ..dense_lasso import DenseLasso
from .kernel import Results, solve_samples
from .support import Lasso, OwnAtoms, Room

TILE = 16
GRAM_BAND = 256
# Samples are cut into at least so many calls, however many threads there are, as a call pools their work.
FEWEST_CALLS = 8
# A Gram matrix pays if there are fewer atoms than this for each sample, or than values in a signal.
ATOMS_PER_SAMPLE = 200


def solve_rows(lasso: DenseLasso, codes: Tensor, samples: Tensor, rtol: float, budget: Budget) -> Certificate:
    """Replace these rows of the codes by the solution, or by the way towards it."""
    arrays, own = as_arrays(lasso, len(samples), budget)
    # Pricing every atom costs more the more there are, so the short list grows with them.
    listed = min(64, max(2, len(arrays.atoms) // 32))
    chosen = samples.numpy()
    threads = min(torch.get_num_threads(), len(samples))
    results = _blank_results(len(samples), lasso.is_subset * lasso.signal.shape[1])
    spent: list[float] = []
    largest = min(lasso.largest_support, math.isqrt(budget.memory // 8))
    rooms = threading.local()
    stop = np.zeros(1, np.int64)
    each = max(budget.work, 0.0) / LOOP / len(samples)

    def work(span: tuple[int, int]) -> None:
        if not hasattr(rooms, "own"):
            rooms.own = new_room(arrays, largest, listed, stop)
        rows = slice(*span)
        part = Results(*(column[rows] for column in results))
        left = solve_samples(arrays, own, rooms.own, codes.numpy(), chosen[rows], rtol, each, part)
        spent.append(each * len(part.steps) - left)

    most = min(each, 20.0 * largest * (largest**2 + arrays.atoms.size))
    spans = share(len(samples), max(FEWEST_CALLS, int(most * len(samples) / (4 * WORK_PER_CALL))))
    if most > 4 * WORK_PER_CALL:
        work((0, 0))  # Compiles here, where Ctrl-C is seen.
        run_stoppably(partial(run_tasks, work, spans, threads), stop)
    else:
        run_tasks(work, spans, threads)
    budget.spend(LOOP * math.fsum(spent))  # Its sum does not depend on the order of the threads.
    return Certificate(*map(torch.from_numpy, results))


def _blank_results(batch: int, residual_size: int) -> Results:
    return Results(
        certified=np.zeros(batch, bool),
        violation=np.zeros(batch),
        rounding_loss=np.zeros(batch),
        steps=np.zeros(batch, np.int32),
        residual=np.zeros((batch, residual_size)),
    )


def as_arrays(lasso: DenseLasso, batch: int, budget: Budget) -> tuple[Lasso, OwnAtoms]:
    given = [values.numpy() for values in lasso[:3]]
    shares = lasso.atoms.ndim == 2
    own = OwnAtoms(*(values[None][:0] if shares else values for values in given))
    atoms, lengths, ridge = (values if shares else values[0] for values in given)
    count, size = atoms.shape
    alike = lasso.observed is None and lasso.atoms.ndim == 2
    pitch = round_up(count, 2 * lanes_of(np.float64))
    pays = alike and count <= max(size, ATOMS_PER_SAMPLE * batch)
    with_gram = pays and budget.affords(2 * PRODUCT * count**2 * size, 8 * count**2)
    gram = aligned_zeros((count * with_gram, pitch), np.float64)
    if with_gram:
        budget.spend(PRODUCT * count**2 * size)
        _fill_gram(torch.from_numpy(gram)[:, :count], lasso)
    observed = np.zeros((0, size)) if lasso.observed is None else lasso.observed.contiguous().numpy()
    shared = Lasso(
        atoms=atoms,
        gram=gram,
        panels=pack_panels(atoms if with_gram else atoms[:0]),
        taps=np.arange(size),
        lengths=lengths,
        ridge=ridge,
        signal=lasso.signal.contiguous().numpy(),
        observed=observed,
        lmbda=lasso.lmbda.contiguous().numpy(),
        floor=-math.inf if lasso.nonnegative else 0.0,
        least=lasso.least,
    )
    return shared, own


def _fill_gram(gram: Tensor, lasso: DenseLasso) -> None:
    """By bands up to the diagonal, which is little more than half the products."""
    for first in range(0, len(gram), GRAM_BAND):
        last = first + GRAM_BAND
        torch.mm(lasso.atoms[first:last], lasso.atoms[:last].T, out=gram[first:last, :last])
        gram[:first, first:last] = gram[first:last, :first].T
    gram.diagonal().add_(lasso.ridge)


def new_room(lasso: Lasso, largest: int, listed: int, stop: np.ndarray) -> Room:
    size = lasso.atoms.shape[1]
    pitch = lasso.gram.shape[1]

    def floats(*shape: int) -> np.ndarray:
        return aligned_zeros(shape, np.float64)

    return Room(
        signals=floats(TILE, size),
        starts=np.zeros(TILE, np.int64),
        first_correlations=floats(TILE, pitch),
        residual=floats(size),
        mask=np.ones(size),
        seen_atom=floats(size),
        correlations=floats(pitch),
        lmbda=np.full(pitch, math.inf),
        barrier=floats(pitch),
        shortlist=np.zeros(listed, np.int64),
        excesses=floats(listed),
        support=np.zeros(largest + 1, np.int64),
        x=floats(largest + 1),
        sign=floats(largest + 1),
        slope=floats(largest + 1),
        move=floats(largest + 1),
        inverse=floats(largest + 1),
        turns=floats(2 * largest + 2),
        factor=floats(largest + 1, round_up(largest + 1, 16) + 8),
        allowance=floats(1),
        stop=stop,
    )
