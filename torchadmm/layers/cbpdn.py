"""The convolutional lasso as a layer."""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, Literal, ParamSpec, Self, Unpack

import torch
from torch import Tensor, nn

from ..core.checks import check_choice, check_count
from ..core.devices import is_traced
from ..model.geometry import Geometry
from ..model.terms import as_pairs, from_pairs, paired_atoms
from .base import CodingLayer
from .filter_banks import banks_support, joined_banks
from .inputs import check_tensor
from .options import AllOptions, Options, check_keywords
from .parameters import ATOMS_FOLLOW
from .weights import check_convertible, converted

Arguments = ParamSpec("Arguments")
Size = int | Sequence[int]
Padding = Size | Literal["same", "valid"] | None
PaddingMode = Literal["circular", "zeros"]


def _sizes(name: str, value: Any, ndim: int | None = None, low: int = 1) -> tuple[int, ...]:
    """Check an integer or a sequence of them, and give one for each axis."""
    sizes = tuple(value) if isinstance(value, Sequence) else (value,) * (ndim or 2)
    if len(sizes) not in ((ndim,) if ndim else (1, 2, 3)):
        raise ValueError(f"{name} is {value!r}; pass an integer, or {ndim or '1 to 3'} of them")
    for size in sizes:
        check_count(name, size, low)
    return tuple(map(int, sizes))


