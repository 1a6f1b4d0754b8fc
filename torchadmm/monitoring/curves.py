"""Turning a solve's progress into curves. `History` and `TensorBoardHook` share these numbers."""

import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_count
from ..layers.solution import Solution
from ..model.hooks import SolveHook
from ..model.outcome import Outcome
from ..progress import Progress

# Progress is reduced in bulk, which is cheap, once this many samples times iterations are waiting.
WAITING_LIMIT = 200_000

Curves = dict[str, np.ndarray]


class CurveRecorder(SolveHook):
    """An iteration hook that reduces a solve's progress to curves.

    Curves are named `quantity/median`, `/min`, `/max` or `/sample_i`, over the running samples.
    `/batch` is the median of all samples, where finished ones keep their last value.
    """

    def __init__(self, samples: Sequence[int], objective: bool) -> None:
        for sample in samples:
            check_count("samples", sample, low=0)
        self.samples = tuple(samples)
        self.objective = objective
        self.takes_stacks = not objective
        self._waiting: list[tuple[Progress, dict[str, Tensor]]] = []
        self._parts: list[Curves] = []
        self._times: list[float] = []

    def begin(self, source: Any) -> bool:
        self._waiting = []
        self._parts = []
        self._times = []
        return True

    def __call__(self, progress: Progress) -> None:
        self._waiting.append((progress, progress.evaluate() if self.objective else {}))
        self._times += progress._times or [time.time()]
        if len(self._waiting) * progress.rho.numel() > WAITING_LIMIT:
            self._reduce()

    def _take_curves(self) -> Curves:
        self._reduce()
        parts = self._parts
        self._parts = []
        self._times = []
        return joined(parts)

    def _reduce(self) -> None:
        if not self._waiting:
            return
        steps, extras = zip(*self._waiting, strict=True)
        self._waiting = []

        def table(name: str) -> np.ndarray:
            return _to_numpy([getattr(step, name) for step in steps])

        # Zeros, NaN and idle samples are all expected here.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            ranged = {"rho": table("rho")}
            plain = {}
            for name, absolute in zip(("primal", "dual"), steps[0].absolute_tolerances, strict=True):
                scale = table(f"{name}_scale")
                scale[scale == 0] = 1
                ranged[name] = table(name) / scale
                tolerance = steps[0].rtol + absolute / scale
                tolerance[tolerance == 0] = np.nan  # A fixed count has none.
                plain[f"{name}/tolerance"] = tolerance
            plain["ratio/median"] = ranged["primal"] / ranged["dual"]
            ranged |= {name: _to_numpy([extra[name] for extra in extras]) for name in extras[0]}

            active = table("active") > 0
            curves = {name: _spread(values, active)[1] for name, values in plain.items()}
            curves["samples/running"] = active.sum(1).astype(np.float64)
            for name in ("primal", "dual", "rho"):
                curves[f"{name}/batch"] = _spread(ranged[name], active | (ranged["primal"] > 0))[1]
            for name, values in ranged.items():
                curves[f"{name}/min"], curves[f"{name}/median"], curves[f"{name}/max"] = _spread(
                    values, active
                )
                for i in self.samples:
                    if i < values.shape[1]:
                        curves[f"{name}/sample_{i}"] = np.where(active[:, i], values[:, i], np.nan)
        self._parts.append(curves)


def joined(parts: list[Curves]) -> Curves:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}


def _to_numpy(rows: list[Tensor]) -> np.ndarray:
    return torch.vstack(rows).cpu().numpy().astype(np.float64)


def _spread(values: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The minimum, median and maximum of each row's finite, active values."""
    counted = active & np.isfinite(values)
    ordered = np.sort(np.where(counted, values, np.nan), axis=1)
    rows = np.arange(len(values))
    last = np.maximum(counted.sum(1) - 1, 0)
    return ordered[:, 0], (ordered[rows, last // 2] + ordered[rows, (last + 1) // 2]) / 2, ordered[rows, last]


def summarise(solution: Outcome) -> dict[str, float]:
    """Summarise a whole solve, with one number for each quantity."""
    if not solution.status.numel():
        return {}
    summary = {
        "iterations": solution.n_iter.float().mean().item(),
        "share_converged": solution.converged.float().mean().item(),
        "final_penalty": solution.rho.nanmedian().item(),
    }
    if isinstance(solution, Solution):
        summary["share_nonzero"] = int(solution.codes.bool().count_nonzero()) / solution.codes.numel()
        summary["lambda"] = solution._given.lmbda.detach().nan_to_num(posinf=torch.nan).nanmean().item()
    return summary
