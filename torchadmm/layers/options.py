"""The keyword options of both layers, and which of them go together."""

import difflib
import inspect
import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, Literal, TypedDict

import torch

from ..core.checks import check_choice, check_count, check_number
from ..model.likelihoods import Likelihood, LogisticLoss, PoissonLoss, QuantileLoss
from ..model.losses import Loss, NoiseBound, SquaredLoss
from ..model.regularizers import L1, Box, Firm, Regularizer, Simplex
from ..model.solvers import ADMM, OMP, Unrolled
from ..model.terms import LASSO, Terms


class Options(TypedDict, total=False):
    """The keyword options of both layers; `CodingParameters` describes them."""

    density: float | None
    solver: ADMM | Unrolled | OMP
    regularizer: Regularizer
    loss: Loss | Likelihood
    background: float | None
    bias: bool
    gradient: Literal["implicit", "unrolled"]
    l2: float
    nonnegative: bool
    learn_lmbda: bool
    unit_norm: bool
    exact: bool | None
    backward_rtol: float | None
    backward_max_iter: int


class AllOptions(Options, total=False):
    device: torch.device | str | None
    dtype: torch.dtype | None


def check_keywords(layer: Any, options: Mapping[str, object]) -> None:
    """Refuse an unknown keyword, and suggest the one that may be meant."""
    known = [*inspect.signature(layer).parameters.keys() - {"options"}, *Options.__annotations__]
    for name in options.keys() - Options.__annotations__.keys():
        for solver in (ADMM, Unrolled, OMP):
            if name in {field.name for field in fields(solver)}:
                raise TypeError(
                    f"{layer.__name__} has no option {name!r}, which is the solver's; "
                    f"pass solver={solver.__name__}({name}={options[name]!r})"
                )
        close = difflib.get_close_matches(name, known, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"it takes {', '.join(sorted(known))}"
        raise TypeError(f"{layer.__name__} has no option {name!r}; {hint}")


def check_options(layer: Any) -> None:
    """Refuse a layer's options that are invalid, or that do not go together."""
    if not isinstance(layer.solver, ADMM | Unrolled | OMP):
        raise TypeError(f"solver is {layer.solver!r}; pass an instance such as ADMM() or Unrolled(2)")
    if layer.exact and isinstance(layer.solver, Unrolled):
        raise ValueError("exact=True needs a solve that converges; pass solver=ADMM() with it, not Unrolled")
    check_choice("gradient", layer.gradient, ("implicit", "unrolled"))
    check_number("l2", layer.l2)
    for name in ("nonnegative", "learn_lmbda", "unit_norm"):
        check_choice(name, getattr(layer, name), (True, False))
    check_choice("exact", layer.exact, (None, True, False))
    if layer.backward_rtol is not None:
        check_number("backward_rtol", layer.backward_rtol, high=1, strict=True)
    check_count("backward_max_iter", layer.backward_max_iter)
    if layer.exact and layer.gradient == "unrolled":
        raise ValueError("exact=True leaves the iterations behind; pass gradient='implicit' with it")


def density_obstacle(layer: Any) -> str | None:
    """Why the layer's λ cannot follow a density, if it cannot."""
    if layer.learn_lmbda:
        return "learn_lmbda=True trains lmbda"
    if isinstance(layer.solver, OMP):
        return "OMP uses no lmbda, and its `nonzeros` sets the count"
    unused = [term for term in (layer.regularizer, layer.loss) if not term.uses_lmbda]
    return f"{unused[0]!r} uses no lmbda" if unused else None


def densest_codes(layer: Any) -> float:
    """The largest share of non-zero codes. The lasso's optimum has at most one for each value."""
    converges = isinstance(layer.solver, ADMM) and layer.solver._stops
    if not converges or layer.l2 or type(layer.regularizer) not in (L1, Firm) or layer.weight.is_complex():
        return 1.0
    values = layer.weight.shape[1] * getattr(layer, "groups", 1) * math.prod(getattr(layer, "stride", ()))
    return min(1.0, values / len(layer.weight))


def check_density(layer: Any, density: float) -> None:
    """Refuse a density that the layer's λ cannot follow."""
    if obstacle := density_obstacle(layer):
        raise ValueError(f"density is given, which sets lmbda, but {obstacle}; leave one of them out")
    if density >= (most := densest_codes(layer)):
        raise ValueError(
            f"density is {density:g}, but a converged lasso has no more non-zero codes than the signal has "
            f"values, which is a share of {most:.3g} here; pass less, or l2 > 0, or solver=Unrolled(steps)"
        )


def _check_pursuit(layer: Any, shape: tuple[int, ...], is_complex: bool) -> None:
    """Refuse the options that `OMP` does not serve."""
    refused = {
        "CBPDN": len(shape) > 2,
        "complex values": is_complex,
        f"regularizer={layer.regularizer!r}": type(layer.regularizer) is not L1,
        f"loss={layer.loss!r}": type(layer.loss) is not SquaredLoss,
        "learn_lmbda=True": layer.learn_lmbda,
        "exact=True": layer.exact,
        "gradient='unrolled'": layer.gradient == "unrolled",
    }
    for name, is_asked in refused.items():
        if is_asked:
            remedy = "pass solver=ADMM(), and find its lmbda with lmbda_for"
            if isinstance(layer.loss, NoiseBound):
                remedy = "leave the loss out and pass OMP(residual=...), or keep it and pass solver=ADMM()"
            raise ValueError(f"OMP does not serve {name}; {remedy}")
    if (layer.solver.nonzeros or 0) > shape[0]:
        raise ValueError(
            f"nonzeros is {layer.solver.nonzeros}, but there are {shape[0]} atoms; pass at most that"
        )


def _check_box(box: Box, atoms: int, nonnegative: bool) -> None:
    lower, upper = (bound if isinstance(bound, tuple) else (bound,) for bound in (box.lower, box.upper))
    if not {len(lower), len(upper)} <= {1, atoms}:
        raise ValueError(
            f"the Box has {max(len(lower), len(upper))} bounds; "
            f"pass one, or one for each of the {atoms} atoms"
        )
    if nonnegative and min(upper) < 0:
        raise ValueError("nonnegative is True, but the Box has an upper bound below zero")


def check_takes_operator(layer: Any) -> None:
    """Refuse the options that `operator=` does not serve."""
    refused = {
        f"loss={layer.loss!r}": type(layer.loss) is not SquaredLoss,
        "solver=OMP": isinstance(layer.solver, OMP),
        "exact=True": layer.exact,
    }
    for name, is_asked in refused.items():
        if is_asked:
            raise ValueError(f"operator= does not go with {name}; leave that at its default")


def check_terms(layer: Any, shape: tuple[int, ...], is_complex: bool) -> None:
    """Refuse terms that do not suit each other, the atoms' shape or complex values."""
    regularizer = layer.regularizer
    loss = layer.loss
    if not isinstance(regularizer, Regularizer):
        raise TypeError(f"regularizer is {regularizer!r}; pass an instance such as L1() or GroupL1(4)")
    if not isinstance(loss, Loss | Likelihood):
        raise TypeError(f"loss is {loss!r}; pass an instance such as SquaredLoss() or HuberLoss(0.1)")
    if isinstance(layer.solver, OMP):
        _check_pursuit(layer, shape, is_complex)
    if layer.background is not None:
        check_number("background", layer.background, strict=True)
        if len(shape) == 2:
            raise ValueError("background is smooth along a grid, which BPDN lacks; use it with CBPDN")
    if shape[0] % (regularizer.coupled_atoms or 1):
        raise ValueError(
            f"regularizer is {regularizer!r}; pass a group size that divides the {shape[0]} atoms"
        )
    if not loss.uses_lmbda and not regularizer.uses_lmbda:
        raise ValueError(
            f"{regularizer!r} and {loss!r} are both constraints, which leaves nothing to minimise"
        )
    if not loss.uses_lmbda and regularizer.concavity:
        raise ValueError(f"the shape of {regularizer!r} rests on lmbda, which {loss!r} does not use")
    if layer.learn_lmbda and not (loss.uses_lmbda and regularizer.uses_lmbda):
        raise ValueError(
            f"learn_lmbda is True, but {regularizer if loss.uses_lmbda else loss!r} uses no lmbda"
        )
    if is_complex and layer.nonnegative:
        raise ValueError("nonnegative is True, but complex codes have no sign")
    if is_complex and isinstance(regularizer, Simplex | Box):
        raise ValueError(f"regularizer is a {type(regularizer).__name__}, but complex codes have no sign")
    if is_complex and isinstance(loss, PoissonLoss | LogisticLoss | QuantileLoss):
        raise ValueError(f"loss is {loss!r}, which is for real values, but these are complex")
    if isinstance(regularizer, Box):
        _check_box(regularizer, shape[0], layer.nonnegative)
    is_on_simplex = type(regularizer) is Simplex and type(loss) is SquaredLoss and len(shape) == 2
    if layer.exact and not (Terms(regularizer, loss, layer.background, is_complex) == LASSO or is_on_simplex):
        raise ValueError(
            "exact=True serves the real lasso alone, and BPDN on a Simplex. "
            "With another regularizer or loss, a background "
            "or complex values, tighten the solver's rtol instead"
        )
