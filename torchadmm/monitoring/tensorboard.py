"""Convergence curves in TensorBoard."""

import os
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor, nn

from .. import ranks
from ..core.checks import check_count
from ..core.hooks import FLUSH_SECONDS
from ..core.outcome import Outcome
from ..core.progress import Progress
from ..layers.base import SparseCoder
from .atom_grid import dictionary_picture
from .curves import CurveRecorder, summarise
from .event_log import EventLog, event_log

if TYPE_CHECKING:
    from .event_log import Destination

FIRST_CALLS, LATER_EVERY = 10, 100
# TensorBoard gives colours to runs, not to tags.
RUNS = {"primal": "primal/median", "dual": "dual/median", "tolerance": "primal/tolerance"}


def logged_in_full(earlier_calls: int, every: int | None = None) -> bool:
    return earlier_calls % (every or LATER_EVERY) == 0 or (every is None and earlier_calls < FIRST_CALLS)


class TensorBoardHook(CurveRecorder):
    """An iteration hook that logs each solve. Only rank 0 writes.

    `name/convergence` has the residuals and the tolerance on one chart, as three runs with a colour each.
    `name/log10/...` has all curves, against the iterations of all logged solves end to end.
    `name/per_call/...` has one point per solve, and `name/report` says in words how it went.

    Args:
        log_dir_or_writer: A folder, or a `SummaryWriter`.
        name: The first part of every tag.
        every: Log full curves and the dictionary every so many calls. `None` is the first 10 calls, and
            then every 100th.
        samples: Samples that get curves of their own.
        objective: Also log the objective and the duality gap, which cost several iterations each time.
    """

    def __init__(
        self,
        log_dir_or_writer: "Destination",
        name: str = "admm",
        *,
        every: int | None = None,
        samples: Sequence[int] = (),
        objective: bool = False,
    ) -> None:
        super().__init__(samples, objective)
        if not isinstance(log_dir_or_writer, str | os.PathLike) and not hasattr(
            log_dir_or_writer, "add_scalar"
        ):
            raise TypeError(f"log_dir_or_writer is {log_dir_or_writer!r}; pass a folder or a SummaryWriter")
        if every is not None:
            check_count("every", every)
        self.destination, self.name, self.every = log_dir_or_writer, name, every
        self._in_full = False
        self._drawn: Tensor | None = None

    def _log(self) -> EventLog:
        return event_log(self.destination)

    def begin(self, source: Any) -> bool:
        super().begin(source)
        if not ranks.leads():
            return False
        self._in_full = logged_in_full(self._log().steps[f"{self.name}/per_call"], self.every)
        return self._in_full

    def __call__(self, progress: Progress) -> None:
        super().__call__(progress)
        if time.time() > self._times[0] + FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        if self._times:
            self._write_curves()
            self._log().writer.flush()

    def _write_curves(self) -> None:
        log, times = self._log(), self._times
        if self.name not in log.layout:
            log.layout[self.name] = self._charts()
            log.writer.add_custom_scalars(log.layout)
        if not times:
            return
        curves = {name: _decades(values) for name, values in self._take_curves().items()}
        first = log.steps[f"{self.name}/log10"] + 1
        log.append(f"{self.name}/log10", curves, times)
        for run, curve in RUNS.items():
            log.append_to_run(run, f"{self.name}/convergence", curves[curve], first, times)

    def end(self, source: Any, solution: Outcome) -> None:
        if not ranks.leads():
            return
        log, summary = self._log(), summarise(solution)
        if not summary:
            return
        self._write_curves()
        summary["log10_final_penalty"] = np.log10(summary.pop("final_penalty"))
        log.append(f"{self.name}/per_call", {name: np.array([value]) for name, value in summary.items()})
        if self._in_full:
            report = re.sub(r"([*_])", r"\\\1", solution.report()).replace("\n", "\n\n")  # As Markdown.
            log.writer.add_text(f"{self.name}/report", report, log.steps[f"{self.name}/per_call"])
            if isinstance(source, SparseCoder):
                self._draw(log, source.dictionary.detach().cpu())
        log.writer.flush()

    def _draw(self, log: EventLog, dictionary: Tensor) -> None:
        if self._drawn is None or not self._drawn.equal(dictionary):
            self._drawn, calls = dictionary.clone(), f"{self.name}/per_call"
            log.writer.add_image(
                f"{calls}/dictionary", dictionary_picture(dictionary, zoom=1), log.steps[calls]
            )

    def _charts(self) -> dict[str, list[Any]]:
        prefix = f"{self.name}/log10"
        both = f"{re.escape(prefix)}/(primal|dual)"
        charts: dict[str, list[Any]] = {
            "Primal, dual and tolerance (log10)": ["Multiline", [f"{re.escape(self.name)}/convergence"]],
            "Primal over dual (log10)": ["Multiline", [f"{re.escape(prefix)}/ratio/median"]],
        }
        for quantity in ("rho", "primal", "dual"):
            tags = [f"{prefix}/{quantity}/{part}" for part in ("median", "min", "max")]
            charts[f"{quantity.title()}: median and range (log10)"] = ["Margin", tags]
        if self.samples:
            charts["Single samples' residuals (log10)"] = ["Multiline", [f"{both}/sample_"]]
        return charts


def _decades(values: np.ndarray) -> np.ndarray:
    """Zero is drawn a decade below the curve's other values, so that it does not flatten the chart."""
    positive = values[values > 0]
    return np.log10(np.where(values <= 0, positive.min() / 10 if len(positive) else 1e-16, values))


@contextmanager
def watch(
    model: nn.Module,
    log_dir_or_writer: "Destination",
    *,
    every: int | None = None,
    samples: Sequence[int] = (),
    objective: bool = False,
) -> Iterator[None]:
    """Log every BPDN and CBPDN in a model under its module's name, as `TensorBoardHook` does."""
    if isinstance(model, nn.parallel.DistributedDataParallel):
        model = model.module
    layers = [(name, module) for name, module in model.named_modules() if isinstance(module, SparseCoder)]
    if not layers:
        raise ValueError(
            f"model is a {type(model).__name__} with no BPDN or CBPDN in it; there is nothing to watch"
        )
    with ExitStack() as handles:
        for name, layer in layers:
            options: dict[str, Any] = {"every": every, "samples": samples, "objective": objective}
            hook = TensorBoardHook(log_dir_or_writer, name or type(layer).__name__, **options)
            handles.enter_context(layer.register_iteration_hook(hook))
        yield
