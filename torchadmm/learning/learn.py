"""Stochastic descent on the optimal objective, whose gradient needs no linear solve."""

import copy
import hashlib
import math
import os
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..core import ranks
from ..core.checks import check_count, check_number
from ..core.devices import cpu_by_default
from ..core.per_sample import norm_per_sample, per_sample
from ..layers.atoms import unit_atoms
from ..layers.base import CodingLayer
from ..layers.problem_builder import HALF_PRECISION
from ..model.likelihoods import PoissonLoss
from ..model.solvers import ADMM, OMP
from ..monitoring.event_log import event_log
from ..monitoring.tensorboard import TensorBoardHook
from .batches import Sampler
from .optimiser import Learning
from .statistics import Statistics, by_autograd, by_exact_codes, quickest_way

if TYPE_CHECKING:
    from ..monitoring.event_log import Destination

# The sampling noise of a mini-batch hides the error of rough codes.
ROUGH = ADMM(rtol=0.03, max_iter=50, on_failure="ignore", verify=False)
CHECKPOINT_EVERY = REVIVE_EVERY = 20
# An atom is dead when its codes have less than this share of the mean energy.
DEAD = 0.01
# New atoms need time to settle, so none is drawn after this share of the steps.
REVIVE_UNTIL = 0.7
# A batch without any code teaches nothing, so a step may draw so many.
MOST_DRAWS = 100
# No sample counts as longer than this times a usual one that has codes.
LONGEST_OVER_USUAL = 10.0


class NoCodesError(ValueError):
    """Every code is zero, so there is nothing to learn from."""


