"""Pictures of one solve: did it converge, what did ρ do, and what should change."""

import numpy as np

from ..model.outcome import Outcome
from .canvas import BAD, FAINT, GOOD, HEIGHT, INK, Canvas, Line
from .curves import Curves

PRIMAL = "#1a73e8"
DUAL = "#e8710a"
RHO = "#9334e6"
AXIS_BOTTOM = HEIGHT - 19
WATCHED = "ADMM ran first, for these curves. A quicker method then finished the solve."


def solve_cards(title: str, curves: Curves, solution: Outcome) -> dict[str, np.ndarray]:
    """Draw a solve's two cards, as `(H, W, 3)` bytes named by the last part of their tags."""
    methods = [stage.method for stage in getattr(solution, "route", ())]
    axis = "step" if methods == ["unrolled"] else "iteration of ADMM"
    cards = {}
    for name, draw in (("1 outcome", _outcome), ("2 rho", _penalty)):
        canvas = Canvas()
        canvas.paragraph(title, FAINT, 11)
        if "admm" in methods and len(set(methods)) > 1 and draw is _penalty:
            canvas.paragraph(WATCHED, FAINT, 10)
        draw(canvas, curves, solution)
        if curves:
            canvas.iteration_axis(len(curves["rho/median"]), axis)
        cards[name] = canvas.pixels()
    return cards


def advice_card(title: str, findings: list[str]) -> np.ndarray:
    canvas = Canvas()
    canvas.paragraph(title, FAINT, 11)
    canvas.paragraph(
        "What to try" if findings else "Nothing needs changing now.", BAD if findings else GOOD, 13
    )
    for finding in findings:
        canvas.paragraph(finding)
    return canvas.pixels()


def _ranged(name: str, colour: str, curves: Curves, quantity: str) -> Line:
    return Line(
        name, colour, curves[f"{quantity}/batch"], (curves[f"{quantity}/min"], curves[f"{quantity}/max"])
    )


def _outcome(canvas: Canvas, curves: Curves, solution: Outcome) -> None:
    """Draw the verdict and the residuals."""
    colour = INK if solution._ran_a_fixed_count else GOOD if solution.converged.all() else BAD
    canvas.paragraph(solution._summary(), colour, 13)
    if curves:
        lines = [_ranged("primal", PRIMAL, curves, "primal"), _ranged("dual", DUAL, curves, "dual")]
        if np.isfinite(tolerance := curves["primal/tolerance"]).any():
            lines.insert(0, Line("tolerance", INK, tolerance))
        canvas.chart("Residuals: median and range", lines, AXIS_BOTTOM)


def _penalty(canvas: Canvas, curves: Curves, solution: Outcome) -> None:
    """Draw what ρ did, and how the batch dwindled."""
    if not curves:
        is_pursuit = getattr(solution, "_is_pursuit", False)
        canvas.paragraph("Matching pursuit has no ρ." if is_pursuit else "No iteration was needed.", size=13)
        return
    rho = curves["rho/batch"]
    running = curves["samples/running"]
    policy = "" if solution._log is None else f" under {solution._log.policy}"
    first = f"{rho[0]:.3g}"
    last = f"{rho[-1]:.3g}"
    canvas.paragraph(
        f"ρ {f'stayed at {first}' if np.ptp(rho) == 0 else f'went from {first} to {last}'}{policy}.",
        size=13,
    )
    dwindles = solution.status.numel() > 1 and not solution._ran_a_fixed_count
    canvas.chart("ρ: median and range", [_ranged("", RHO, curves, "rho")], AXIS_BOTTOM - 54 * dwindles)
    if dwindles:
        canvas.chart("Samples still running", [Line("", FAINT, running)], AXIS_BOTTOM, logarithmic=False)
