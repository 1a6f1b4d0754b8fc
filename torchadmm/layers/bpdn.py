"""The lasso as a layer."""

from functools import partial
from typing import Any, Self, Unpack

import torch
from torch import Tensor, nn

from ..core.checks import check_count
from ..gradients.function import differentiable_solve
from ..model.result import Result
from ..model.solvers import Unrolled
from .base import CodingLayer
from .inputs import check_broadcasts, check_leading, check_mask, check_tensor, check_weights
from .options import AllOptions, Options, check_keywords
from .sparse_codes import SparseCodes, blocks_of, dictionaries_at, gather_blocks, rebuilt, rows_at
from .weights import check_convertible, converted


def _keep_forward(layer: nn.Module, arguments: Any) -> None:
    """A hook that does nothing, so that a transformer's fast path calls the layer."""


class BPDN(CodingLayer):
    """Basis pursuit denoising, or the lasso: `min ½‖x·dictionary − signal‖² + ‖λ·x‖₁`.

    It stands where an `nn.Linear` would: signals `(..., in_features)` give codes `(..., n_atoms)`.
    `dictionary` is `(n_atoms, in_features)`, and starts as random unit-norm atoms.
    """

    def __init__(
        self,
        in_features: int,
        n_atoms: int,
        lmbda: float | Tensor | None = None,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **options: Unpack[Options],
    ) -> None:
        check_count("in_features", in_features)
        check_count("n_atoms", n_atoms)
        check_keywords(BPDN, options)
        super().__init__((n_atoms, in_features), lmbda, device=device, dtype=dtype, **options)
        self.in_features = in_features
        self.n_atoms = n_atoms
        self.out_features = n_atoms
        self.register_forward_pre_hook(_keep_forward)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if _keep_forward not in self._forward_pre_hooks.values():
            self.register_forward_pre_hook(_keep_forward)

    def forward(
        self,
        signal: Tensor,
        lmbda: float | Tensor | None = None,
        mask: Tensor | None = None,
        weights: Tensor | None = None,
        *,
        dictionary: Tensor | None = None,
        operator: Any = None,
    ) -> Tensor:
        """The codes of `solve`, times `gain` and plus `bias` if the layer has them."""
        if not (isinstance(signal, Tensor) and signal.is_nested):
            return super().forward(signal, lmbda, mask, weights, dictionary=dictionary, operator=operator)
        rows = signal.unbind()  # As `nn.TransformerEncoder` passes padded sequences.
        codes = super().forward(
            torch.cat(rows), lmbda, mask, weights, dictionary=dictionary, operator=operator
        )
        return torch.nested.as_nested_tensor(
            list(codes.split([len(row) for row in rows])), layout=signal.layout
        )

    @classmethod
    def from_dictionary(
        cls,
        dictionary: Tensor,
        lmbda: float | Tensor | None = None,
        freeze: bool = True,
        **options: Unpack[AllOptions],
    ) -> Self:
        """A layer with a copy of these atoms, one in each row, used as given unless `unit_norm=True`."""
        check_tensor("dictionary", dictionary)
        if dictionary.ndim != 2 or not dictionary.numel():
            raise ValueError(f"dictionary has shape {tuple(dictionary.shape)}; pass (n_atoms, in_features)")
        return cls._holding(dictionary, freeze, dictionary.shape[1], len(dictionary), lmbda, **options)

    @classmethod
    def from_linear(
        cls, linear: nn.Linear, lmbda: float | Tensor | None = None, **options: Unpack[AllOptions]
    ) -> Self:
        """A layer that starts from this one's weights, as `CBPDN.from_conv` describes."""
        check_convertible(linear, (nn.Linear,))
        return converted(linear, partial(cls.from_dictionary, lmbda=lmbda), options)

    @torch.no_grad()
    def sparse_codes(
        self,
        signal: Tensor,
        lmbda: float | Tensor | None = None,
        mask: Tensor | None = None,
        weights: Tensor | None = None,
        dictionary: Tensor | None = None,
        progress: bool | None = None,
    ) -> SparseCodes:
        """The codes of `solve` as indices and values, for any number of signals.

        It codes a block of them at a time, so its memory does not grow with their number. It has no
        gradient, calls no hooks, and does not move the λ of a `density`.

        Args:
            progress: Whether to show a bar. `None` shows one once the work has taken two seconds.
        """
        check_tensor("signal", signal)
        self._check_signal(signal)
        signal = self._broadcast(signal, dictionary)
        atoms = self._dictionary_for(dictionary)
        batch = signal.shape[:-1]
        asked = lmbda
        lmbda = self.lmbda if lmbda is None else lmbda
        sigmas = self._sigmas
        if mask is not None:
            check_mask(mask, signal)
        if weights is not None:
            check_weights(weights, signal)
        if isinstance(lmbda, Tensor):
            check_broadcasts("lmbda", lmbda, "codes", (*batch, self.n_atoms))
        if sigmas is not None:
            sigmas = self._sigmas_for(sigmas, signal, signal.real.new_empty(0, 1)).view(*batch, 1)

        def solve(samples: Tensor) -> tuple[Tensor, Result]:
            part, own_mask, own_weights, own_sigmas = (
                rows_at(values, batch, samples) for values in (signal, mask, weights, sigmas)
            )
            is_shared = not isinstance(lmbda, Tensor) or lmbda.ndim < 2
            own_lmbda = lmbda if is_shared else rows_at(lmbda, batch, samples)
            given = None if dictionary is None else dictionaries_at(atoms, batch, samples)
            problem = self._problem_for(
                part, own_lmbda, own_mask, own_weights, given, atoms, own_sigmas, is_kept=False
            )
            if call := self._density_call(problem, asked, dictionary, follows=False):
                problem = call.problem
            if isinstance(self.solver, Unrolled):
                solved = self._solve_in_steps(problem, dictionary, None, [])
            else:
                solved = differentiable_solve(problem, self._settings)
            return self._shaped(solved.codes, part), solved.result

        indices, values, result = gather_blocks(solve, blocks_of(atoms, batch), progress)
        if not isinstance(self.solver, Unrolled):
            result.complain(self._settings)
        shape = *batch, indices.shape[1]
        return SparseCodes(indices.view(shape), values.view(shape), result.status.view(batch), self.n_atoms)

    def reconstruct(self, codes: Tensor | SparseCodes, *, dictionary: Tensor | None = None) -> Tensor:
        """The signals that these codes describe."""
        atoms = self._dictionary_for(dictionary)
        if isinstance(codes, SparseCodes):
            if codes.n_atoms != self.n_atoms:
                raise ValueError(f"codes are for {codes.n_atoms} atoms, but the layer has {self.n_atoms}")
            check_leading("codes", codes.values, atoms)
            return rebuilt(codes, atoms)
        check_tensor("codes", codes)
        if codes.shape[-1:] != (self.n_atoms,):
            raise ValueError(f"codes has shape {tuple(codes.shape)}; pass (..., {self.n_atoms})")
        if codes.is_complex() != atoms.is_complex():
            codes = codes + 0j
            atoms = atoms + 0j
        if atoms.ndim > 2:
            check_leading("codes", codes, atoms)
            return torch.einsum("...m,...mn->...n", codes, atoms)
        return codes @ atoms

    def _check_signal(self, signal: Tensor) -> None:
        if signal.shape[-1:] != (self.in_features,):
            message = (
                f"signal has shape {tuple(signal.shape)}; pass (..., {self.in_features}) "
                f"for a dictionary of shape {tuple(self.weight.shape)}"
            )
            if signal.shape[-1:] == (self.n_atoms,):
                message += ". Atoms go in rows: if yours are in columns, transpose it: dictionary.T"
            raise ValueError(message)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, n_atoms={self.n_atoms}, {super().extra_repr()}"
