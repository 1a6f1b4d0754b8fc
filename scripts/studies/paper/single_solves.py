"""Figures 1 to 3 and 9, which follow single solves."""

from collections.abc import Iterator

import workloads
from matplotlib.figure import Figure

import torchadmm as ta

from .trials import BEST, Grid, Trial


def new_figure(panels: int = 1) -> Figure:
    figure = Figure(figsize=(4.6 * panels, 3.4), layout="constrained")
    figure.subplots(1, panels, sharey=True)
    return figure


def first_experiment() -> Iterator[tuple[int, Figure]]:
    dictionary, signal = (values.double() for values in workloads.random_problem(signals=1))
    optimum = ta.BPDN.from_dictionary(dictionary, 40.0, exact=True).solve(signal).objective.item()
    figures = [new_figure() for _ in range(3)]
    objective, residuals, rho = (figure.axes[0] for figure in figures)
    for name, colour in (("standard", "C0"), ("normalised", "C1")):
        penalty = ta.ResidualBalancing(10, 2, xi=1, period=10, normalize=name == "normalised", settle=False)
        solver = ta.ADMM(penalty, 2001, rtol=1e-4, relaxation=1, per_sample=False, on_failure="ignore")
        layer, history = ta.BPDN.from_dictionary(dictionary, 40.0, solver=solver), ta.History(objective=True)
        layer.register_iteration_hook(history)
        solution, curves = layer.solve(signal), history.curves[0]
        print(
            f"Figures 1-3, {name}: {int(solution.n_iter)} iterations, converged: {bool(solution.converged)}"
        )
        steps = range(1, int(solution.n_iter) + 1)
        objective.semilogy(steps, curves["objective/median"] / optimum - 1, colour, label=name)
        residuals.semilogy(steps, curves["primal/median"], colour, label=f"{name}, primal")
        residuals.semilogy(steps, curves["dual/median"], f"{colour}--", label=f"{name}, dual")
        rho.semilogy(steps, curves["rho/median"], colour, label=name)
    for axis, label in (
        (objective, "objective / optimum − 1"),
        (residuals, "normalised residual"),
        (rho, "ρ"),
    ):
        axis.set(xlabel="iteration", ylabel=label)
        axis.legend()
    return enumerate(figures, start=1)


def two_targets(grid: Grid) -> tuple[int, Figure]:
    figure = new_figure(2)
    for axis, xi in zip(figure.axes, (1.0, 5.0), strict=True):
        layer, signal = Trial(True, 32, grid.image_side, 0.3, 251.0, BEST, xi=xi).layer()
        layer.register_iteration_hook(history := ta.History())
        print(f"Figure 9, ξ = {xi:g}: {int(layer.solve(signal).n_iter.max())} iterations")
        if history.curves[0]:
            history.plot(axes=[axis])
        axis.set_title(f"ξ = {xi:g}")
    return 9, figure
