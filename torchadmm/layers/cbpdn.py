"""The convolutional lasso as a layer."""

from collections.abc import Sequence
from typing import Literal, Self, Unpack

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.checks import check_choice, check_count
from .base import SparseCoder
from .embedding import ConvEmbedding, Embedding
from .inputs import check_real_tensor
from .parameters import AllOptions, Options, check_keywords


def _sizes(name: str, value: int | Sequence[int], ndim: int | None = None) -> tuple[int, ...]:
    sizes = tuple(value) if isinstance(value, Sequence) else (value,) * (ndim or 2)
    if len(sizes) not in ((ndim,) if ndim else (1, 2, 3)):
        raise ValueError(f"{name} is {value!r}; pass an integer, or {ndim or '1 to 3'} of them")
    for size in sizes:
        check_count(name, size)
    return tuple(map(int, sizes))


class CBPDN(SparseCoder):
    """Convolutional basis pursuit denoising: `min ½‖Σₘ filterₘ ∗ xₘ − signal‖² + ‖λ·x‖₁`.

    It stands where an `nn.Conv2d` would: signals `(B, in_channels, *size)`, or unbatched ones, give codes
    `(B, out_channels, *ceil(size / stride))`. `dictionary` is `(out_channels, in_channels, *kernel_size)`,
    and starts as random unit-norm filters. `kernel_size` has 1 to 3 sizes; an integer means two.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | Sequence[int],
        lmbda: float | Tensor = 0.1,
        stride: int | Sequence[int] = 1,
        padding_mode: Literal["circular", "zeros"] = "circular",
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **options: Unpack[Options],
    ) -> None:
        check_count("in_channels", in_channels)
        check_count("out_channels", out_channels)
        check_choice("padding_mode", padding_mode, ("circular", "zeros"))
        kernel = _sizes("kernel_size", kernel_size)
        check_keywords(CBPDN, options)
        super().__init__((out_channels, in_channels, *kernel), lmbda, device=device, dtype=dtype, **options)
        self.in_channels, self.out_channels, self.kernel_size = in_channels, out_channels, kernel
        self.stride, self.padding_mode = _sizes("stride", stride, len(kernel)), padding_mode

    @classmethod
    def from_dictionary(
        cls,
        dictionary: Tensor,
        lmbda: float | Tensor,
        freeze: bool = True,
        *,
        stride: int | Sequence[int] = 1,
        padding_mode: Literal["circular", "zeros"] = "circular",
        **options: Unpack[AllOptions],
    ) -> Self:
        """A layer with a copy of these filters, used as given unless `unit_norm=True`."""
        check_real_tensor("dictionary", dictionary)
        if not 3 <= dictionary.ndim <= 5 or not dictionary.numel():
            raise ValueError(
                f"dictionary has shape {tuple(dictionary.shape)}; pass (filters, channels, *kernel) "
                "with 1 to 3 kernel sizes"
            )
        filters, channels, *kernel = dictionary.shape
        return cls._holding(
            dictionary, freeze, channels, filters, kernel, lmbda, stride, padding_mode, **options
        )

    def reconstruct(self, codes: Tensor, size: int | Sequence[int] | None = None) -> Tensor:
        """The adjoint of `conv(pad(signal, ((k − 1)//2, k//2), padding_mode), dictionary, stride)`.

        With a stride, signals of several sizes have codes of one size. `size` chooses; the default is the
        largest, the codes' size times the stride.
        """
        check_real_tensor("codes", codes)
        self._check_layout("codes", codes, self.out_channels)
        ndim = len(self.kernel_size)
        output = codes.shape[-ndim:]
        largest = tuple(n * s for n, s in zip(output, self.stride, strict=True))
        size = largest if size is None else _sizes("size", size, ndim)
        if any(not full - s < n <= full for n, full, s in zip(size, largest, self.stride, strict=True)):
            raise ValueError(f"size is {size}; pass the size of a signal whose codes are {tuple(output)}")

        transpose = (F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d)[ndim - 1]
        signal = transpose(
            codes, self.dictionary, stride=self.stride, output_padding=[s - 1 for s in self.stride]
        )
        for axis, n, k in zip(range(-ndim, 0), size, self.kernel_size, strict=True):
            if self.padding_mode == "zeros":
                signal = signal.narrow(axis, (k - 1) // 2, n)
            else:
                target = (torch.arange(signal.shape[axis], device=codes.device) - (k - 1) // 2) % n
                signal = torch.zeros_like(signal.narrow(axis, 0, n)).index_add(
                    signal.ndim + axis, target, signal
                )
        return signal

    def _check_layout(self, name: str, values: Tensor, channels: int) -> None:
        ndim = len(self.kernel_size)
        if (
            values.ndim - ndim not in (1, 2)
            or values.shape[-ndim - 1] != channels
            or 0 in values.shape[-ndim:]
        ):
            sizes = ", ".join(("length",) if ndim == 1 else ("depth", "height", "width")[-ndim:])
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}; pass (batch, {channels}, {sizes}) or ({channels}, "
                f"{sizes}), with channels first. The dictionary, {tuple(self.weight.shape)}, is read as "
                "(filters, channels, *kernel); permute it if it has another layout"
            )

    def _embedding(self, signal: Tensor) -> Embedding:
        self._check_layout("signal", signal, self.in_channels)
        size, circular = tuple(signal.shape[-len(self.kernel_size) :]), self.padding_mode == "circular"
        if circular and any(k > n for k, n in zip(self.kernel_size, size, strict=True)):
            raise ValueError(
                f"signal has size {size}, smaller than the filters' kernel_size {self.kernel_size}; "
                "pass a larger signal or smaller filters, or use padding_mode='zeros'"
            )
        return ConvEmbedding(signal.shape, self.weight.shape, self.stride, circular)

    def extra_repr(self) -> str:
        return (
            f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}, stride={self.stride}, "
            f"padding_mode={self.padding_mode!r}, {super().extra_repr()}"
        )
