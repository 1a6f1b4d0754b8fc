"""What `Unrolled(learn=True)` trains."""

import math

import torch
from torch import Tensor, nn

from ..admm.unrolled import RELAXATION, StepFactors

RELAXATION_LOGIT = math.log(RELAXATION / (2 - RELAXATION))


class LearnedSteps(nn.Module):
    """The steps' trained factors, a row for each. Weight decay leads to zero, the untrained solver."""

    def __init__(self, steps: int, weight: Tensor, earlier: "LearnedSteps | None" = None) -> None:
        super().__init__()
        per_atom = (len(weight),) + (1,) * (weight.ndim - 2)
        self.log_rho = nn.Parameter(weight.new_zeros(steps))
        self.relaxation_shift = nn.Parameter(weight.new_zeros(steps))
        self.log_threshold = nn.Parameter(weight.new_zeros(steps, *per_atom))
        if earlier is not None:
            with torch.no_grad():
                for new, old in zip(self.parameters(), earlier.parameters(), strict=True):
                    new[: len(old)] = old[:steps]

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self) -> StepFactors:
        relaxation = 2 * torch.sigmoid(self.relaxation_shift + RELAXATION_LOGIT)
        # Nothing follows the last step, but DistributedDataParallel wants a gradient for every parameter.
        rho = (self.log_rho + 0 * relaxation).exp()
        return StepFactors(rho, relaxation, self.log_threshold.exp())
