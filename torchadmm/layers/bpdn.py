"""The lasso as a layer."""

from functools import partial
from typing import Any, Self, Unpack

import torch
from torch import Tensor, nn

from ..core.checks import check_count
from ..gradients.reconstruction import tapped
from ..tensors.devices import is_traced
from .base import SparseCoder
from .inputs import check_tensor
from .options import AllOptions, Options, check_keywords
from .weights import check_convertible, converted


def _keep_forward(layer: nn.Module, arguments: Any) -> None:
    """A transformer's fast path only reads its children's weights, unless one of them has a hook."""


class BPDN(SparseCoder):
    """Basis pursuit denoising, or the lasso: `min ½‖x·dictionary − signal‖² + ‖λ·x‖₁`.

    It stands where an `nn.Linear` would: signals `(..., in_features)` give codes `(..., n_atoms)`.
    `dictionary` is `(n_atoms, in_features)`, and starts as random unit-norm atoms.
    """

    def __init__(
        self,
        in_features: int,
        n_atoms: int,
        lmbda: float | Tensor = 0.1,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **options: Unpack[Options],
    ) -> None:
        check_count("in_features", in_features)
        check_count("n_atoms", n_atoms)
        check_keywords(BPDN, options)
        super().__init__((n_atoms, in_features), lmbda, device=device, dtype=dtype, **options)
        self.in_features, self.n_atoms = in_features, n_atoms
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
    ) -> Tensor:
        """The codes of `solve`, times `gain` and plus `bias` if the layer has them."""
        if not (isinstance(signal, Tensor) and signal.is_nested):
            return super().forward(signal, lmbda, mask, weights, dictionary=dictionary)
        rows = signal.unbind()  # As `nn.TransformerEncoder` passes padded sequences.
        codes = super().forward(torch.cat(rows), lmbda, mask, weights, dictionary=dictionary)
        return torch.nested.as_nested_tensor(
            list(codes.split([len(row) for row in rows])), layout=signal.layout
        )

    @classmethod
    def from_dictionary(
        cls,
        dictionary: Tensor,
        lmbda: float | Tensor = 0.1,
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
        cls, linear: nn.Linear, lmbda: float | Tensor = 0.1, **options: Unpack[AllOptions]
    ) -> Self:
        """A layer that starts from this one's weights, as `CBPDN.from_conv` describes."""
        check_convertible(linear, (nn.Linear,))
        return converted(linear, partial(cls.from_dictionary, lmbda=lmbda), options)

    def reconstruct(self, codes: Tensor, *, dictionary: Tensor | None = None) -> Tensor:
        """The signals that these codes describe."""
        check_tensor("codes", codes)
        if codes.shape[-1:] != (self.n_atoms,):
            raise ValueError(f"codes has shape {tuple(codes.shape)}; pass (..., {self.n_atoms})")
        atoms = self._dictionary_for(dictionary)
        if codes.is_complex() != atoms.is_complex():
            codes, atoms = codes + 0j, atoms + 0j
        return codes @ atoms if is_traced() else tapped(codes @ atoms, codes, self, dictionary)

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
