"""Convergence curves in memory, for notebooks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.outcome import Outcome
from .curves import CurveRecorder, Curves, summarise


class History(CurveRecorder):
    """An iteration hook that keeps what `TensorBoardHook` logs, as plain values rather than logarithms.

    Args:
        samples: Samples whose own curves are kept too.
        objective: Also keep the objective and the duality gap, which cost several iterations each time.

    Attributes:
        curves: For each solve, arrays by name, such as `"primal/median"`, with a value per iteration.
        summaries: For each solve, numbers by name, such as `"iterations"`.
    """

    def __init__(self, samples: Sequence[int] = (), objective: bool = False) -> None:
        super().__init__(samples, objective)
        self.curves: list[Curves] = []
        self.summaries: list[dict[str, float]] = []

    def end(self, source: Any, solution: Outcome) -> None:
        self.curves.append(self._take_curves())
        self.summaries.append(summarise(solution))

    def plot(self, solve: int = -1, axes: Sequence[Any] | None = None, label: str | None = None) -> Any:
        """Draw one solve's residuals and ρ, on given matplotlib axes or new ones. Returns the figure.

        With a `label`, the solve has one colour and that name in the legend, and its dual residual is dashed.
        """
        if not self.curves or not self.curves[solve]:
            raise ValueError("there are no iterations to plot; register this hook, then solve")
        curves = self.curves[solve]
        extras = [name for name in ("objective", "duality_gap") if f"{name}/median" in curves]
        panels = [("primal", "dual"), ("rho",), *((name,) for name in extras)]
        if axes is None:
            import matplotlib.pyplot as plt

            axes = plt.subplots(1, len(panels), figsize=(4.5 * len(panels), 3.2), layout="constrained")[1]
        iterations = np.arange(1, len(curves["rho/median"]) + 1)
        for axis, names in zip(axes, panels, strict=False):
            for name in names:
                options = {"label": label or name}
                if label and name == "dual":
                    options = {"color": axis.lines[-1].get_color(), "linestyle": "--"}
                (line,) = axis.semilogy(
                    iterations, curves.get(f"{name}/batch", curves[f"{name}/median"]), **options
                )
                style = {"color": line.get_color()}
                low = np.fmin(curves[f"{name}/min"], line.get_ydata())
                axis.fill_between(iterations, low, curves[f"{name}/max"], alpha=0.2, **style)
                for curve, values in curves.items():
                    if curve.startswith(f"{name}/sample_"):
                        axis.plot(iterations, values, linewidth=0.6, **style)
                if f"{name}/tolerance" in curves:
                    axis.plot(iterations, curves[f"{name}/tolerance"], ":", **style)
            low, high = axis.get_ylim()
            axis.set_yscale("linear" if high < 10 * low and not label else "log")
            axis.set(
                xlabel="iteration",
                ylabel={"primal": "normalised residual", "rho": "ρ"}.get(names[0], names[0]),
            )
        axes[0].legend(title="primal, and dual dashed" if label else None, fontsize="small")
        return axes[0].figure
