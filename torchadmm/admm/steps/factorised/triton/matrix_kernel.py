"""A small BPDN's whole solve in one launch: each sample has its own ρ, its own count and its own stop.

The equations are those of `signal_kernels.py` and `code_kernels.py`. A program keeps the signal's half of
a few samples in registers, and streams their codes through the cache.
"""

import torch
import triton
import triton.language as tl

from .....kernels.triton import Floats, Ints, kernel
from .balancing import balanced, clamp
from .code_kernels import step_codes
from .signal_kernels import step_signal

RANKS = (64, 128)
TILE_ATOMS = 16
_LIMITS = torch.finfo(torch.float32)
LEAST_RHO = tl.constexpr(_LIMITS.tiny / _LIMITS.eps)
MOST_RHO = tl.constexpr(_LIMITS.max * _LIMITS.eps)


@triton.jit
def _store_norms(at: tl.tensor, slots: tl.tensor, there: tl.tensor, rho: tl.tensor, sums: tl.tensor) -> None:
    """Store the roots of the sums as the rows of `Norms`."""
    x, primal, z, z_step, u, u_step = sums
    squares = primal, z_step, x, z, u, u_step, z_step
    scales = 1.0, rho, 1.0, 1.0, rho, rho, 1.0
    for row in tl.static_range(len(squares)):
        tl.store(at + row * slots, scales[row] * tl.sqrt(squares[row]), there)


@triton.jit
def _load_residuals(at: tl.tensor, slots: tl.tensor, there: tl.tensor) -> tuple[tl.tensor, ...]:
    """The primal and the dual residual, and their scales."""
    primal_scale = tl.maximum(tl.load(at + 2 * slots, there, 0.0), tl.load(at + 3 * slots, there, 0.0))
    dual_scale = tl.load(at + 4 * slots, there, 0.0)
    return tl.load(at, there, 0.0), tl.load(at + slots, there, 0.0), primal_scale, dual_scale


@triton.jit
def _any(flags: tl.tensor) -> tl.tensor:
    return tl.sum(flags.to(tl.int32)) > 0