@cpu_by_default()
def learn_dictionary(
    layer: CodingLayer,
    signals: Any,
    *,
    steps: int = 300,
    batch_size: int | None = None,
    crop: int | None = None,
    fixed: Any = None,
    learning_rate: float = 0.5,
    seed: int = 0,
    from_signals: bool = True,
    solver: ADMM | OMP = ROUGH,
    checkpoint: str | os.PathLike[str] | None = None,
    log_dir: "Destination | None" = None,
    progress: bool = True,
) -> list[float]:
    """Fit a layer's dictionary to signals, in place. Returns each step's mean objective.

    Under `torch.distributed` every rank passes the same arguments, and codes its share of each batch.
    If `lmbda` leaves every code zero, a `ValueError` is raised and the layer stays as it was.

    Args:
        signals: A tensor with one signal per row, a list of signals, a `Dataset` or a `DataLoader`.
            NumPy arrays do too. NaN marks a missing value.
        batch_size: Samples per step over all ranks. `None` is 8 for CBPDN and 1024 for BPDN.
        crop: CBPDN learns from random crops with sides of this length. `None` is 64, or if that is more,
            eight times a filter's length, four times its side in 2-D, and twice in 3-D.
        fixed: A boolean for each atom, which is true for those that stay as the layer has them.
        learning_rate: About the angle by which an atom turns in a first step. It falls to zero.
        from_signals: Start from pieces of the signals. `False` starts from the layer's dictionary.
        solver: In place of the layer's own while learning. The default is rough ADMM, or for a BPDN with
            few non-zeros on a CPU, an exact active set. A layer whose own solver is `OMP` learns with that.
        checkpoint: A file that is written every 20 steps, and from which learning resumes if it exists.
        log_dir: A folder or a `SummaryWriter` for TensorBoard.
    """
    if not isinstance(layer, CodingLayer):
        raise TypeError(f"layer is a {type(layer).__name__}; pass a BPDN or a CBPDN")
    if not isinstance(layer.weight, torch.nn.Parameter):
        raise TypeError(
            "layer.weight is computed by a parametrisation or a hook, so it cannot take learned atoms; "
            "remove that first, as with torch.nn.utils.parametrize.remove_parametrizations(layer, 'weight')"
        )
    if layer.density is not None:
        raise ValueError(
            "the layer has a density, but learning compares objectives at one lmbda; pass a layer with a "
            "fixed lmbda, and set layer.density afterwards"
        )
    if isinstance(layer.loss, PoissonLoss):
        raise ValueError(
            "learn_dictionary cannot keep the fit positive, which PoissonLoss needs; learn under the squared "
            "loss, or train the layer with an optimiser"
        )
    if batch_size is None:
        batch_size = 1024 if layer.weight.ndim == 2 else 8
    for name, count in (("steps", steps), ("batch_size", batch_size), ("crop", 1 if crop is None else crop)):
        check_count(name, count)
    check_count("seed", seed, low=0)
    check_number("learning_rate", learning_rate, strict=True)

    coder = copy.deepcopy(layer).requires_grad_(False)
    if layer.weight.dtype in HALF_PRECISION:  # Too coarse for small steps.
        coder.float()
    if solver is ROUGH and isinstance(layer.solver, OMP):
        solver = layer.solver
    coder.solver = solver
    coder.gradient = "implicit"
    coder.unit_norm = False
    coder.exact = False
    like = layer.dictionary.detach().to(coder.weight.dtype)
    path = None if checkpoint is None else Path(checkpoint)
    resumes = path is not None and path.exists()
    sides = Learning.saved_crop(path) if path and resumes and crop is None else crop
    sampler = Sampler(signals, like, sides, getattr(layer, "groups", 1))
    is_fixed = _fixed_atoms(fixed, like)
    first_atoms = sampler.atoms(np.random.default_rng([seed, 0]), len(like))
    settings = {
        "dictionary shape": list(like.shape),
        "lmbda": layer.lmbda.mean().item(),
        "batch_size": batch_size,
        "crop": list(sampler.crop),
        "learning_rate": learning_rate,
        "seed": seed,
        "signals": _fingerprint(sampler),
        "fixed": is_fixed.nonzero()[:, 0].tolist(),
    }
    if path and resumes:
        state = Learning.load(path, settings, like)
    else:
        state = Learning.start(layer._supported(first_atoms) if from_signals else like)

    coder.weight.detach().copy_(first_atoms)
    measure: Callable[[CodingLayer, Tensor], Statistics] = by_autograd
    if isinstance(solver, OMP):
        measure = by_exact_codes
    elif solver is ROUGH and like.ndim == 2:
        measure = quickest_way(coder, sampler.draw(np.random.default_rng(0), batch_size, ()))

    can_scale = layer.loss._is_of_residual
    unit, longest = _scales(sampler, batch_size, partial(measure, coder)) if can_scale else (1.0, math.inf)
    leads = ranks.rank() == 0
    done = len(state.objectives)
    own = slice(ranks.rank(), None, ranks.world_size())
    bar = tqdm(
        range(done, steps), "learning", steps, initial=done, unit="step", disable=not (progress and leads)
    )
    hook = (
        nullcontext()
        if log_dir is None
        else coder.register_iteration_hook(TensorBoardHook(log_dir, "learn", every=50))
    )
    if leads and log_dir is not None:
        event_log(log_dir).resume_learning(state.objectives)
    with bar, hook:
        for step in bar:
            random = np.random.default_rng([seed, step + 1])
            coder.weight.detach().copy_(torch.where(per_sample(is_fixed, like), like, state.dictionary))
            for _ in range(MOST_DRAWS):
                batch = sampler.draw(random, batch_size, sampler.crop, own)
                gradient, usage, objective = _mean(measure(coder, _shortened(batch, longest)), batch_size)
                if usage.any():
                    break
            if not (usage.any() or state.energy.any()):
                raise NoCodesError(
                    f"every code of {MOST_DRAWS * batch_size} samples is zero, so the atoms cannot learn: "
                    "the signals are blank, or lmbda is too large; keep it below layer.lmbda_max(signals)"
                )
            state.descend(gradient / unit, learning_rate * (1 + math.cos(math.pi * step / steps)) / 2)
            state.usage += usage
            state.objectives.append(objective.item())
            revived = 0
            if (step + 1) % REVIVE_EVERY == 0 and step < REVIVE_UNTIL * steps:
                revived = _revive(state, sampler, random, layer.support, is_fixed)
            if not bar.disable:
                bar.set_postfix(objective=f"{np.mean(state.objectives[-10:]):.4g}", refresh=False)
            if leads and log_dir is not None:
                series = {"objective": state.objectives[-1], "atoms_replaced": revived}
                event_log(log_dir).append(
                    "learn/steps", {name: np.array([value]) for name, value in series.items()}
                )
                event_log(log_dir).writer.flush()
            if leads and path is not None and ((step + 1) % CHECKPOINT_EVERY == 0 or step + 1 == steps):
                state.save(path, settings)
    with torch.no_grad():
        layer.weight.copy_(torch.where(per_sample(is_fixed, like), layer.weight, state.dictionary))
    return state.objectives


