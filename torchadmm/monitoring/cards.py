"""Three pictures of one solve: did it converge, what did ρ do, and what should change."""

import numpy as np

from ..core.outcome import Outcome
from .canvas import FAINT, HEIGHT, INK, Canvas, Line
from .curves import Curves

GOOD, BAD, PRIMAL, DUAL, RHO = "#137333", "#c5221f", "#1a73e8", "#e8710a", "#9334e6"
AXIS_BOTTOM = HEIGHT - 19


def solve_cards(title: str, curves: Curves, solution: Outcome) -> dict[str, np.ndarray]:
    """`(H, W, 3)` bytes, by the last part of their tags."""
    methods = [stage.method for stage in getattr(solution, "route", ())]
    axis, cards = "step" if methods == ["unrolled"] else "iteration of ADMM", {}
    for name, draw in (("1 outcome", _outcome), ("2 rho", _penalty), ("3 advice", _advice)):
        canvas = Canvas()
        canvas.paragraph(title, FAINT, 11)
        if draw(canvas, curves, solution):
            canvas.iteration_axis(len(curves["rho/median"]), axis)
        cards[name] = canvas.pixels()
    return cards


def _ranged(name: str, colour: str, curves: Curves, quantity: str, middle: str) -> Line:
    return Line(
        name, colour, curves[f"{quantity}/{middle}"], (curves[f"{quantity}/min"], curves[f"{quantity}/max"])
    )


def _outcome(canvas: Canvas, curves: Curves, solution: Outcome) -> bool:
    """Each of these returns whether it drew a chart."""
    colour = INK if solution._ran_a_fixed_count else GOOD if solution.converged.all() else BAD
    canvas.paragraph(solution._summary(), colour, 13)
    if curves:
        lines = [
            _ranged(name, ink, curves, name, "batch") for name, ink in (("primal", PRIMAL), ("dual", DUAL))
        ]
        if np.isfinite(tolerance := curves["primal/tolerance"]).any():
            lines.insert(0, Line("tolerance", INK, tolerance))
        canvas.chart("Residuals: median and range", lines, AXIS_BOTTOM)
    return bool(curves)


def _penalty(canvas: Canvas, curves: Curves, solution: Outcome) -> bool:
    if not curves:
        is_pursuit = [stage.method for stage in getattr(solution, "route", ())] == ["omp"]
        canvas.paragraph(
            "Matching pursuit has no rho." if is_pursuit else "No iteration was needed.", size=13
        )
        return False
    rho, running = curves["rho/batch"], curves["samples/running"]
    policy = "" if solution._log is None else f" under {solution._log.policy}"
    first, last = f"{rho[0]:.3g}", f"{rho[-1]:.3g}"
    canvas.paragraph(
        f"rho {f'stayed at {first}' if np.ptp(rho) == 0 else f'went from {first} to {last}'}{policy}.",
        size=13,
    )
    dwindles = solution.status.numel() > 1 and not solution._ran_a_fixed_count
    canvas.chart(
        "rho: median and range", [_ranged("", RHO, curves, "rho", "batch")], AXIS_BOTTOM - 54 * dwindles
    )
    if dwindles:
        canvas.chart("Samples still running", [Line("", FAINT, running)], AXIS_BOTTOM, logarithmic=False)
    return True


def _advice(canvas: Canvas, curves: Curves, solution: Outcome) -> bool:
    findings = solution._advice()
    canvas.paragraph("What to try" if findings else "Nothing needs changing.", INK if findings else GOOD, 13)
    for finding in findings:
        canvas.paragraph(finding)
    for number, stage in enumerate(getattr(solution, "route", ()), 1):
        canvas.paragraph(f"Stage {number}: {stage}", FAINT)
    return False