@kernel(block=16, warps=8)
def solve_rows(
    t: Floats,
    warm: Floats,
    is_warm: tl.int32,
    lmbda: Floats,
    lmbda_per_sample: tl.int32,
    lmbda_per_atom: tl.int32,
    lmbda_per_place: tl.int32,
    ridge: Floats,
    one_sided_atoms: tl.int32,
    atoms: tl.int32,
    places: tl.int32,
    running: Ints,
    slots: tl.int32,
    s: Floats,
    dt: Floats,
    dz: Floats,
    dictionary: Floats,
    transposed: Floats,
    eigenvalues: Floats,
    rank: tl.int32,
    last_rho: Floats,
    rho: Floats,
    alpha: tl.float32,
    counts: Ints,
    norms: Floats,
    earlier_norms: Floats,
    limit: Floats,
    direction: Floats,
    suggested: Floats,
    xi: Floats,
    trust: Floats,
    rtol: Floats,
    policy_rtol: tl.float32,
    period: tl.int32,
    max_iter: tl.int32,
    BLOCK: tl.constexpr,
    RANK: tl.constexpr,
    ATOMS: tl.constexpr,
) -> None:
    """Run a few samples' iterations to their end.

    Every `period` iterations a sample stops if its residuals are within its `rtol`, or else gets a new ρ.

    An `rtol` of zero never stops it. `earlier_norms` are those halfway to `max_iter`.
    `dictionary` is padded with zeros to whole tiles, and `transposed` has each of those tiles transposed.
    """
    slot = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    is_slot = slot < slots
    sample = tl.load(running + slot, is_slot, 0)[:, None]
    value = tl.arange(0, RANK)[None, :]
    has_value = is_slot[:, None] & (value < rank)
    signal = tl.load(s + sample * rank + value, has_value, 0.0)
    own_dt = tl.load(dt + sample * rank + value, has_value, 0.0)
    own_dz = tl.load(dz + slot[:, None] * rank + value, has_value, 0.0)
    g = tl.load(eigenvalues + value, value < rank, 0.0)
    before = tl.load(last_rho + slot, is_slot, 1.0)
    now = tl.load(rho + slot, is_slot, 1.0)
    count = tl.load(counts + slot, is_slot, 0).to(tl.int32)

    going = is_slot & (count < max_iter)
    while _any(going):
        due = going & (count > 0)
        primal, dual, primal_scale, dual_scale = _load_residuals(norms + slot, slots, due)
        proposed, new_limit, new_direction = balanced(
            now,
            primal,
            dual,
            primal_scale,
            dual_scale,
            tl.load(suggested + slot, due, 1.0),
            tl.load(xi + slot, due, 1.0),
            tl.load(trust + slot, due, 1.0),
            tl.load(limit + slot, due, 1.0),
            tl.load(direction + slot, due, 0.0),
            policy_rtol,
        )
        now = tl.where(due, clamp(proposed, LEAST_RHO, MOST_RHO), now)
        tl.debug_barrier()  # Here and below: warps share these values through memory.
        tl.store(limit + slot, new_limit, due)
        tl.store(direction + slot, new_direction, due)

        for step in range(period):
            moving = going & (count < max_iter)
            count += moving.to(tl.int32)
            measured = moving & ((step == period - 1) | (count == max_iter))
            measures = _any(measured)
            w, new_dt = step_signal(signal, own_dz, own_dt, g, before[:, None], now[:, None], alpha)
            own_dt = tl.where(moving[:, None], new_dt, own_dt)
            own_dz = tl.where(moving[:, None], 0.0, own_dz)
            x_sum = tl.zeros((BLOCK,), tl.float32)
            primal_sum = x_sum
            z_sum = x_sum
            z_step_sum = x_sum
            u_sum = x_sum
            u_step_sum = x_sum
            for first in range(0, atoms, ATOMS):
                atom = first + tl.arange(0, ATOMS)[None, :]
                # `tl.trans(rows)` would make threads meet in one bank of shared memory.
                columns = tl.load(transposed + first * RANK + value.T * ATOMS + tl.arange(0, ATOMS)[None, :])
                there = moving[:, None] & (atom < atoms)
                x, z, new_z, u, new_u = step_codes(
                    t + sample * atoms + atom,
                    warm + sample * atoms + atom,
                    is_warm,
                    there,
                    tl.where(there, tl.dot(w, columns, input_precision="ieee"), 0.0),
                    tl.load(lmbda + sample * lmbda_per_sample + atom * lmbda_per_atom, there, 0.0),
                    tl.load(ridge + atom, atom < atoms, 0.0),
                    atom < one_sided_atoms,
                    before[:, None],
                    now[:, None],
                    alpha,
                )
                rows = tl.load(dictionary + atom.T * RANK + value)
                own_dz = tl.dot(new_z, rows, own_dz, input_precision="ieee")
                if measures:
                    x_sum += tl.sum(x * x, 1)
                    primal_sum += tl.sum((x - new_z) * (x - new_z), 1)
                    z_sum += tl.sum(new_z * new_z, 1)
                    z_step_sum += tl.sum((new_z - z) * (new_z - z), 1)
                    u_sum += tl.sum(new_u * new_u, 1)
                    u_step_sum += tl.sum((new_u - u) * (new_u - u), 1)
            sums = x_sum, primal_sum, z_sum, z_step_sum, u_sum, u_step_sum
            _store_norms(norms + slot, slots, measured, now, sums)
            _store_norms(earlier_norms + slot, slots, measured & (count <= max_iter // 2), now, sums)
            before = now
            is_warm *= 0
            tl.debug_barrier()

        primal, dual, primal_scale, dual_scale = _load_residuals(norms + slot, slots, going)
        own_rtol = tl.load(rtol + slot, going, 0.0)
        # Written so that NaN counts as finished.
        is_far = (primal > own_rtol * primal_scale) | (dual > own_rtol * dual_scale)
        going &= (count < max_iter) & (is_far | (own_rtol == 0))

    tl.debug_barrier()
    tl.store(dt + sample * rank + value, own_dt, has_value)
    tl.store(dz + slot[:, None] * rank + value, own_dz, has_value)
    tl.store(rho + slot, now, is_slot)
    tl.store(counts + slot, count.to(tl.int64), is_slot)
