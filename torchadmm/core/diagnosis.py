"""Why a solve did not converge, in words."""

import math

from torch import Tensor

from .solve_log import SolveLog

# Residuals have stalled if they fell by less than this while the count doubled, once they have had time.
LEAST_FALL, LEAST_COUNT = 1.5, 16
SMALL_RESIDUAL = 1e-3


def convergence_findings(
    unfinished: Tensor, n_iter: Tensor, residual: Tensor, log: SolveLog | None
) -> list[str]:
    findings = []
    known = log is not None and len(log.marks) > 0
    if log is not None and known and (swinging := int(log.oscillates().sum())):
        findings.append(
            f"ρ is oscillating for {swinging} of {len(n_iter)} samples. Try the default policy, "
            "ta.ResidualBalancing(), which settles, or a longer period, or ta.FixedPenalty()."
        )
    if not unfinished.any():
        return findings
    worst = f"the largest residual is {float(residual[unfinished].max()):.2g}"
    if log is None or not known:
        return [f"The count was fixed, and {worst}. For the optimum, use ta.ADMM() with its tolerance."]
    (then, before), wanted = log.earlier_residuals(), log.rtol or SMALL_RESIDUAL
    stalled = unfinished & (n_iter >= LEAST_COUNT) & (before < LEAST_FALL * residual) & (residual > wanted)
    if stalled.any():
        level = float(residual[stalled].max())
        remedy = "Try the default policy with no rho of your own, a larger λ, a small l2, or exact=True."
        if level < 1e-5:
            remedy = "That is near the rounding error of float32: loosen rtol, or pass float64."
        findings.append(
            f"{int(stalled.sum())} of {len(n_iter)} samples stalled: their residuals, up to {level:.2g}, "
            f"have hardly fallen since iteration {then}. {remedy}"
        )
    if (slow := unfinished & ~stalled).any():
        if log.stops_early:
            more = 10 ** math.ceil(math.log10(3 * int(n_iter.max())))
            findings.append(
                f"{int(slow.sum())} of {len(n_iter)} samples ran out of iterations, and {worst}. "
                f"Try max_iter={more}."
            )
        else:
            findings.append(
                f"The count was fixed by rtol=0, and {worst}. For the optimum, leave rtol at its default."
            )
    return findings
