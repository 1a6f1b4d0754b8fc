"""What the active set's test of the optimality conditions finds."""

from typing import NamedTuple

from torch import Tensor

from ...model.request import Request
from ...model.result import Result


class Certificate(NamedTuple):
    """The findings, with a row for each sample. `Result.certified` describes the first three."""

    holds: Tensor
    violation: Tensor
    rounding: Tensor
    steps: Tensor
    residual: Tensor
    """Of the codes before rounding, and times the mask. It has columns only for a subset of the atoms."""

    def result(self, request: Request, codes: Tensor) -> Result:
        return Result.certified(
            request, codes, self.holds, self.violation, self.rounding, int(self.steps.max())
        )
