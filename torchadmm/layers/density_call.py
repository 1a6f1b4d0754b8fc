"""One call of a layer whose λ follows a density."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.devices import is_on_host, is_traced, is_transformed
from ..core.saved_tensors import outside_selective_checkpoint
from ..core.training_calls import as_first_seen, counted_once
from ..model.coding_problem import CodingProblem
from .density_rule import bisected, gaussian_lmbda, sample_sizes, shares_by_atom, stepped


class DensityCall:
    """Gives a call's `problem` each sample's λ, and moves the layer's λ once the codes are known."""

    def __init__(self, layer: Any, given: CodingProblem, dictionary: Tensor | None, follows: bool) -> None:
        """Scale the λ of the `given` problem for each sample. Only a call that `follows` will update λ."""
        self.layer = layer
        self.given = given
        self.dictionary = dictionary
        sizes = sample_sizes(given, layer.unit_norm and dictionary is None)
        self.units = torch.where(sizes > 0, sizes, 1.0)
        self.follows = follows
        lmbda = given.lmbda
        if self.follows:
            if not is_traced() and is_transformed():
                raise RuntimeError(
                    "a layer with a density moves its lmbda in training mode, which torch.func does not "
                    "allow; call layer.eval() first, as for batch norm"
                )
            with torch.no_grad(), outside_selective_checkpoint():
                self.counted = sizes.flatten().sign()
                lmbda = self._first_lmbda() if layer._awaits_first_batch and given.n_samples else lmbda
                lmbda = as_first_seen(lmbda, given.signal, layer.density_target)
        self.lmbda = lmbda
        self.problem = replace(given, lmbda=lmbda * self.units)

    def _shares(self, codes: Tensor) -> Tensor:
        return shares_by_atom(self.given.terms.joined(codes), self.counted)

    def _first_lmbda(self) -> Tensor:
        """Search for the λ that gives the density on this batch, unless the layer has been trained."""
        layer = self.layer
        given = self.given

        def density_at(lmbda: Tensor) -> Tensor:
            trial = replace(given, lmbda=lmbda * self.units)
            return self._shares(layer._codes_alone(trial, self.dictionary)).mean()

        found = bisected(density_at, layer._aim(layer.density_calls).to(given.dtype))
        return torch.where(layer.density_calls == 0, found, given.lmbda)

    def follow(self, codes: Tensor) -> None:
        """Move the layer's λ by the error in these codes' density, averaged over the ranks."""
        if not self.follows:
            return
        layer = self.layer
        calls = layer.density_calls
        with torch.no_grad(), outside_selective_checkpoint():
            density = layer._aim(calls).to(self.given.dtype)
            lmbda = self.lmbda
            if layer._is_converted:  # Keep ahead of the tightening.
                lmbda = lmbda * gaussian_lmbda(layer._aim(calls + 1)) / gaussian_lmbda(density)
            samples = self.counted.sum()
            places = self.given.codes_per_sample // self.given.n_atoms
            lmbda = stepped(lmbda, self._shares(codes), density, samples * places)
            sums = counted_once(samples * torch.cat([samples.new_ones(1), lmbda.flatten()]))
            moves = sums[0] > 0
            stored = layer.density_lmbda
            stored.copy_(torch.where(moves, (sums[1:] / sums[0]).view_as(stored), stored))
            calls.add_(moves)
        if layer._awaits_first_batch:
            layer._awaits_first_batch = not is_traced() and is_on_host(calls) and not calls
