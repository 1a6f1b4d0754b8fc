"""Convergence curves in TensorBoard."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import nn

from ..core import ranks
from ..core.checks import check_count
from ..layers.base import CodingLayer
from ..layers.solution import Solution
from ..model.hooks import FLUSH_SECONDS
from ..model.outcome import Outcome
from ..progress import Progress
from .atom_grid import dictionary_picture
from .cards import advice_card, solve_cards
from .curves import CurveRecorder, Curves, joined, summarise
from .event_log import AT_A_GLANCE, EventLog, as_plain_text, check_destination, event_log
from .trends import LayerTrends

if TYPE_CHECKING:
    from .event_log import Destination

FIRST_CALLS = 10
LATER_EVERY = 100
# TensorBoard gives colours to runs, not to tags.
RUNS = {"primal": "primal/batch", "dual": "dual/batch", "tolerance": "primal/tolerance"}


def logged_in_full(earlier_calls: int, every: int | None = None) -> bool:
    return earlier_calls % (every or LATER_EVERY) == 0 or (every is None and earlier_calls < FIRST_CALLS)


class TensorBoardHook(CurveRecorder):
    """An iteration hook that logs each solve. Only rank 0 writes.

    `00/0 overview` has a row for each layer that logs to the same place.
    `00/at_a_glance/name/...` has pictures of each logged solve: its outcome, its ρ, and any advice.
    `name/convergence` has the residuals and the tolerance on one chart, as three runs with a colour each.
    `name/log10/...` has all curves, against the iterations of all logged solves end to end.
    `name/per_call/...` has one point per solve, and `name/report` says in words how it went.

    Args:
        log_dir_or_writer: A folder, or a `SummaryWriter`.
        name: The first part of every tag.
        every: Log full curves and the dictionary every so many calls. `None` is the first 10 calls, and
            then every 100th. The other calls solve as if there were no hook, and log one point each.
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
        check_destination(log_dir_or_writer)
        if every is not None:
            check_count("every", every)
        self.destination = log_dir_or_writer
        self.name = name
        self.every = every
        self._in_full = False
        self._subject = ""
        self._draws_overview = True
        self._written: list[Curves] = []

    def begin(self, source: Any) -> bool:
        super().begin(source)
        self._written = []
        if not ranks.leads():
            return False
        log = event_log(self.destination)
        calls = f"{self.name}/per_call"
        self._in_full = not log.repeats[calls] and logged_in_full(log.steps[calls], self.every)
        return self._in_full

    def __call__(self, progress: Progress) -> None:
        super().__call__(progress)
        if time.time() > self._times[0] + FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        log = event_log(self.destination)
        self._write_curves(log)
        log.writer.flush()

    def _write_curves(self, log: EventLog) -> None:
        if self.name not in log.layout:
            log.layout[self.name] = self._charts()
            log.writer.add_layout(log.layout)
        if not (times := self._times):
            return
        self._written.append(taken := self._take_curves())
        curves = {name: _decades(values) for name, values in taken.items() if np.isfinite(values).any()}
        first = log.steps[f"{self.name}/log10"] + 1
        series = {name: values for name, values in curves.items() if not name.endswith(("batch", "running"))}
        log.append(f"{self.name}/log10", series, times)
        log.writer.add_series({f"{self.name}/samples_running": taken["samples/running"]}, first, times)
        for run, curve in RUNS.items():
            if curve in curves:
                log.writer.add_series({f"{self.name}/convergence": curves[curve]}, first, times, run)

    def end(self, source: Any, solution: Outcome) -> None:
        if not ranks.leads() or not (summary := summarise(solution)):
            return
        log = event_log(self.destination)
        self._write_curves(log)
        if solution._ran_a_fixed_count:
            del summary["share_converged"]
        elif isinstance(solution, Solution) and not self._in_full:  # It took the unwatched route.
            del summary["iterations"], summary["final_penalty"]
        if isinstance(source, CodingLayer) and source.density is not None:
            summary["share_asked"] = source.density
        trends = log.layers.setdefault(self.name, LayerTrends())
        trends.add(summary)
        if isinstance(solution, Solution) and any(p.requires_grad for p in source.parameters()):
            trends.add_use(solution._used_atoms(), summary["share_nonzero"] * solution.codes.numel())
        if "final_penalty" in summary:
            summary["log10_final_penalty"] = np.log10(summary.pop("final_penalty"))
        log.append(f"{self.name}/per_call", {name: np.array([value]) for name, value in summary.items()})
        if self._in_full:
            self._describe(log, source, solution)
            if self._draws_overview:
                log.draw_overview()
        log.writer.flush()

    def _describe(self, log: EventLog, source: Any, solution: Outcome) -> None:
        call = log.steps[f"{self.name}/per_call"]
        trends = log.layers[self.name]
        is_layer = isinstance(source, CodingLayer)
        subject = [self._subject] * bool(self._subject)
        dead = trends.dead_atoms(source.unit_norm) if is_layer else []
        report = log.reword("\n- ".join([solution.report(), *dead]))
        text = [*map(as_plain_text, subject), re.sub(r"([*_])", r"\\\1", report)]
        log.writer.add_text(f"{self.name}/report", "\n".join(text).replace("\n", "\n\n"), call)

        name = f"Layer {self.name}" if self.name[:1].isdigit() else self.name
        title = ", ".join([name, f"call {call}", *subject])
        cards = solve_cards(title, joined(self._written), solution)
        findings = [log.reword(finding) for finding in (*solution._advice(), *dead)]
        trends.has_advice = bool(findings)
        trends.had_advice |= trends.has_advice
        if trends.had_advice:  # TensorBoard would go on showing the last advice that it was given.
            cards["3 advice"] = advice_card(title, findings)
        for card, pixels in cards.items():
            log.writer.add_image(f"{AT_A_GLANCE}/{self.name}/{card}", pixels, call, dataformats="HWC")
        if is_layer:
            picture = dictionary_picture(source.dictionary, zoom=1)
            if (drawn := hash(picture.numpy().tobytes())) != trends.drawn:
                trends.drawn = drawn
                log.writer.add_image(f"{self.name}/per_call/dictionary", picture, call)

    def _charts(self) -> dict[str, list[Any]]:
        prefix = f"{self.name}/log10"
        charts: dict[str, list[Any]] = {
            "Primal, dual and tolerance (log10)": ["Multiline", [f"{re.escape(self.name)}/convergence"]],
            "Primal over dual (log10)": ["Multiline", [f"{re.escape(prefix)}/ratio/median"]],
        }
        for quantity in ("rho", "primal", "dual"):
            tags = [f"{prefix}/{quantity}/{part}" for part in ("median", "min", "max")]
            charts[f"{quantity.title()}: median and range (log10)"] = ["Margin", tags]
        if self.samples:
            charts["Single samples' residuals (log10)"] = [
                "Multiline",
                [f"{re.escape(prefix)}/(primal|dual)/sample_"],
            ]
        return charts


def _decades(values: np.ndarray) -> np.ndarray:
    """Take base-10 logarithms. Zero goes a decade below the other values, lest it flatten the chart."""
    positive = values[values > 0]
    return np.log10(np.where(values <= 0, positive.min() / 10 if len(positive) else 1e-16, values))


def _draw_last_overview(destination: "Destination") -> None:
    """Draw the overview again, with the calls since the last one that was logged in full."""
    if ranks.leads():
        log = event_log(destination)
        log.draw_overview()
        log.writer.flush()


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
    layers = [(name, module) for name, module in model.named_modules() if isinstance(module, CodingLayer)]
    if not layers:
        raise ValueError(
            f"model is a {type(model).__name__} with no BPDN or CBPDN in it; there is nothing to watch"
        )
    with ExitStack() as handles:
        for name, layer in layers:
            name = name or type(layer).__name__
            hook = TensorBoardHook(log_dir_or_writer, name, every=every, samples=samples, objective=objective)
            hook._draws_overview = layer is layers[-1][1]  # Once in a pass is enough.
            handles.enter_context(layer.register_iteration_hook(hook))
        handles.callback(_draw_last_overview, log_dir_or_writer)
        yield
