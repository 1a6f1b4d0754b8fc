"""The signal's half of an iteration, in the basis where G = DDᵀ is diagonal:

    w   = (s − Dz + Du) / (ρ + G)          where Du = Dt − Dz
    Dt⁺ = Dt + α(Gw − Du)

So the only product that it needs is Dz, whose codes are sparse, and a new ρ only scales Du. The multiplier
q⁺ = q + α(ρw − q) serves the gap estimate. s, Dt and q go by sample. Dz, w and ρ go by slot.
"""

import triton
import triton.language as tl

from .....kernels.triton import Floats, Ints, kernel, row_and_items

MOST_CHANNELS = tl.constexpr(16)


@triton.jit
def step_signal(
    s: tl.tensor,
    dz: tl.tensor,
    dt: tl.tensor,
    g: tl.tensor,
    last_rho: tl.tensor,
    rho: tl.tensor,
    alpha: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Returns w and Dt⁺."""
    du = (dt - dz) * (last_rho / rho)
    w = (s - dz + du) / (rho + g)
    return w, dz + du + alpha * (g * w - du)


@triton.jit
def _step_in_place(
    s: tl.tensor,
    dt: tl.tensor,
    q: tl.tensor,
    at: tl.tensor,
    there: tl.tensor,
    dz: tl.tensor,
    g: tl.tensor,
    last_rho: tl.tensor,
    rho: tl.tensor,
    alpha: tl.tensor,
) -> tl.tensor:
    signal = tl.load(s + at, there, 0.0)
    w, new_dt = step_signal(signal, dz, tl.load(dt + at, there, 0.0), g, last_rho, rho, alpha)
    multiplier = tl.load(q + at, there, 0.0)
    tl.debug_barrier()  # Several warps may each read a short vector, which one of them then overwrites.
    tl.store(dt + at, new_dt, there)
    tl.store(q + at, multiplier + alpha * (rho * w - multiplier), there)
    return w


@kernel(block=512)
def update_signal(
    s: Floats,
    dt: Floats,
    q: Floats,
    dz: Floats,
    w: Floats,
    eigenvalues: Floats,
    running: Ints,
    last_rho: Floats,
    rho: Floats,
    alpha: tl.float32,
    w_scale: tl.float32,
    fit: Floats,
    fit_size: tl.int32,
    size: tl.int32,
    parts: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Update w, Dt and q, and clear `fit`. A value has two `parts` if it is complex."""
    slot, index = row_and_items(size, BLOCK)
    there = index < size
    solved = _step_in_place(
        s,
        dt,
        q,
        tl.load(running + slot) * size + index,
        there,
        tl.load(dz + slot * size + index, there, 0.0),
        tl.load(eigenvalues + index // parts, there, 0.0),
        tl.load(last_rho + slot),
        tl.load(rho + slot),
        alpha,
    )
    tl.store(w + slot * size + index, w_scale * solved, there)
    tl.store(fit + slot * fit_size + index, 0.0, index < fit_size)


@kernel(block=32)
def update_channels(
    s: Floats,
    dt: Floats,
    q: Floats,
    dz: Floats,
    w: Floats,
    eigenvalues: Floats,
    running: Ints,
    last_rho: Floats,
    rho: Floats,
    alpha: tl.float32,
    w_scale: tl.float32,
    fit: Floats,
    fit_size: tl.int32,
    eigenvectors: Floats,
    channels: tl.int32,
    frequencies: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """`update_signal` for plain spectra of a few channels, which it rotates into the eigenbasis and back."""
    slot, frequency = row_and_items(frequencies, BLOCK)
    sample = tl.load(running + slot)
    has_frequency = frequency < frequencies
    channel = tl.arange(0, MOST_CHANNELS)[:, None]
    there = (channel < channels) & has_frequency[None, :]
    index = 2 * (channel * frequencies + frequency[None, :])
    own = slot * 2 * channels * frequencies + index
    dz_real = tl.load(dz + own, there, 0.0)
    dz_imag = tl.load(dz + own + 1, there, 0.0)
    before = tl.load(last_rho + slot)
    now = tl.load(rho + slot)

    w_real = tl.zeros((MOST_CHANNELS, BLOCK), tl.float32)
    w_imag = tl.zeros((MOST_CHANNELS, BLOCK), tl.float32)
    for k in range(channels):
        vector = eigenvectors + 2 * ((channel * channels + k).to(tl.int64) * frequencies + frequency[None, :])
        v_real = tl.load(vector, there, 0.0)
        v_imag = tl.load(vector + 1, there, 0.0)
        g = tl.load(eigenvalues + k * frequencies + frequency, has_frequency, 0.0)
        at = 2 * ((sample * channels + k) * frequencies + frequency)
        real = tl.sum(dz_real * v_real + dz_imag * v_imag, 0)
        imag = tl.sum(dz_imag * v_real - dz_real * v_imag, 0)
        real = _step_in_place(s, dt, q, at, has_frequency, real, g, before, now, alpha)[None, :]
        imag = _step_in_place(s, dt, q, at + 1, has_frequency, imag, g, before, now, alpha)[None, :]
        w_real += real * v_real - imag * v_imag
        w_imag += real * v_imag + imag * v_real
    tl.store(w + own, w_scale * w_real, there)
    tl.store(w + own + 1, w_scale * w_imag, there)
    tl.store(fit + slot * fit_size + index, 0.0, there & (index < fit_size))
    tl.store(fit + slot * fit_size + index + 1, 0.0, there & (index + 1 < fit_size))
