"""Everything about a solve and its gradient that is not the problem itself."""

from dataclasses import dataclass

from ..core.settings import ADMM


@dataclass(frozen=True)
class Settings:
    solver: ADMM
    exact: bool | None
    """None finishes exactly where that is cheap, or where iterating has failed."""
    unrolled: bool
    backward_rtol: float | None
    backward_max_iter: int
    centred: bool
    """Whether a convolution has none of `padding`, `dilation` and `groups`."""
    nonzeros: int | None = None
    """For `OMP`, which takes ADMM's place."""

    @classmethod
    def for_pursuit(cls, nonzeros: int, backward_rtol: float | None, backward_max_iter: int) -> "Settings":
        return cls(
            ADMM(backend="torch", verify=False),
            False,
            False,
            backward_rtol,
            backward_max_iter,
            False,
            nonzeros,
        )

    @property
    def seeks_optimum(self) -> bool:
        """Otherwise the iterations themselves are the result, and no guard or finish may change them."""
        return bool(self.exact or self.solver._verifies) and not self.unrolled

    @property
    def settles(self) -> bool:
        """Whether the backward pass goes on to the optimum first."""
        return self.exact is None and self.solver._stops_early and not self.unrolled
