"""Supports that gain and lose one atom at a time, as in matching pursuit and along the lasso's path.

Each sample has some slots for atoms, and a matrix R with RᵀR = (D_SᵀW·D_S + l2)⁻¹. A new atom adds a row to
R, as to an inverse Cholesky factor. An empty slot has a row and a column of zeros.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.devices import is_on_host
from ...model.coding_problem import CodingProblem
from ...model.operators import weighted_rows
from ...model.slices import CPU_BLOCK_SIZE, slices

# The least samples in a block on a CPU, and the values that a block holds on an accelerator.
FEWEST_IN_BLOCK = 256
ACCELERATOR_BLOCK_SIZE = 1 << 25
# A Gram matrix may take this times the memory of the dictionary and the codes. The whole stays within three.
GRAM_ALLOWANCE = 1.5
# Where a sample stops on its error, it first gets so many slots. If they run out, it starts again with more.
FIRST_SLOTS = 64
MORE_SLOTS = 4


class Atoms(NamedTuple):
    """The dictionary, with its Gram matrix if that is worth having."""

    dictionary: Tensor
    """One for all samples, or one for each."""
    l2: float
    gram: Tensor | None

    @classmethod
    def of(cls, dictionary: Tensor, l2: float, batch: int, weighted: bool) -> "Atoms":
        """The atoms, with a Gram matrix if all samples share one and it fits."""
        count, size = dictionary.shape[-2:]
        pays = (
            dictionary.ndim == 2
            and not weighted
            and count <= GRAM_ALLOWANCE * (size + batch)
            and dictionary.device.type != "mps"
        )
        return cls(dictionary, l2, dictionary @ dictionary.T if pays else None)

    def blocks(self, batch: int, slots: int) -> list[slice]:
        """Cut the batch into blocks. On a CPU those need no more than the dictionary and the codes."""
        count, size = self.dictionary.shape[-2:]
        each = 3 * count + slots * (slots + (size if self.gram is None else 0))
        room = max(count * (size + batch), CPU_BLOCK_SIZE) // 2
        step = min(max(FEWEST_IN_BLOCK, CPU_BLOCK_SIZE // count), room // each)
        return slices(batch, step if self.dictionary.is_cpu else ACCELERATOR_BLOCK_SIZE // each)


def in_blocks(
    problem: CodingProblem,
    convert: Callable[[Tensor], Tensor],
    most: int,
    may_stop_early: bool,
    work: Callable[[Tensor | slice, "GrowingSupport"], Tensor],
) -> None:
    """Give `work` each block of samples, with an empty support in `convert`'s precision.

    It returns which of them ran out of slots.
    """
    weights = problem.mask_or_weights
    batch = problem.n_samples
    atoms = Atoms.of(convert(problem.dictionary), problem.l2, batch, weights is not None)
    slots = min(most, FIRST_SLOTS) if may_stop_early else most
    left = None
    while True:
        full = []
        for block in atoms.blocks(batch, slots):
            rows = block if left is None else left[block]
            own = atoms
            if atoms.dictionary.ndim == 3:
                own = atoms._replace(dictionary=atoms.dictionary[problem.owners_of(rows)])
            support = GrowingSupport(
                own, None if weights is None else convert(weights[rows]), len(range(batch)[block]), slots
            )
            full.append(work(rows, support))
        if slots == most:
            return
        places = torch.cat(full).nonzero()[:, 0]
        slots = min(most, MORE_SLOTS * slots)
        batch = len(places)
        left = places if left is None else left[places]
        if not batch:
            return


class GrowingSupport:
    """A block's supports. Values on them are `(B, width)`, for the slots that any sample has used."""

    def __init__(self, atoms: Atoms, weights: Tensor | None, batch: int, slots: int) -> None:
        self.atoms = atoms
        self.weights = weights
        self.slots = slots
        like = atoms.dictionary
        self.index = like.new_zeros(batch, 0, dtype=torch.long)
        self.used = like.new_zeros(batch, 0, dtype=torch.bool)
        # The samples come last, as a CPU is slow at sums along a short last axis.
        self._factors = like.new_zeros(slots, slots, batch)
        self._zero = like.new_zeros(())
        self.chosen = like.new_zeros(batch, slots, like.shape[-1]) if atoms.gram is None else None

    @property
    def width(self) -> int:
        return self.index.shape[1]

    @property
    def factor(self) -> Tensor:
        """R, as `(width, width, B)`."""
        return self._factors[: self.width, : self.width]

    def widen(self) -> None:
        """Add an empty slot, if there may be one more."""
        if self.width < self.slots:
            self.index = F.pad(self.index, (0, 1))
            self.used = F.pad(self.used, (0, 1))

    def fitted(self, values: Tensor) -> Tensor:
        """Pad values with zeros for the slots that have been added since."""
        return F.pad(values, (0, self.width - values.shape[1]))

    def solve(self, values: Tensor) -> Tensor:
        """(D_SᵀW·D_S + l2)⁻¹·values"""
        return self._times_transposed(self._times(values.T)).T.contiguous()

    def correlate(self, values: Tensor) -> Tensor:
        """DᵀW·D_S·values, for all atoms."""
        if self.chosen is None:
            assert self.atoms.gram is not None
            return weighted_rows(self.atoms.gram, self.index, values)
        return self.analyze(self._synthesize(values))

    def analyze(self, signal: Tensor) -> Tensor:
        """DᵀW·signal"""
        return (self._weighted(signal)[:, None] @ self.atoms.dictionary.mT)[:, 0]

    def squared_error(self, signal: Tensor, values: Tensor) -> Tensor:
        residual = signal - self._synthesize(values) if self.width else signal
        return (self._weighted(residual) * residual).sum(1, keepdim=True)

    def _synthesize(self, values: Tensor) -> Tensor:
        if self.chosen is None:
            return weighted_rows(self.atoms.dictionary, self.index, values)
        return (values[:, None] @ self.chosen[:, : self.width])[:, 0]

    def _atom(self, atom: Tensor) -> Tensor:
        """Each sample's atom, from a column of indices."""
        atoms = self.atoms.dictionary
        return atoms[atom[:, 0]] if atoms.ndim == 2 else atoms.take_along_dim(atom[..., None], 1)[:, 0]

    def add(self, atom: Tensor, wanted: Tensor, least: float) -> tuple[Tensor, Tensor]:
        """Give each `wanted` sample its `atom`, unless its squared sine with their span is below `least`.

        All are `(B, 1)`. Returns which samples got theirs, and in which slots.
        """
        is_free, slot = (~self.used).to(torch.uint8).max(1, keepdim=True)
        added, nearest, scale = self._project(atom, wanted & is_free.bool(), least)
        row = nearest.neg_().scatter_(0, slot.T, 1.0).mul_(scale)
        self.factor.scatter_add_(0, slot.T.expand(1, self.width, -1), row[None])
        self.index.scatter_(1, slot, torch.where(added, atom, self.index.gather(1, slot)))
        self.used.scatter_(1, slot, added | self.used.gather(1, slot))
        if self.chosen is not None:
            rows = torch.arange(len(slot), device=slot.device)
            self.chosen[rows, slot[:, 0]] = self._atom(self.index.gather(1, slot))
        return added, slot

    def append(self, atom: Tensor, wanted: Tensor, least: float) -> tuple[Tensor, Tensor]:
        """`widen` and `add` in fewer operations, where no atom leaves and a sample that gets none has ended.

        It does not keep `used`. Returns which samples got theirs, and the new row of R as `(width, B)`.
        """
        added, nearest, scale = self._project(atom, wanted, least)
        self.index = torch.cat([self.index, atom], 1)
        row = self.factor[-1]
        row[:-1].addcmul_(nearest, scale, value=-1)
        row[-1:] = scale
        if self.chosen is not None:
            self.chosen[:, self.width - 1] = self._atom(atom)
        return added, row

    def _project(self, atom: Tensor, wanted: Tensor, least: float) -> tuple[Tensor, Tensor, Tensor]:
        """Which samples may take the atom, its nearest mixture of the others, and 1 over its distance."""
        products, energy = self._products(atom)
        energy = energy + self.atoms.l2 if self.atoms.l2 else energy
        along = self._times(products)
        distance = energy - along.square().sum(0)[:, None]
        added = wanted & (distance > least * energy)
        return added, self._times_transposed(along), distance.rsqrt_().where(added, self._zero).T

    def remove(self, slot: Tensor, wanted: Tensor) -> None:
        """Empty a slot. A reflection gathers its column of R in its own row, which is then cleared."""
        column = self.factor.gather(1, slot.T.expand(self.width, 1, -1))[:, 0] * wanted.T
        length = column.square().sum(0, keepdim=True).sqrt().copysign(column.gather(0, slot.T))
        mirror = F.normalize(column.scatter_add(0, slot.T, length), dim=0, eps=1e-30)
        self.factor.addcmul_(mirror[:, None], self._times_transposed(mirror), value=-2)
        self.used.scatter_(1, slot, self.used.gather(1, slot) & ~wanted)
        used = self.used.T.contiguous().to(mirror.dtype)
        self.factor.mul_(used[:, None]).mul_(used)

    def keep(self, rows: Tensor) -> None:
        self.index = self.index[rows]
        self.used = self.used[rows]
        self._factors = self._factors[..., rows]
        self.weights = None if self.weights is None else self.weights[rows]
        self.chosen = None if self.chosen is None else self.chosen[rows]
        if self.atoms.dictionary.ndim == 3:
            self.atoms = self.atoms._replace(dictionary=self.atoms.dictionary[rows])

    def without_members(self, scores: Tensor) -> Tensor:
        """Set the scores of the support's own atoms to −∞, in place."""
        ceilings = torch.where(self.used, -torch.inf, torch.inf).to(scores.dtype)
        return scores.scatter_reduce_(1, self.index, ceilings, "amin")

    def _times(self, values: Tensor) -> Tensor:
        """R times values. Here and below, values are `(width, B)`."""
        return (self.factor * values.contiguous()).sum(1)

    def _times_transposed(self, values: Tensor) -> Tensor:
        return (self.factor * values[:, None]).sum(0)

    def _weighted(self, signal: Tensor) -> Tensor:
        return signal if self.weights is None else signal * self.weights

    def _products(self, atom: Tensor) -> tuple[Tensor, Tensor]:
        """An atom's products with those in the slots, as `(width, B)`, and with itself."""
        if (gram := self.atoms.gram) is not None:
            return gram.take(self.index.T.add(atom.T, alpha=len(gram))), gram.diagonal()[atom]
        assert self.chosen is not None
        new = self._atom(atom)
        weighted = self._weighted(new)
        products = (self.chosen[:, : self.width] @ weighted[..., None])[..., 0]
        return products.T, (new * weighted).sum(1, keepdim=True)


def largest(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's largest value and its first place, as `(B, 1)`."""
    if not is_on_host(scores):
        return tuple(scores.max(1, keepdim=True))  # type: ignore[return-value]
    place = torch.from_numpy(scores.numpy().argmax(1, keepdims=True))  # Ten times as fast as torch's.
    return scores.gather(1, place), place
