"""The codes' half of an iteration. Only t = z + u is stored, so the codes are read once and written once:

    x  = z − u + Dᵀw
    t⁺ = t + α(Dᵀw − u)          z⁺ = prox(t⁺)          u⁺ = t⁺ − z⁺

`running` names the sample in each slot. `t` and λ go by sample. ρ, w, the results and the sums go by slot.
"""

import triton
import triton.language as tl

from .....kernels.triton import Floats, Ints, kernel, row_and_items, window_offsets

SUMS = tl.constexpr(6)
"""The squared norms of x, x − z⁺, z⁺, z⁺ − z, u⁺ and u⁺ − u."""
TILE_ATOMS = (32, 64)
TILE_TAPS = 16


@triton.jit
def dual_part(
    t: tl.tensor, lmbda: tl.tensor, ridge: tl.tensor, one_sided: tl.tensor, rho: tl.tensor
) -> tl.tensor:
    """t − prox(t). The last term also carries a NaN through, which `tl.minimum` does not."""
    high = lmbda / rho
    u = tl.minimum(t, high)
    u = tl.where(one_sided, u, tl.maximum(u, -high))
    return u + (t - u) * (ridge / (rho + ridge))


@triton.jit
def step_codes(
    t_at: tl.tensor,
    warm_at: tl.tensor,
    is_warm: tl.tensor,
    there: tl.tensor,
    correlation: tl.tensor,
    lmbda: tl.tensor,
    ridge: tl.tensor,
    one_sided: tl.tensor,
    last_rho: tl.tensor,
    rho: tl.tensor,
    alpha: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """Update t, and return x, z, z⁺, u and u⁺. After a warm start, `t` holds u alone."""
    t = tl.load(t_at, there, 0.0)
    if is_warm != 0:
        u = t
        z = tl.load(warm_at, there, 0.0)
    else:
        u = dual_part(t, lmbda, ridge, one_sided, last_rho)
        z = t - u
    u *= last_rho / rho
    ahead = correlation - u
    t = z + u + alpha * ahead
    tl.store(t_at, t, there)
    new_u = dual_part(t, lmbda, ridge, one_sided, rho)
    return z + ahead, z, t - new_u, u, new_u


@triton.jit
def _store_sums(
    sums: tl.tensor, x: tl.tensor, z: tl.tensor, new_z: tl.tensor, u: tl.tensor, new_u: tl.tensor
) -> None:
    own = sums + tl.program_id(0).to(tl.int64) * SUMS
    parts = x, x - new_z, new_z, new_z - z, new_u, new_u - u
    for i in tl.static_range(SUMS):
        tl.store(own + i, tl.sum(parts[i] * parts[i]))


@kernel(block=1024)
def update_codes(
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
    last_rho: Floats,
    rho: Floats,
    alpha: tl.float32,
    measures: tl.int32,
    sums: Floats,
    correlation: Floats,
    result: Floats,
    gain: Floats,
    BLOCK: tl.constexpr,
) -> None:
    """Update codes whose products are made elsewhere. Dᵀw is gain·`correlation`, and `result` gain·z⁺."""
    size = atoms * places
    slot, code = row_and_items(size, BLOCK)
    sample = tl.load(running + slot)
    there = code < size
    atom = code // places
    own_lmbda = lmbda + sample * lmbda_per_sample + atom * lmbda_per_atom + code % places * lmbda_per_place
    x, z, new_z, u, new_u = step_codes(
        t + sample * size + code,
        warm + sample * size + code,
        is_warm,
        there,
        tl.load(gain) * tl.load(correlation + slot * size + code, there, 0.0),
        tl.load(own_lmbda, there, 0.0),
        tl.load(ridge + atom, there, 0.0),
        atom < one_sided_atoms,
        tl.load(last_rho + slot),
        tl.load(rho + slot),
        alpha,
    )
    tl.store(result + slot * size + code, tl.load(gain) * new_z, there)
    if measures != 0:
        _store_sums(sums, x, z, new_z, u, new_u)


@kernel(block=64, warps=8)
def update_tiles(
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
    last_rho: Floats,
    rho: Floats,
    alpha: tl.float32,
    measures: tl.int32,
    sums: Floats,
    w: Floats,
    fit: Floats,
    filters: Floats,
    channels: tl.constexpr,
    depth: tl.constexpr,
    height: tl.int32,
    width: tl.int32,
    filter_depth: tl.constexpr,
    filter_height: tl.constexpr,
    filter_width: tl.constexpr,
    BLOCK: tl.constexpr,
    TAPS: tl.constexpr,
    ATOMS: tl.constexpr,
) -> None:
    """Update a tile of a convolution's codes, with both of its products. Dz⁺ is added to `fit`."""
    row, place = row_and_items(places, BLOCK)
    slot = row // tl.cdiv(atoms, ATOMS)
    sample = tl.load(running + slot)
    atom = (row % tl.cdiv(atoms, ATOMS)).to(tl.int32) * ATOMS + tl.arange(0, ATOMS)
    place = place[None, :]
    taps = channels * filter_depth * filter_height * filter_width

    correlation = tl.zeros((ATOMS, BLOCK), tl.float32)
    for first in range(0, taps, TAPS):
        tap = first + tl.arange(0, TAPS)
        under = window_offsets(
            place, tap[:, None], depth, height, width, filter_depth, filter_height, filter_width
        )
        # Flat, as Triton 3.6 would lay a tile out so that its threads meet in one bank of shared memory.
        is_inside = tl.ravel((tap[:, None] < taps) & (place < places))
        windows = tl.load(w + slot * channels * places + tl.ravel(under), is_inside, 0.0).reshape(TAPS, BLOCK)
        has_tap = (atom[:, None] < atoms) & (tap[None, :] < taps)
        rows = tl.load(filters + atom[:, None] * taps + tap[None, :], has_tap, 0.0)
        correlation = tl.dot(rows, windows, correlation, input_precision="ieee")

    there = (atom[:, None] < atoms) & (place < places)
    code = atom[:, None] * places + place
    own_lmbda = lmbda + sample * lmbda_per_sample + (atom[:, None] * lmbda_per_atom + place * lmbda_per_place)
    x, z, new_z, u, new_u = step_codes(
        t + sample * atoms * places + code,
        warm + sample * atoms * places + code,
        is_warm,
        there,
        correlation,
        tl.load(own_lmbda, there, 0.0),
        tl.load(ridge + atom[:, None], atom[:, None] < atoms, 0.0),
        atom[:, None] < one_sided_atoms,
        tl.load(last_rho + slot),
        tl.load(rho + slot),
        alpha,
    )
    if measures != 0:
        _store_sums(sums, x, z, new_z, u, new_u)

    if tl.sum(tl.abs(new_z)) != 0:
        for first in range(0, taps, TAPS):
            tap = first + tl.arange(0, TAPS)
            has_tap = (atom[None, :] < atoms) & (tap[:, None] < taps)
            columns = tl.load(filters + atom[None, :] * taps + tap[:, None], has_tap, 0.0)
            added = tl.dot(columns, new_z, input_precision="ieee")
            under = window_offsets(
                place, tap[:, None], depth, height, width, filter_depth, filter_height, filter_width
            )
            # Most places have no code, and add nothing.
            adds = (tap[:, None] < taps) & (place < places) & (added != 0)
            tl.atomic_add(fit + slot * channels * places + under, added, adds, sem="relaxed")
