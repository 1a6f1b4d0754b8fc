"""From a caller's tensors to the problem that is solved, and back."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.devices import (
    has_values,
    holds_values,
    is_differentiated,
    is_on_host,
    is_traced,
    is_transformed,
    moved_like,
)
from ..core.per_sample import per_sample
from ..model.coding_problem import CodingProblem
from ..model.likelihoods import Likelihood
from ..model.losses import WeightedBound
from ..model.recognition import check_no_trainable_terms, check_nonnegative
from ..model.solvers import ADMM, OMP, Unrolled
from ..model.terms import LASSO, as_pairs, from_pairs, paired_atoms
from . import inputs
from .loading import Loadable
from .measuring import measured_loss
from .options import check_density, check_options, check_takes_operator, check_terms
from .stored import holds_infinity

HALF_PRECISION = (torch.float16, torch.bfloat16)
REAL_DTYPES = {torch.complex64: torch.float32, torch.complex128: torch.float64} | dict.fromkeys(
    HALF_PRECISION, torch.float32
)


def stacked_dictionaries(dictionary: Tensor, batch: torch.Size) -> tuple[Tensor, Tensor | None]:
    """BPDN's dictionaries on one axis, and the index of each sample's where samples share them."""
    leading = dictionary.shape[:-2]
    shape = dictionary.shape[-2:]
    if not leading or (not is_traced() and leading.numel() == 1):
        return dictionary.reshape(shape), None
    if not is_traced() and not batch.numel():  # Any one will do, and the sum gives each a gradient.
        return dictionary.flatten(0, -3).sum(0), None
    if is_traced() or is_transformed() or batch.numel() == leading.numel():
        return dictionary.expand(*batch, *shape).reshape(-1, *shape), None
    owners = torch.arange(leading.numel(), device=dictionary.device).view(leading)
    return dictionary.flatten(0, -3), owners.expand(batch).flatten()


class ProblemBuilder(Loadable):
    """A layer that checks its arguments, and turns them into a `CodingProblem`."""

    def _check_signal(self, signal: Tensor) -> None:
        raise NotImplementedError

    def _batch_shape(self, signal: Tensor) -> torch.Size:
        return signal.shape[: 1 - self.weight.ndim]

    def _as_batch(self, values: Tensor) -> Tensor:
        """Reshape values to exactly one axis of samples."""
        leading = values.ndim - self.weight.ndim
        return values[None] if leading < 0 else values.flatten(0, leading)

    def _shaped(self, codes: Tensor, signal: Tensor) -> Tensor:
        """Give codes the leading axes and the class of the signal, and the layer's half precision."""
        dtype = self.weight.dtype
        if signal.dtype.is_complex or dtype.is_complex:
            codes = from_pairs(codes)
        if signal.ndim != codes.ndim:
            codes = codes.reshape(self._batch_shape(signal) + codes.shape[1:])
        if type(signal) is not Tensor and not is_traced() and type(codes) is Tensor and holds_values(signal):
            codes = codes.as_subclass(type(signal[..., :0]))
        return codes.to(dtype) if dtype in HALF_PRECISION and not codes.is_complex() else codes

    def _posed(
        self,
        given: Tensor,
        lmbda: float | Tensor | None,
        mask: Tensor | None,
        weights: Tensor | None,
        dictionary: Tensor | None,
        operator: Any,
        is_kept: bool = True,
    ) -> tuple[Tensor, CodingProblem]:
        """A call's signal, and its problem. Under an `operator`, the signal is a back-projection."""
        if operator is None:
            signal = self._broadcast(given, dictionary)
            return signal, self._problem_for(signal, lmbda, mask, weights, dictionary, is_kept=is_kept)
        check_takes_operator(self)
        signal, loss = measured_loss(operator, given, mask, weights, self.weight.ndim - 1)
        if self.weight.is_complex() and not signal.is_complex():
            raise TypeError("the dictionary is complex, but operator.adjoint returns real signals")
        if self._broadcast(signal, dictionary).shape != signal.shape:
            raise ValueError(
                "operator= takes one dictionary for each sample at most; expand the measurements"
            )
        problem = self._problem_for(signal, lmbda, None, None, dictionary, is_kept=is_kept)
        return signal, replace(problem, terms=replace(problem.terms, loss=loss, is_lasso=False))

    def _problem_for(
        self,
        signal: Tensor,
        lmbda: float | Tensor | None,
        mask: Tensor | None,
        weights: Tensor | None,
        given: Tensor | None = None,
        own: Tensor | None = None,
        sigmas: Tensor | None = None,
        is_kept: bool = True,
    ) -> CodingProblem:
        """Check a call's arguments, and build its problem.

        Args:
            given: A dictionary for this call.
            own: The layer's dictionary, if the caller has it at hand.
            sigmas: In place of the layer's own.
            is_kept: Whether the problem outlives the call, and so needs copies of the parameters.
        """
        self._take_extra_state()
        dtype = self._working_dtype(signal)
        eager = not is_traced()
        weight = self.weight
        is_complex = signal.dtype.is_complex or weight.dtype.is_complex
        if eager and self._checked_for != (weight.shape, is_complex):
            check_options(self)
            check_terms(self, tuple(weight.shape), is_complex)
            if self._density is not None:
                check_density(self, self._density)
            self._checked_for = weight.shape, is_complex
        if eager or not torch.jit.is_tracing():  # It would warn of every size that is compared.
            self._check_signal(signal)
        if mask is not None:
            inputs.check_mask(mask, signal)
            mask = mask.expand_as(signal)
            signal = torch.where(mask, signal, 0.0)
        terms = self._terms["complex" if is_complex else "plain" if weights is None else "weighted"]
        if weights is not None:
            weights = self._weights_for(weights, signal, dtype)
            signal = torch.where((weights > 0) | signal.isfinite(), signal, 0.0)
        if terms is not LASSO and isinstance(terms.loss, Likelihood):
            signal = signal if weights is None else torch.where(weights > 0, signal, 0.0)
            signal = inputs.within_range(signal, terms.loss)
        if mask is not None and terms is not LASSO:  # Other terms take a mask as weights.
            weights = mask.to(dtype) if weights is None else weights * mask
            mask = None

        if (sigmas := self._sigmas if sigmas is None else sigmas) is not None:
            weights = self._as_batch(
                torch.ones_like(signal.real, dtype=dtype) if weights is None else weights
            )
            sigmas = self._sigmas_for(sigmas, signal, weights)
            weights = WeightedBound.weights_for(weights, sigmas, self._as_batch(signal)).view(signal.shape)

        dictionary = own if given is None and own is not None else self._dictionary_for(given)
        owners = None
        if dictionary.ndim > weight.ndim:
            dictionary, owners = stacked_dictionaries(dictionary, signal.shape[:-1])
        batch = self._as_batch(signal)
        frozen = eager and not is_differentiated(dictionary)
        is_copy = (self.unit_norm and given is None) or not is_kept
        has_memo = frozen and is_kept and dictionary.ndim == weight.ndim and not is_transformed()
        if is_complex:
            pair = paired_atoms if dictionary.ndim == weight.ndim else torch.vmap(paired_atoms)
            dictionary = pair(dictionary.resolve_conj())
            batch = as_pairs(batch.resolve_conj())
        batch = batch.to(dtype)
        if dictionary.ndim > weight.ndim and not dictionary.is_contiguous():
            dictionary = dictionary.contiguous()
            is_copy = True
        if not is_copy:  # A Solution must stay right after an optimiser step.
            dictionary = self._memo.copy_of(dictionary) if has_memo else dictionary.clone()
        uses_lmbda = terms.uses_lmbda and not isinstance(self.solver, OMP)
        problem = CodingProblem(
            batch if isinstance(self.solver, Unrolled) else batch.contiguous(),
            dictionary.to(dtype),
            (self._lmbda_for if uses_lmbda else self._switches)(lmbda, signal, batch),
            None if mask is None else self._as_batch(mask).contiguous(),
            weights=None if weights is None else self._as_batch(weights).contiguous(),
            terms=terms,
            l2=self.l2,
            nonnegative=self.nonnegative,
            geometry=self._geometry,
            memo=self._memo if has_memo else None,
            owners=owners,
        )
        if eager and self.nonnegative and not is_transformed() and has_values(batch):
            check_nonnegative(problem)
        if terms is not LASSO and isinstance(self.solver, ADMM) and torch.is_grad_enabled():
            check_no_trainable_terms(problem)
        return problem

    def _broadcast(self, signal: Tensor, dictionary: Tensor | None) -> Tensor:
        """The signal, with the leading dimensions of a dictionary that has some."""
        if not isinstance(dictionary, Tensor) or self.weight.ndim > 2 or dictionary.ndim <= 2:
            return signal
        inputs.check_tensor("signal", signal)
        inputs.check_leading("signal", signal, dictionary)
        return signal.expand(*torch.broadcast_shapes(signal.shape[:-1], dictionary.shape[:-2]), -1)

    def _sigmas_for(self, sigmas: Tensor, signal: Tensor, batch: Tensor) -> Tensor:
        """Give the deviations the axes of the batch. They may come with the signal's axes too."""
        shape = self._batch_shape(signal)
        if sigmas.ndim == signal.ndim and sigmas.shape[len(shape) :].numel() == 1:
            sigmas = sigmas.reshape(sigmas.shape[: len(shape)])
        inputs.check_broadcasts("sigma", sigmas, "samples", shape)
        return moved_like(sigmas, batch).expand(shape).reshape(-1, *[1] * (batch.ndim - 1))

    def _dictionary_for(self, given: Tensor | None) -> Tensor:
        """Check and return a call's own dictionary, or else the layer's."""
        if given is None:
            return self.dictionary
        inputs.check_tensor("dictionary", given)
        inputs.check_device("dictionary", given, self.weight.device)
        is_matrix = self.weight.ndim == 2
        if (
            not torch.jit.is_tracing()
            and (given.shape[-2:] if is_matrix else given.shape) != self.weight.shape
        ):
            hint = (
                "It may have leading dimensions" if is_matrix else "For one for each sample, use torch.vmap"
            )
            raise ValueError(
                f"dictionary has shape {tuple(given.shape)}; pass that of the layer's own, "
                f"{tuple(self.weight.shape)}. {hint}"
            )
        # Under autocast, a computed dictionary comes in half precision.
        if given.dtype != self.weight.dtype and not (
            given.dtype in HALF_PRECISION and not self.weight.is_complex()
        ):
            raise TypeError(
                f"dictionary is {given.dtype} but the layer is {self.weight.dtype}; convert one of them"
            )
        return given

    def _weights_for(self, weights: Tensor, signal: Tensor, dtype: torch.dtype) -> Tensor:
        if not torch.jit.is_tracing():
            inputs.check_weights(weights, signal)
        if not is_traced() and not is_transformed("Vmap"):
            inputs.check_weight_values(weights)
        return weights.to(dtype).expand_as(signal)

    def _working_dtype(self, signal: Tensor) -> torch.dtype:
        """Check the signal's dtype, and return that of the solve. Half precision is solved in float32."""
        inputs.check_tensor("signal", signal)
        inputs.check_device("signal", signal, self.weight.device)
        own, given = [REAL_DTYPES.get(t.dtype, t.dtype) for t in (self.weight, signal)]
        if own != given:
            for_signal = own.to_complex() if signal.is_complex() else self.weight.real.dtype
            for_layer = given.to_complex() if self.weight.is_complex() else signal.real.dtype
            raise TypeError(
                f"signal is {signal.dtype} but the dictionary is {self.weight.dtype}; "
                f"pass signal.to({for_signal}), or call layer.to({for_layer})"
            )
        return own

    def _switches(self, given: float | Tensor | None, signal: Tensor, batch: Tensor) -> Tensor:
        """What stands in for an unused λ. Under `OMP` it stays infinite where it switches atoms off."""
        is_pursuit = isinstance(self.solver, OMP)
        if given is None:
            may_switch_off = self._switches_off
        elif isinstance(given, Tensor) and (is_traced() or is_transformed()):
            may_switch_off = given.ndim > 0
        else:
            may_switch_off = holds_infinity(given)
        if not may_switch_off:
            return batch.new_full((1,) * batch.ndim, float(not is_pursuit))
        if not is_pursuit:
            unused = self.regularizer if self.loss.uses_lmbda else self.loss
            raise ValueError(
                f"{unused!r} uses no lmbda, so an infinite one cannot switch atoms off. Leave lmbda out, "
                "and pass a dictionary= without those atoms; BPDN takes one for each sample"
            )
        lmbda = self._lmbda_for(given, signal, batch).detach().expand(-1, self.weight.shape[0])
        return lmbda.where(lmbda == math.inf, 0.0)

    def _lmbda_for(self, given: float | Tensor | None, signal: Tensor, batch: Tensor) -> Tensor:
        """Check a call's λ, or take the layer's, and give it the axes of the batch's codes."""
        lmbda = self.lmbda.clone() if given is None else given
        ndim = self.weight.ndim
        if not isinstance(lmbda, Tensor):
            if not is_traced():
                inputs.check_lmbda_number(lmbda, self._refuses_zero)
            return batch.new_full((1,) * ndim, lmbda)
        inputs.check_real_tensor("lmbda", lmbda)
        batch_shape = self._batch_shape(signal)
        if lmbda.ndim and not torch.jit.is_tracing():
            inputs.check_device("lmbda", lmbda, signal.device)
            grid = () if self._geometry is None else self._geometry.output(signal.shape[2 - ndim :])
            per_atom = (self.weight.shape[0],) + (1,) * (ndim - 2)
            hint = f", such as {per_atom} for one value per atom"
            inputs.check_broadcasts("lmbda", lmbda, "codes", (*batch_shape, per_atom[0], *grid), hint)
        if lmbda.ndim < ndim:
            lmbda = lmbda[(None,) * (ndim - lmbda.ndim)]
        elif len(batch_shape) > 1 and math.prod(lmbda.shape[:-1]) != 1:
            lmbda = self._as_batch(lmbda.expand(*batch_shape, -1))
        else:
            lmbda = self._as_batch(lmbda)
        if given is not None and not is_traced() and not is_transformed("Vmap"):
            checked = lmbda
            if len(lmbda) == len(batch) and is_on_host(lmbda) and is_on_host(batch) and lmbda.isnan().any():
                # What was computed from a broken sample is NaN too, and spoils that sample alone.
                checked = lmbda.masked_fill(per_sample(~batch.flatten(1).isfinite().all(1), lmbda), 1.0)
            inputs.check_lmbda_values(checked, self._refuses_zero)
        return moved_like(lmbda, batch)
