"""From a call's `operator=` and measurements to a signal and a loss, with one probe of the operator."""

from typing import Any

import torch
from torch import Tensor

from ..core.devices import has_values, is_traced, is_transformed
from ..core.precision import full_precision
from ..core.saved_tensors import outside_selective_checkpoint
from ..linalg.measurement import Measurement, Operator, linear
from ..model.scaling import power_of_two
from . import inputs

# The probe's errors may be this share of its values.
TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-6}


def measured_loss(
    given: Any, measured: Tensor, mask: Tensor | None, weights: Tensor | None, sample_ndim: int
) -> tuple[Tensor, Measurement]:
    """The scaled back-projection of the measurements, and their loss. A signal has `sample_ndim` axes."""
    if is_traced() or is_transformed():
        raise RuntimeError(
            "operator= calls Python, which an exported or traced graph and torch.func cannot follow; "
            "call the layer outside them, on a batch"
        )
    inputs.check_tensor("measured", measured)
    operator, measured = _weighted(_as_operator(given), measured, mask, weights)
    with full_precision(measured.device):
        projected = linear(measured, operator.adjoint, operator.forward)
        batch = projected.shape[: max(0, projected.ndim - sample_ndim)]
        if measured.shape[: len(batch)] != batch:
            raise ValueError(
                f"operator.adjoint turns measurements of shape {tuple(measured.shape)} into signals of shape "
                f"{tuple(projected.shape)}; both must have the samples first"
            )
        probe = _Probe(operator, projected.detach().nan_to_num(0.0, 0.0, 0.0), measured, batch)
        if has_values(measured):
            with outside_selective_checkpoint():
                probe.check(is_own=isinstance(given, Operator))
    scale = probe.scale.view(-1, *[1] * sample_ndim)
    finite = measured.where(measured.isfinite(), 0.0)
    loss = Measurement(probe.operator, finite, probe.signal, batch.numel(), scale, [])
    return projected * scale.view(batch + scale.shape[1:]), loss


def _as_operator(given: Any) -> Operator:
    """An `Operator` as it is, or that of a DeepInverse physics."""
    if isinstance(given, Operator):
        return given
    if not (hasattr(given, "A") and hasattr(given, "A_adjoint")):
        raise TypeError(
            f"operator is a {type(given).__name__}; pass ta.Operator(forward, adjoint), "
            "or a DeepInverse LinearPhysics"
        )
    prox = getattr(given, "prox_l2", None)
    # DeepInverse's general prox iterates from a cold start, which ours does not.
    is_general = getattr(prox, "__qualname__", "") == "LinearPhysics.prox_l2"
    return Operator(given.A, given.A_adjoint, None if is_general else prox)


def _weighted(
    operator: Operator, measured: Tensor, mask: Tensor | None, weights: Tensor | None
) -> tuple[Operator, Tensor]:
    """Move a mask and weights into the operator and the measurements. The user's prox no longer fits."""
    if mask is None and weights is None:
        return operator, measured
    roots = measured.real.new_ones(())
    if weights is not None:
        inputs.check_weights(weights, measured)
        inputs.check_weight_values(weights)
        roots = weights.to(roots.dtype).sqrt()
    if mask is not None:
        inputs.check_mask(mask, measured)
        roots = roots * mask
    weighted = Operator(lambda x: roots * operator.forward(x), lambda y: operator.adjoint(roots * y))
    return weighted, roots * torch.where(roots > 0, measured, 0.0)


class _Probe:
    """Tries an operator on the back-projection and on noise, which also shows its size."""

    def __init__(self, operator: Operator, signal: Tensor, measured: Tensor, batch: torch.Size) -> None:
        self.operator = operator
        self.signal = signal
        self.measured = measured
        self.batch = batch
        self.scale = signal.real.new_ones(batch.numel())

    def check(self, is_own: bool) -> None:
        """Refuse an operator that is not what it must be. A physics whose prox is inexact goes without it."""
        forward = self.operator.forward
        generator = torch.Generator().manual_seed(0)
        u, w = (
            torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)
            for like in (self.signal, self.measured)
        )
        of_u = forward(u)
        back = self.operator.adjoint(w)
        self._check_result(of_u, back)
        lengths = self._lengths(self.signal)
        unit = self.signal * self._spread(self._lengths(u) / lengths, u).nan_to_num(0.0, 0.0)
        of_unit = forward(unit)
        sizes = self._lengths(of_u) + self._lengths(of_unit)
        tolerance = TOLERANCES.get(u.real.dtype, 0.1)
        if not (self._lengths(forward(unit - 2 * u) - of_unit + 2 * of_u) <= tolerance * sizes).all():
            raise ValueError(
                "operator.forward is not linear, or is not finite: forward(x − 2y) differs from "
                "forward(x) − 2·forward(y). Take any offset out of the measurements, and leave out noise"
            )
        mismatch = (self._inner(of_u, w) - self._inner(u, back)).abs()
        if not (mismatch <= tolerance * self._lengths(of_u)).all():
            raise ValueError(
                "operator.adjoint is not the adjoint of operator.forward: ⟨forward(x), y⟩ differs from "
                "⟨x, adjoint(y)⟩ in a sample. An inverse will not do. Check its scale, its padding and its "
                "conjugates, and that it does not mix samples; torch.func.vjp(forward, x) gives the adjoint"
            )
        self.scale = power_of_two((self._lengths(u) / self._lengths(of_unit)).square().nan_to_num(1.0, 1.0))
        if self.operator.prox is not None and not self._prox_error(u, of_u - w, back) <= 10 * tolerance:
            if is_own:
                raise ValueError(
                    "operator.prox(v, measured, step) does not minimise step·½‖forward(x) − measured‖² + "
                    "½‖x − v‖², where step has a value for each sample; mend it, or leave it out"
                )
            self.operator = Operator(forward, self.operator.adjoint)

    def _check_result(self, measured: Tensor, signal: Tensor) -> None:
        wanted = self.measured
        if (measured.shape, measured.dtype) != (wanted.shape, wanted.dtype):
            raise ValueError(
                f"operator.forward returns {measured.dtype} of shape {tuple(measured.shape)}, but the "
                f"measurements are {wanted.dtype} of shape {tuple(wanted.shape)}"
            )
        if measured.requires_grad or signal.requires_grad:
            raise ValueError(
                "operator, or its weights, uses a tensor that needs a gradient, and would get none; "
                "detach it, or call requires_grad_(False) on the operator"
            )

    def _prox_error(self, x: Tensor, measured: Tensor, slope: Tensor) -> Tensor:
        """The prox's largest relative error, at a point whose prox is x, where the loss has this slope."""
        assert self.operator.prox is not None
        steps = torch.linspace(1, 2, len(self.scale), device=x.device) * self.scale
        step = self._spread(steps, x)
        return (
            self._lengths(self.operator.prox(x + step * slope, measured, step) - x) / self._lengths(x)
        ).amax()

    def _spread(self, values: Tensor, like: Tensor) -> Tensor:
        return values.view(self.batch + (1,) * (like.ndim - len(self.batch)))

    def _lengths(self, values: Tensor) -> Tensor:
        return torch.linalg.vector_norm(values.reshape(self.batch.numel(), -1), dim=1)

    def _inner(self, a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.reshape(self.batch.numel(), -1).sum(1)