def _fixed_atoms(fixed: Any, atoms: Tensor) -> Tensor:
    flags = torch.as_tensor([False] * len(atoms) if fixed is None else fixed, device=atoms.device)
    if flags.dtype != torch.bool or flags.shape != atoms.shape[:1]:
        raise ValueError(
            f"fixed is {flags.dtype} of shape {tuple(flags.shape)}; "
            f"pass {len(atoms)} booleans, one for each atom"
        )
    return flags


def _fingerprint(sampler: Sampler) -> str:
    """Rounded, so that the last bits of an FFT on another machine are unlikely to change it."""
    norms = (
        sampler.draw(np.random.default_rng(0), 8, sampler.crop)
        .nan_to_num(0.0)
        .flatten(1)
        .cpu()
        .abs()
        .double()
        .norm(dim=1)
        .tolist()
    )
    return hashlib.sha256(f"{len(sampler.signals)} {[f'{norm:.2g}' for norm in norms]}".encode()).hexdigest()[
        :16
    ]


def _scales(
    sampler: Sampler, batch_size: int, measure: Callable[[Tensor], Statistics]
) -> tuple[float, float]:
    """The unit of the gradients, and the greatest length that a sample counts as.

    A gradient grows with the square of its sample, so a few huge samples would drown all others. A usual
    sample is at the ninth decile of the lengths. In quiet data that is noise, so it grows until it has codes.
    """
    seen = sampler.draw(np.random.default_rng(0), max(64, batch_size), sampler.crop)
    lengths = _lengths(seen)
    if not lengths.any():
        return 1.0, math.inf
    length = float(lengths[lengths > 0].cpu().quantile(0.9, interpolation="lower"))
    usual = seen[lengths == length][:1]
    gain = 1.0
    while gain * length < 1e15 and not measure(gain * usual).usage.any():
        gain *= 2
    longest = LONGEST_OVER_USUAL * gain * length
    peak = float(seen[:8].nan_to_num(0.0).abs().amax())
    size = min(gain * peak, longest)  # The optimiser squares the gradients again.
    return 1.0 if size == 0 or 1e-4 < size < 1e5 else size**2, longest


def _lengths(batch: Tensor) -> Tensor:
    batch = batch.nan_to_num(0.0)
    peak = batch.flatten(1).abs().amax(1, keepdim=True).clamp(min=1e-30)  # Their squares may not fit.
    return (batch.flatten(1) / peak).norm(dim=1) * peak[:, 0]


def _shortened(batch: Tensor, longest: float) -> Tensor:
    if (norm_per_sample(batch) <= longest).all():
        return batch
    return batch * per_sample((longest / _lengths(batch)).clamp(max=1), batch)


def _mean(statistics: Statistics, batch_size: int) -> Statistics:
    """The mean over the whole batch, of which each rank holds the sums of a part."""
    gradient, usage, objective = statistics
    sums = ranks.sum_over_ranks(torch.cat([gradient.flatten(), usage, objective[None]])) / batch_size
    if not sums.isfinite().all():
        raise ValueError("the objective has overflowed; scale the signals down")
    return Statistics(
        sums[: gradient.numel()].view_as(gradient), sums[gradient.numel() : -1].real, sums[-1].real
    )


def _revive(
    state: Learning, sampler: Sampler, random: np.random.Generator, support: Tensor | None, is_fixed: Tensor
) -> int:
    dead = (state.usage < DEAD * state.usage[~is_fixed].mean()) & ~is_fixed
    state.usage.zero_()
    if count := int(dead.sum()):
        atoms = sampler.atoms(random, count)
        state.replace(dead, atoms if support is None else unit_atoms(atoms * support[dead]))
    return count
