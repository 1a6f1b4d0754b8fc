"""The lasso as a layer."""

from typing import Self, Unpack

import torch
from torch import Tensor, nn

from ..core.checks import check_count
from ..gradients.reconstruction import tapped
from ..model.devices import is_traced
from .base import SparseCoder
from .inputs import check_tensor
from .options import AllOptions, Options, check_keywords
from .weights import carry_over, check_convertible, starting_point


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
        atoms, settings = starting_point(linear, options)
        return carry_over(linear, cls.from_dictionary(atoms, lmbda, **settings))

    def reconstruct(self, codes: Tensor) -> Tensor:
        """The signals that these codes describe."""
        check_tensor("codes", codes)
        if codes.shape[-1:] != (self.n_atoms,):
            raise ValueError(f"codes has shape {tuple(codes.shape)}; pass (..., {self.n_atoms})")
        atoms = self.dictionary
        if codes.is_complex() != atoms.is_complex():
            codes, atoms = codes + 0j, atoms + 0j
        return codes @ atoms if is_traced() else tapped(codes @ atoms, codes, self)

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
