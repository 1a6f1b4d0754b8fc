"""Figures 4 to 8 and 10 to 12, which count iterations over grids, and the numbers behind the findings."""

from collections.abc import Callable, Iterator
from statistics import fmean

import numpy as np
from matplotlib.figure import Figure
from tables import header, row

from .single_solves import new_figure
from .trials import BEST, PATCH_ATOMS, RULES, Grid, Trial

Counts = dict[Trial, int]


def _variants(x: list[float], label: str, curve: Callable[[str, bool], list[float]]) -> Figure:
    figure = new_figure(2)
    for axis, normalize in zip(figure.axes, (False, True), strict=True):
        axis.semilogx(x, curve("Fixed", True), "k:", label="Fixed")
        for rule in RULES:
            axis.semilogx(x, curve(rule, normalize), ".-", label=rule)
        axis.set(xlabel=label, title="normalised residuals" if normalize else "standard residuals")
    return figure


def _finished(figure: Figure, label: str) -> Figure:
    figure.axes[0].set_ylabel(label)
    figure.legend(*figure.axes[-1].get_legend_handles_labels(), loc="outside right center", fontsize=8)
    return figure


def starting_penalty(grid: Grid, counts: Counts) -> tuple[int, Figure]:
    def curve(rule: str, normalize: bool) -> list[float]:
        return [counts[trial] for trial in grid.figure_4(rule, normalize)]

    header("Figure 4, mean iterations", *RULES)
    for normalize in (False, True):
        row("normalised" if normalize else "standard", *(fmean(curve(rule, normalize)) for rule in RULES))
    print("\nFixed ρ:", {trial.rho: counts[trial] for trial in grid.figure_4("Fixed", True)})
    return 4, _finished(
        _variants([trial.rho for trial in grid.figure_4("Fixed", True)], "starting ρ", curve), "iterations"
    )


def _over_lmbda(
    grid: Grid, counts: Counts, number: int, convolutional: bool, atoms: int
) -> tuple[int, Figure]:
    lmbdas = grid.conv_lmbdas() if convolutional else grid.patch_lmbdas()

    def curve(rule: str, normalize: bool) -> list[float]:
        return [
            fmean(map(counts.__getitem__, grid.over_starts(convolutional, atoms, lmbda, rule, normalize)))
            for lmbda in lmbdas
        ]

    best = [min(map(counts.__getitem__, grid.fixed_search(convolutional, atoms, lmbda))) for lmbda in lmbdas]
    header(f"Figure {number}, λ", *(f"{lmbda:.2g}" for lmbda in lmbdas))
    row("Fixed (min)", *best)
    row(f"standard {BEST}", *curve(BEST, False))
    row(f"normalised {BEST}", *curve(BEST, True))
    figure = _variants(lmbdas, "λ", curve)
    for axis in figure.axes:
        axis.semilogx(lmbdas, best, "k--", label="Fixed (min)")
    return number, _finished(figure, "mean iterations")


def regularisation(grid: Grid, counts: Counts) -> Iterator[tuple[int, Figure]]:
    for number, atoms in enumerate(PATCH_ATOMS, start=5):
        yield _over_lmbda(grid, counts, number, False, atoms)
    yield _over_lmbda(grid, counts, 8, True, 64)


def target_ratio(grid: Grid, counts: Counts) -> Iterator[tuple[int, Figure]]:
    lmbdas, xis = np.array(grid.conv_lmbdas()), np.array(grid.xis())
    *constant, fitted = np.array(
        [
            [fmean(map(counts.__getitem__, grid.with_target(lmbda, xi))) for lmbda in grid.conv_lmbdas()]
            for xi in [*grid.xis(), "paper"]
        ]
    )
    means, fit = np.array(constant), 1 + 18.3 ** (np.log10(lmbdas) + 1)
    least, best = means.min(0).clip(min=1), xis[means.argmin(0)]
    header("Figures 10-12, λ", *(f"{lmbda:.2g}" for lmbda in lmbdas))
    for name, values in (
        ("best ξ", best),
        ("the fit", fit),
        ("iterations at the best ξ", least),
        ("with the fit", fitted),
    ):
        row(name, *values.tolist())
    worst = (means / least).max(1)
    print(
        f"\nThe best constant, ξ = {xis[worst.argmin()]:.2g}, takes up to {worst.min():.2f} times the least."
    )

    figures = [new_figure() for _ in range(3)]
    surface, choice, cost = (figure.axes[0] for figure in figures)
    cells = surface.pcolormesh(np.log10(lmbdas), np.log10(xis), means / least, vmax=2)
    figures[0].colorbar(cells, label="mean iterations over the least at that λ", extend="max")
    surface.set(xlabel="log10 λ", ylabel="log10 ξ")
    choice.loglog(lmbdas, best, "o", label="best ξ")
    choice.loglog(lmbdas, fit, label="the paper's fit")
    choice.set(xlabel="λ", ylabel="ξ")
    for i in np.unique(np.linspace(0, len(xis) - 1, 4).round().astype(int)):
        cost.semilogx(lmbdas, means[i], ".-", label=f"ξ = {xis[i]:.2g}")
    cost.semilogx(lmbdas, fitted, "k.-", label="the paper's fit")
    cost.semilogx(lmbdas, least, "k--", label="best ξ")
    cost.set(xlabel="λ", ylabel="mean iterations")
    choice.legend()
    cost.legend(fontsize=8, loc="lower left")
    return enumerate(figures, start=10)
