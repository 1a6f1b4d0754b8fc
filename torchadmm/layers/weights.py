"""Carrying a trained convolution's or linear layer's weights over to a sparse coding layer."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils.weight_norm import WeightNorm

from ..admm.unrolled import UnrolledSteps
from ..core.devices import moved_like
from ..core.precision import full_precision
from ..model.coding_problem import CodingProblem
from ..model.solvers import Unrolled
from .atoms import atom_lengths, unit_atoms
from .base import CodingLayer

Layer = TypeVar("Layer", bound=CodingLayer)
DEFAULT_SOLVER = Unrolled(steps=2)
# So many steps stand for a converged solve when the gains are fitted.
MOST_STEPS = 20
PROBE_PLACES = 64
# A gain holds at no less than this share of the longest filter, or one step would blow a dead filter up.
SHORTEST = 0.1


def check_convertible(module: nn.Module, kinds: tuple[type, ...]) -> None:
    """Refuse a module whose computation the converted layer could not keep."""
    kind = next((kind for kind in kinds if isinstance(module, kind)), None)
    name = type(module).__name__
    if kind is None:
        raise TypeError(f"it is a {name}; pass an {' or '.join(f'nn.{kind.__name__}' for kind in kinds)}")
    if isinstance(module, nn.modules.lazy.LazyModuleMixin):
        raise ValueError(f"it is a {name} with no weights yet; run the model once first")
    own = ("forward", "_conv_forward")
    if any(getattr(type(module), m, None) is not getattr(kind, m, None) or m in vars(module) for m in own):
        raise TypeError(f"it is a {name} with a forward pass of its own, which would be lost")
    if name == "NonDynamicallyQuantizableLinear":
        raise TypeError(
            "it is the `out_proj` of an attention layer, which reads its weights and never calls it"
        )
    hooks = module._forward_pre_hooks.values()
    if module._forward_hooks or any(type(hook) is not WeightNorm or hook.name != "weight" for hook in hooks):
        raise ValueError("it has forward hooks, which would be lost; remove them first")
    if getattr(module, "padding_mode", "zeros") not in ("zeros", "circular"):
        raise ValueError(
            f"its padding_mode is {module.padding_mode!r}; only 'zeros' and 'circular' are supported"
        )
    weight = next(module.parameters(), getattr(module, "weight", None))
    assert weight is not None
    if not weight.is_floating_point():
        raise ValueError(f"its weights are {weight.dtype}")


def _original_weight(module: Any) -> Tensor:
    """The module's current weight. The older `weight_norm` refreshes it only in a call."""
    hook = next(iter(module._forward_pre_hooks.values()), None)
    with torch.no_grad():
        return (module.weight if hook is None else hook.compute_weight(module)).detach()


def _trains(module: nn.Module) -> bool:
    """Whether the module's weight is trained, also under a parametrisation."""
    return any(p.requires_grad for name, p in module.named_parameters() if "bias" not in name.split("."))


def converted(module: Any, make: Callable[..., Layer], options: Mapping[str, Any]) -> Layer:
    """Make a layer that starts from a module's weights. `make` is like `from_dictionary`."""
    defaults = {"solver": DEFAULT_SOLVER, "unit_norm": True, "bias": module.bias is not None}
    settings = {"freeze": not _trains(module), **defaults, **options}
    weight = _original_weight(module)
    lengths = atom_lengths(weight)
    # With `unit_norm`, the layer's `weight` is the original's, for parents that read it.
    layer = make(weight if settings["unit_norm"] else unit_atoms(weight, lengths), **settings)
    layer._initial_atoms = None  # A reset draws new weights, as the module's own would.
    with torch.no_grad():
        lengths = moved_like(lengths.flatten(), layer.weight)
        if layer.unit_norm:
            layer._has_blank_atoms = None if lengths.is_meta else bool((lengths == 0).any())
            layer.gain_lengths = lengths = lengths.maximum(SHORTEST * lengths.amax())
        if not lengths.is_meta:  # There, a checkpoint will bring the values.
            lengths[lengths == 0] = 1
            lengths = (lengths * _gains_on_noise(layer)).to(lengths.dtype)
        layer.gain = nn.Parameter(lengths.clone(), _trains(module))
        if layer.density is not None:  # With a gain, each atom gets a λ.
            layer._start_density(layer.density)
        if layer.bias is not None and module.bias is not None:
            layer.bias.copy_(module.bias).requires_grad_(module.bias.requires_grad)
    return layer.train(module.training)


def _gains_on_noise(layer: CodingLayer) -> Tensor:
    """The gains that bring each atom's codes nearest to its correlations, on noise and at λ = 0."""
    atoms = layer.dictionary.to(torch.promote_types(layer.weight.dtype, torch.float32))
    geometry = layer._geometry
    solver = layer.solver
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
