"""A convolution's products on a list of codes, at the cost of that list."""

import math

import numpy as np
import torch
from torch import Tensor

from ...model.coding_problem import CodingProblem
from ...model.prepared import Prepared
from .layout.tiling import Tiling
from .support_operator import SupportOperator


class ListedProducts:
    """D, Dᵀ and the dictionary's gradient for the rows of a `ListedDictionary`, in the periodic form."""

    def __init__(self, problem: CodingProblem, atoms: Tensor, places: Tensor, present: Tensor) -> None:
        self.dictionary = problem.dictionary
        self.shape = present.shape
        prepared = Prepared.periodic(problem)
        self.form = prepared.form
        grid = prepared.problem.grid
        positions = prepared.given_codes(torch.arange(math.prod(grid)).view(1, 1, *grid)).flatten()
        index = (torch.arange(len(atoms))[:, None] * problem.n_atoms + atoms) * math.prod(grid) + positions[
            places
        ]
        self.tiling = Tiling(prepared.problem)
        self.operator = SupportOperator(self.tiling, len(atoms), index[present].numpy())
        self.slots = present.flatten().nonzero()[self.operator.order, 0]
        """Where each of the operator's values lies in the flattened rows."""

    def synthesize(self, rows: Tensor) -> Tensor:
        planes = self.operator.synthesize(rows.take(self.slots).numpy())
        signal = torch.from_numpy(self.tiling.from_planes(planes))
        return signal if self.form is None else self.form.given_signal(signal)

    def analyze(self, signal: Tensor) -> Tensor:
        values = torch.from_numpy(self.operator.analyze(self._planes(signal)))
        return signal.new_zeros(self.shape).put_(self.slots, values)

    def outer(self, rows: Tensor, signal: Tensor) -> Tensor:
        gradient = torch.from_numpy(self.operator.outer(rows.take(self.slots).numpy(), self._planes(signal)))
        periodic, pull_back, *_ = torch.func.vjp(
            self.form.dictionary if self.form else torch.clone, self.dictionary
        )
        return pull_back(gradient.reshape(periodic.shape))[0]

    def _planes(self, signal: Tensor) -> np.ndarray:
        return self.tiling.to_planes((signal if self.form is None else self.form.signal(signal)).numpy())