def _refuses_a_stride(init: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Make a constructor refuse an integer in the fourth place, where `nn.Conv2d` has its stride."""

    @wraps(init)
    def checked(*given: Arguments.args, **named: Arguments.kwargs) -> None:
        if len(given) > 4 and type(fourth := given[4]) is int and fourth > 0 and not ATOMS_FOLLOW.get():
            raise TypeError(
                "CBPDN's fourth argument is lmbda, not the stride as in Conv2d. "
                f"Pass stride={fourth} and padding= by name, or lmbda={fourth} if that is meant"
            )
        init(*given, **named)

    return checked


class CBPDN(CodingLayer):
    """Convolutional basis pursuit denoising: `min ½‖Σₘ filterₘ ∗ xₘ − signal‖² + ‖λ·x‖₁`.

    It stands where an `nn.Conv2d` would: signals `(B, in_channels, *size)`, or unbatched ones, give codes of
    the convolution's shape. `dictionary` is `(out_channels, in_channels / groups, *kernel_size)`, and
    starts as random unit-norm filters.

    Args:
        out_channels: The number of filters. For filters of several sizes, a list with the number of each.
        kernel_size: 1 to 3 sizes. An integer means two. With a list of `out_channels`, a list of as many.
        padding: As in `nn.Conv2d`. `None` centres the filters, for codes of size `ceil(size / stride)`.
        padding_mode: `None` is `"zeros"` if `padding` is given, and else `"circular"`.
    """

    @_refuses_a_stride
    def __init__(
        self,
        in_channels: int,
        out_channels: int | Sequence[int],
        kernel_size: Size | Sequence[Size],
        lmbda: float | Tensor | None = None,
        stride: Size = 1,
        padding_mode: PaddingMode | None = None,
        *,
        padding: Padding = None,
        dilation: Size = 1,
        groups: int = 1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **options: Unpack[Options],
    ) -> None:
        support = None
        if isinstance(out_channels, Sequence):
            if not isinstance(kernel_size, Sequence) or not 0 < len(out_channels) == len(kernel_size):
                raise ValueError(
                    f"kernel_size is {kernel_size!r}; pass one for each of out_channels, {out_channels}"
                )
            support = banks_support(out_channels, [_sizes("kernel_size", size) for size in kernel_size])
            out_channels = len(support)
            kernel_size = support.shape[2:]
        for name, count in (("in_channels", in_channels), ("out_channels", out_channels), ("groups", groups)):
            check_count(name, count)
        if in_channels % groups or out_channels % groups:
            raise ValueError(
                f"groups is {groups}; pass a divisor of both {in_channels} and {out_channels} channels"
            )
        padding_mode = padding_mode or ("circular" if padding is None else "zeros")
        check_choice("padding_mode", padding_mode, ("circular", "zeros"))
        check_keywords(CBPDN, options)
        kernel = _sizes("kernel_size", kernel_size)
        self.in_channels = in_channels
        self.out_channels = out_channels
        self.kernel_size = kernel
        self.stride = _sizes("stride", stride, len(kernel))
        self.dilation = _sizes("dilation", dilation, len(kernel))
        if isinstance(padding, str):
            check_choice("padding", padding, ("same", "valid"))
            if padding == "same" and max(self.stride) > 1:
                raise ValueError("padding is 'same', which no stride allows; pass numbers, or leave it out")
        self.padding = (
            padding
            if padding is None or isinstance(padding, str)
            else _sizes("padding", padding, len(kernel), 0)
        )
        self.padding_mode = padding_mode
        self.groups = groups
        super().__init__(
            (out_channels, in_channels // groups, *kernel), lmbda, device=device, dtype=dtype, **options
        )
        if support is not None:
            self.support = support.to(self.weight.device)
            self.reset_parameters()

    @classmethod
    def from_dictionary(
        cls,
        dictionary: Any,
        lmbda: float | Tensor | None = None,
        freeze: bool = True,
        *,
        stride: Size = 1,
        padding_mode: PaddingMode | None = None,
        padding: Padding = None,
        dilation: Size = 1,
        groups: int = 1,
        **options: Unpack[AllOptions],
    ) -> Self:
        """A layer with a copy of these filters, used as given unless `unit_norm=True`.

        A list of tensors gives filters of several sizes, which keep those sizes in training.
        """
        banks = None
        if isinstance(dictionary, list | tuple) and dictionary and isinstance(dictionary[0], Tensor):
            banks = dictionary
            dictionary = joined_banks(dictionary)
        check_tensor("dictionary", dictionary)
        check_count("groups", groups)
        if not 3 <= dictionary.ndim <= 5 or not dictionary.numel():
            raise ValueError(
                f"dictionary has shape {tuple(dictionary.shape)}; pass (filters, channels, *kernel) "
                "with 1 to 3 kernel sizes"
            )
        filters, channels, *kernel = dictionary.shape
        if banks is not None:
            filters = [len(bank) for bank in banks]
            kernel = [bank.shape[2:] for bank in banks]
        arguments = (channels * groups, filters, kernel, lmbda, stride, padding_mode)
        placing = {"padding": padding, "dilation": dilation, "groups": groups}
        return cls._holding(dictionary, freeze, *arguments, **placing, **options)

    @classmethod
    def from_conv(
        cls,
        conv: nn.Conv1d | nn.Conv2d | nn.Conv3d,
        lmbda: float | Tensor | None = None,
        **options: Unpack[AllOptions],
    ) -> Self:
        """A layer with this convolution's shapes, which starts from its weights. The solver is `Unrolled(2)`.

        It keeps `weight`, whose directions are the dictionary and whose lengths are `gain`. With
        `Unrolled(1)` and λ near zero the layer gives what the convolution gave.
        """
        check_convertible(conv, (nn.Conv1d, nn.Conv2d, nn.Conv3d))
        placing = {
            name: getattr(conv, name) for name in ("stride", "padding", "padding_mode", "dilation", "groups")
        }
        return converted(conv, partial(cls.from_dictionary, lmbda=lmbda, **placing), options)

    def reconstruct(
        self, codes: Tensor, size: Size | None = None, *, dictionary: Tensor | None = None
    ) -> Tensor:
        """The signals that these codes describe: the adjoint of the layer's convolution.

        With a stride, signals of several sizes have codes of one size. `size` chooses; the default is the one
        nearest to the codes' size times the stride.
        """
        check_tensor("codes", codes)
        self._check_layout("codes", codes, self.out_channels)
        geometry = self._geometry
        ndim = len(self.kernel_size)
        assert geometry is not None
        output = tuple(codes.shape[-ndim:])
        if size is None:
            ranges = zip(geometry.smallest_signal(output), output, self.stride, strict=True)
            size = tuple([min(max(n * s, least), least + s - 1) for least, n, s in ranges])
        elif not is_traced() or not isinstance(size, Sequence):
            size = _sizes("size", size, ndim)
        if geometry.output(size) != output or min(size) < 1:
            raise ValueError(f"size is {size}; pass the size of a signal whose codes are {output}")
        filters = self._dictionary_for(dictionary)
        if codes.is_complex() or filters.is_complex():
            batch = as_pairs(self._as_batch(codes))
            signals = from_pairs(geometry.synthesize(batch, paired_atoms(filters), size))
            return signals if codes.ndim == signals.ndim else signals[0]
        return geometry.synthesize(codes, filters, size)

    def _make_geometry(self) -> Geometry:
        ndim = len(self.kernel_size)
        stride = _sizes("stride", self.stride, ndim)
        dilation = _sizes("dilation", self.dilation, ndim)
        if self.padding is None or self.padding == "same":
            total = [d * (k - 1) for k, d in zip(self.kernel_size, dilation, strict=True)]
            before = tuple(n // 2 for n in total)
            after = tuple(n - n // 2 for n in total)
        else:
            before = after = _sizes("padding", 0 if isinstance(self.padding, str) else self.padding, ndim, 0)
        return Geometry(
            self.kernel_size, stride, dilation, before, after, self.groups, self.padding_mode == "circular"
        )

    def _check_layout(self, name: str, values: Tensor, channels: int) -> None:
        """Refuse a tensor that lacks these channels or the filters' number of axes."""
        ndim = len(self.kernel_size)
        if (
            values.ndim - ndim not in (1, 2)
            or values.shape[-ndim - 1] != channels
            or any([n == 0 for n in values.shape[-ndim:]])
        ):
            sizes = ", ".join(("length",) if ndim == 1 else ("depth", "height", "width")[-ndim:])
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}; pass (batch, {channels}, {sizes}) or ({channels}, "
                f"{sizes}), with channels first. The dictionary, {tuple(self.weight.shape)}, is read as "
                "(filters, channels, *kernel); permute it if it has another layout"
                if not (hint := self._other_dimensions(values, channels))
                else f"{name} has shape {tuple(values.shape)}, but the filters are {self.kernel_size}. {hint}"
            )

    def _other_dimensions(self, values: Tensor, channels: int) -> str:
        """A hint for a user of `Conv1d` or `Conv3d`, who does not expect an integer size to mean 2-D."""
        side = self.kernel_size[0]
        ndim = 3 if values.ndim == 5 else 1
        fits = values.ndim in (2, 3, 5) and values.shape[-1 - ndim] == channels
        hint = f"An integer kernel_size means 2-D; for {ndim}-D signals pass kernel_size={(side,) * ndim}"
        return hint if fits and self.kernel_size == (side, side) else ""

    def _check_signal(self, signal: Tensor) -> None:
        self._check_layout("signal", signal, self.in_channels)
        geometry = self._geometry
        size = tuple(signal.shape[-len(self.kernel_size) :])
        assert geometry is not None
        least = geometry.smallest_signal([1] * len(size))
        if geometry.circular:
            least = geometry.reach if self.padding is None else tuple(map(max, least, geometry.after))
        if any([n < needed for n, needed in zip(size, least, strict=True)]):
            raise ValueError(
                f"signal has size {size}, smaller than the filters' kernel_size {self.kernel_size} allows; "
                "pass a larger signal or smaller filters, or pad with padding_mode='zeros'. "
                + self._other_dimensions(signal, self.in_channels)
            )

    def extra_repr(self) -> str:
        defaults = {"padding": None, "dilation": (1,) * len(self.kernel_size), "groups": 1}
        placing = "".join(
            f"{name}={getattr(self, name)!r}, " for name in defaults if getattr(self, name) != defaults[name]
        )
        return (
            f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}, stride={self.stride}, "
            f"{placing}padding_mode={self.padding_mode!r}, {super().extra_repr()}"
        )
