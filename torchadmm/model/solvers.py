"""The solver's settings."""

import enum
from dataclasses import dataclass, field
from typing import Literal

from ..core.checks import check_choice, check_count, check_number
from ..policies import PenaltyPolicy, ResidualBalancing


class Mode(enum.IntEnum):
    """What a solve must deliver. Each mode asks for more than the one before it."""

    COUNT = 0
    """Exactly `max_iter` iterations."""
    RESIDUALS = 1
    """The iterations, until their residuals are small."""
    ITERATES = 2
    """The iterations, until the objective is within `rtol` too. A gradient follows them, so they stay."""
    OBJECTIVE = 3
    """An objective within `rtol`, by any means: a working set, other units, or another method."""


@dataclass(frozen=True)
class ADMM:
    """How to run ADMM. Immutable, so layers can share one; derive others with `dataclasses.replace`.

    Args:
        penalty: The policy that changes ρ.
        rho: The starting ρ. `None` takes that of the warm start, or else the problem's suggestion.
        max_iter: The most iterations that a sample gets.
        rtol: A sample stops when both residuals are at most `√size·atol + rtol·scale`, and for a layer
            when its objective is also within `rtol`, relative, of the optimum.
            With `rtol` and `atol` both zero, exactly `max_iter` iterations run, with no warning.
        atol: The absolute tolerance. Any value but zero makes stopping depend on units.
        relaxation: The over-relaxation α, between 0 and 2. One is plain ADMM.
        per_sample: Give each sample its own ρ and stop. `False` is one ρ and one stop for the batch.
        on_failure: What to do when a sample does not converge.
        backend: `"torch"` runs on any device, `"numba"` on CPUs, and `"triton"` on CUDA. `"auto"` picks
            the quickest.
        check_every: Iterations between stopping tests. `None` takes the problem's suggestion.
        verify: `False` stops a layer on the residuals alone, which says nothing sure about its objective.
        compile: Run the `torch` back end's iteration as one graph under `torch.compile`. Without a
            compiler it warns, and runs as usual.
    """

    penalty: PenaltyPolicy = field(default_factory=ResidualBalancing)
    rho: float | None = None
    max_iter: int = 1000
    rtol: float = 1e-3
    atol: float = 0.0
    relaxation: float = 1.8
    per_sample: bool = True
    on_failure: Literal["warn", "raise", "ignore"] = "warn"
    backend: Literal["auto", "torch", "numba", "triton"] = "auto"
    check_every: int | None = None
    verify: bool = True
    compile: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.penalty, PenaltyPolicy):
            raise TypeError(
                f"penalty is {self.penalty!r}; pass a PenaltyPolicy instance such as "
                "ResidualBalancing(), and set the starting value with rho="
            )
        if self.rho is not None:
            check_number("rho", self.rho, strict=True)
        if self.check_every is not None:
            check_count("check_every", self.check_every)
        check_count("max_iter", self.max_iter)
        check_number("rtol", self.rtol, high=1)
        check_number("atol", self.atol)
        check_number("relaxation", self.relaxation, high=2, strict=True)
        check_choice("per_sample", self.per_sample, (True, False))
        check_choice("compile", self.compile, (True, False))
        check_choice("verify", self.verify, (True, False))
        check_choice("on_failure", self.on_failure, ("warn", "raise", "ignore"))
        check_choice("backend", self.backend, ("auto", "torch", "numba", "triton"))

    @property
    def _stops(self) -> bool:
        """Whether there is a stopping test, and so no fixed count."""
        return bool(self.rtol or self.atol)

    @property
    def _mode(self) -> Mode:
        if not self._stops:
            return Mode.COUNT
        return Mode.OBJECTIVE if self.verify and not self.atol else Mode.RESIDUALS

    @property
    def _looseness(self) -> float:
        """How many times looser `rtol` is than its default, or one."""
        return max(1.0, self.rtol / ADMM.rtol)


class DefaultRule(str):
    """The type of `"auto"` where nobody asked for it. A layer then takes the ρ that a state_dict records."""


@dataclass(frozen=True)
class Unrolled:
    """A few steps as plain tensor operations under autograd, with no factorisation and no stopping test.

    Args:
        steps: Exactly so many run. The first costs one convolution, and each other one two.
        rho: The penalty, for atoms scaled to unit norm. `"auto"` follows ‖DDᵀ‖ and the number of steps.
            If it is left out, loading a state_dict restores the ρ that was saved. That may be `None`, a
            smaller ρ that serves only the models that were trained with it.
        learn: Train ρ, the relaxation and each atom's threshold, per step. They live in the layer.
    """

    steps: int
    rho: float | Literal["auto"] | None = DefaultRule("auto")  # type: ignore[assignment]
    learn: bool = False

    def __post_init__(self) -> None:
        check_count("steps", self.steps)
        if isinstance(self.rho, str):
            check_choice("rho", self.rho, ("auto",))
        elif self.rho is not None:
            check_number("rho", self.rho, strict=True)
        check_choice("learn", self.learn, (True, False))


@dataclass(frozen=True)
class OMP:
    """Orthogonal matching pursuit, for BPDN: atoms are chosen one by one, and all are fitted anew each time.

    The codes are not shrunk, and λ is unused.

    Args:
        nonzeros: The most non-zero codes that a sample gets. It gets fewer once it is fitted exactly.
        residual: A sample also stops once ‖residual‖ is at most this share of ‖signal‖.
    """

    nonzeros: int | None = None
    residual: float | None = None

    def __post_init__(self) -> None:
        if self.nonzeros is not None or self.residual is None:
            check_count("nonzeros", self.nonzeros)
        if self.residual is not None:
            check_number("residual", self.residual, high=1, strict=True)
