"""Any convolution as a periodic one of stride 1, whose Gram matrix the FFT diagonalises."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .coding_problem import CodingProblem
from .geometry import Geometry


def fast_fft_size(size: int) -> int:
    """The next size with no prime factor above 7."""
    while pow(210, size.bit_length(), size):
        size += 1
    return size


def has_periodic_form(problem: CodingProblem) -> bool:
    """Whether the form exists. It does not if circular padding counts some places twice."""
    if (geometry := problem.geometry) is None:
        return True
    size = problem.signal.shape[2:]
    fits = all(reach <= n for reach, n in zip(geometry.reach, size, strict=True))
    return not geometry.circular or (fits and max(geometry.growth) <= 0)


class PeriodicForm:
    """The maps between a convolution and its periodic form, whose filters start at their codes.

    Zero padding becomes a larger grid, with the margin masked and its codes held at zero. A stride moves
    into the channels, as in `pixel_unshuffle`. Where a circular size is no multiple of the stride that is
    impossible, so the codes between the strides are held at zero instead. Dilation and groups become zeros
    in the filters.
    """

    def __init__(self, geometry: Geometry, size: tuple[int, ...]) -> None:
        self.geometry = geometry
        self.size = size
        self.output = geometry.output(size)
        self.axes = tuple(range(-len(size), 0))
        self.folds = []
        self.steps = []
        self.grid = []
        for axis, (n, reach, s) in enumerate(zip(size, geometry.reach, geometry.stride, strict=True)):
            fold = 1 if geometry.circular and n % s else s
            self.folds.append(fold)
            self.steps.append(s // fold)
            # One margin serves both ends, as the grid is periodic.
            margin = 0 if geometry.circular else max(geometry.before[axis], geometry.after[axis])
            length = max(-(-max(n + margin, reach) // fold), self.output[axis])
            self.grid.append(fast_fft_size(length) if margin else length)
        self.padded = tuple(n * fold for n, fold in zip(self.grid, self.folds, strict=True))

    @classmethod
    def of(cls, problem: CodingProblem) -> "PeriodicForm | None":
        """The form of a problem's geometry. A matrix has none, and neither has a periodic problem."""
        return None if problem.geometry is None else cls(problem.geometry, tuple(problem.signal.shape[2:]))

    def problem(self, given: CodingProblem) -> CodingProblem:
        """The given problem in this form."""
        observed = given.observed
        if observed is None and given.weights is None and self.padded != self.size:
            observed = torch.ones_like(given.signal, dtype=torch.bool)
        return replace(
            given,
            signal=self.signal(given.signal),
            dictionary=self.dictionary(given.dictionary),
            lmbda=self._lmbda(given.lmbda),
            observed=None if observed is None else self.signal(observed),
            weights=None if given.weights is None else self.signal(given.weights),
            allowed=self._allowed(given.signal),
            geometry=None,
        )

    def visible(self, codes: Tensor) -> Tensor:
        """Take the given problem's codes out of the periodic problem's."""
        return codes[:, :, *self._visible()]

    def placed(self, codes: Tensor) -> Tensor:
        """Put the given problem's codes among the periodic problem's."""
        if tuple(self.grid) == self.output:
            return codes
        result = codes.new_zeros(*codes.shape[:2], *self.grid)
        result[:, :, *self._visible()] = codes
        return result

    def given_signal(self, values: Tensor) -> Tensor:
        """Undo `signal`, and drop the margin."""
        for axis, fold in reversed(list(zip(self.axes, self.folds, strict=True))):
            if fold > 1:
                values = values.unflatten(1, (-1, fold)).movedim(2, axis).flatten(axis - 1, axis)
        return values.roll([-n for n in self.geometry.before], self.axes)[:, :, *map(slice, self.size)]

    def _pad(self, values: Tensor, sizes: tuple[int, ...]) -> Tensor:
        extra = [wanted - n for wanted, n in zip(sizes, values.shape[2:], strict=True)]
        return F.pad(values, [side for n in reversed(extra) for side in (0, n)]) if any(extra) else values

    def _fold(self, values: Tensor) -> Tensor:
        for axis, fold in zip(self.axes, self.folds, strict=True):
            if fold > 1:
                values = values.unflatten(axis, (-1, fold)).movedim(axis, 2).flatten(1, 2)
        return values.contiguous()

    def dictionary(self, atoms: Tensor) -> Tensor:
        """The filters in this form: with zeros for groups and dilation, and folded by the stride."""
        geometry = self.geometry
        groups = geometry.groups
        if groups > 1:
            own = torch.eye(groups, dtype=atoms.dtype, device=atoms.device)
            own = own.view(groups, 1, groups, *[1] * (atoms.ndim - 1))
            atoms = atoms.unflatten(0, (groups, -1, 1)) * own  # Autocast would lower an einsum.
            atoms = atoms.flatten(2, 3).flatten(0, 1)
        if geometry.reach != geometry.kernel:
            spread = atoms.new_zeros(*atoms.shape[:2], *geometry.reach)
            spread[:, :, *(slice(None, None, d) for d in geometry.dilation)] = atoms
            atoms = spread
        sizes = tuple(-(-k // fold) * fold for k, fold in zip(geometry.reach, self.folds, strict=True))
        return self._fold(self._pad(atoms, sizes))

    def signal(self, values: Tensor) -> Tensor:
        return self._fold(self._pad(values, self.padded).roll(self.geometry.before, self.axes))

    def _visible(self) -> tuple[slice, ...]:
        return tuple(slice(0, n * step, step) for n, step in zip(self.output, self.steps, strict=True))

    def _allowed(self, like: Tensor) -> Tensor | None:
        if tuple(self.grid) == self.output:
            return None
        allowed = torch.zeros(self.grid, dtype=torch.bool, device=like.device)
        allowed[self._visible()].fill_(True)
        return allowed

    def _lmbda(self, values: Tensor) -> Tensor:
        for axis, length, step in zip(self.axes, self.grid, self.steps, strict=True):
            if values.shape[axis] not in (1, length):
                nearest = torch.arange(length, device=values.device) // step
                values = values.index_select(axis, nearest.clamp(max=values.shape[axis] - 1))
        return values
