"""Carrying a trained convolution's or linear layer's weights over to a sparse coding layer."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..core.settings import Unrolled
from ..model.coding_problem import CodingProblem
from ..model.devices import for_linear_algebra, full_precision, moved_like
from ..solving.steps.unrolled import UnrolledSteps
from .base import SparseCoder

Layer = TypeVar("Layer", bound=SparseCoder)
DEFAULT_SOLVER = Unrolled(steps=2)
# So many steps stand for a converged solve when the gains are fitted.
MOST_STEPS = 20
PROBE_PLACES = 64


def check_convertible(module: nn.Module, kinds: tuple[type, ...]) -> None:
    """The result must compute what the module did, so anything that changes that is refused."""
    kind, name = next((kind for kind in kinds if isinstance(module, kind)), None), type(module).__name__
    if kind is None:
        raise TypeError(f"it is a {name}; pass an {' or '.join(f'nn.{kind.__name__}' for kind in kinds)}")
    if isinstance(module, nn.modules.lazy.LazyModuleMixin):
        raise ValueError(f"it is a {name} with no weights yet; run the model once first")
    own = ("forward", "_conv_forward")
    if any(getattr(type(module), m, None) is not getattr(kind, m, None) or m in vars(module) for m in own):
        raise TypeError(f"it is a {name} with a forward pass of its own, which would be lost")
    if module._forward_hooks or module._forward_pre_hooks:
        raise ValueError("it has forward hooks, which would be lost; remove them first")
    if getattr(module, "padding_mode", "zeros") not in ("zeros", "circular"):
        raise ValueError(
            f"its padding_mode is {module.padding_mode!r}; only 'zeros' and 'circular' are supported"
        )
    weight: Any = module.weight
    if weight.is_meta or not weight.is_floating_point():
        raise ValueError(f"its weights are {'on the meta device' if weight.is_meta else weight.dtype}")


def _lengths(module: Any) -> Tensor:
    """In float64, as the squares of a dead filter's values underflow in float32."""
    weight = for_linear_algebra(module.weight.detach())
    lengths = torch.linalg.vector_norm(weight, dim=tuple(range(1, weight.ndim)), keepdim=True)
    return torch.where(lengths > 0, lengths, 1.0)


def starting_point(module: Any, options: Mapping[str, Any]) -> tuple[Tensor, dict[str, Any]]:
    """Unit-norm atoms, and the arguments of `from_dictionary`."""
    atoms = moved_like(for_linear_algebra(module.weight.detach()) / _lengths(module), module.weight)
    defaults = {"solver": DEFAULT_SOLVER, "unit_norm": True, "bias": module.bias is not None}
    return atoms, {"freeze": not module.weight.requires_grad, **defaults, **options}


def carry_over(module: Any, layer: Layer) -> Layer:
    with torch.no_grad():
        gain = moved_like(_lengths(module).flatten(), layer.weight) * _gains_on_noise(layer)
        layer.gain = nn.Parameter(gain.to(layer.weight.dtype), module.weight.requires_grad)
        if layer.bias is not None and module.bias is not None:
            layer.bias.copy_(module.bias).requires_grad_(module.bias.requires_grad)
    return layer.train(module.training)


def _gains_on_noise(layer: SparseCoder) -> Tensor:
    """What brings each atom's codes nearest to its correlations at λ = 0. One step makes them equal."""
    atoms = layer.dictionary.to(torch.promote_types(layer.weight.dtype, torch.float32))
    geometry, solver = layer._geometry, layer.solver
    size = (
        ()
        if geometry is None
        else tuple(s * (2 * r + 2) for r, s in zip(geometry.reach, geometry.stride, strict=True))
    )
    places = 1 if geometry is None else math.prod(geometry.output(size))
    shape = (-(-PROBE_PLACES // places), atoms.shape[1] * (1 if geometry is None else geometry.groups), *size)
    noise = moved_like(torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu"), atoms)
    problem = CodingProblem(noise, atoms, atoms.new_zeros((1,) * atoms.ndim), l2=layer.l2, geometry=geometry)
    steps = (
        Unrolled(min(solver.steps, MOST_STEPS), solver.rho)
        if isinstance(solver, Unrolled)
        else Unrolled(MOST_STEPS)
    )
    with full_precision(atoms.device):
        codes = UnrolledSteps(problem, steps, None, layer.unit_norm).codes()
        wanted = problem.operator.analyze(noise)
    axes = (0, *range(2, atoms.ndim))
    return ((codes * wanted).sum(axes) / codes.square().sum(axes)).nan_to_num(1.0)
