"""Why a solve did not converge, in words. They are ASCII, so that any stream can print them."""

import math
from typing import NamedTuple

from torch import Tensor

from .solve_log import SolveLog

# Residuals have stalled if they fell by less than this while the count doubled, once they have had time.
LEAST_FALL = 1.5
LEAST_COUNT = 16
SMALL_RESIDUAL = 1e-3
ROUNDING_RESIDUAL = 1e-5
# ρ is far off if one residual is the first times the other and ρ is the second times its suggestion, or if
# the residuals alone differ by the third.
UNBALANCED = 2.0
FAR_FROM_SUGGESTION = 10.0
LOPSIDED = 300.0
DEFAULT_POLICY = "Use the default policy, by leaving out penalty= and rho="


class Ending(NamedTuple):
    """How a solve ended, with one value for each sample, on the host."""

    unfinished: Tensor
    n_iter: Tensor
    rho: Tensor
    primal: Tensor
    dual: Tensor


def penalty_findings(ending: Ending, log: SolveLog | None) -> tuple[list[str], Tensor]:
    """What is wrong with ρ, in words, and the samples whose failure that explains."""
    findings = list[str]()
    explained = ending.unfinished & False
    total = len(ending.rho)
    if log is None or not log.marks:
        return findings, explained
    if (swinging := log.oscillates()).any() and not log.steered:
        findings.append(
            f"rho is oscillating under {log.policy} for {int(swinging.sum())} of {total} samples. "
            f"{DEFAULT_POLICY}: it settles."
        )
        return findings, swinging
    suggested = log.suggested_rho.detach().cpu()
    for word, power in (("large", 1), ("small", -1)) if not log.steered else ():
        imbalance = (ending.dual / ending.primal) ** power
        excess = (ending.rho / suggested) ** power
        off = ((imbalance > UNBALANCED) & (excess > FAR_FROM_SUGGESTION)) | (
            (imbalance > LOPSIDED) & (excess > 1)
        )
        if (off := off & ending.unfinished).any():
            findings.append(
                f"rho is far too {word} for {int(off.sum())} of {total} samples: {log.policy} left it at "
                f"{float(ending.rho[off].median()):.3g}. {DEFAULT_POLICY}, or try "
                f"rho={float(suggested[off].median()):.2g}."
            )
            explained = explained | off
    return findings, explained


def convergence_findings(ending: Ending, log: SolveLog | None) -> list[str]:
    """Why samples did not converge, in words: a bad ρ, a stall, or too few iterations."""
    findings, explained = penalty_findings(ending, log)
    unfinished = ending.unfinished & ~explained
    n_iter = ending.n_iter
    residual = ending.primal.maximum(ending.dual)
    # A fixed count is no fault, unless it went badly.
    if not unfinished.any() or log is None or not log.marks:
        return findings
    then, before = log.earlier_residuals()
    wanted = log.rtol or SMALL_RESIDUAL
    stalled = unfinished & (n_iter >= LEAST_COUNT) & (before < LEAST_FALL * residual) & (residual > wanted)
    if stalled.any():
        level = float(residual[stalled].max())
        remedy = log.if_stalled if log.steered else f"{DEFAULT_POLICY}."
        if level < ROUNDING_RESIDUAL:
            remedy = f"That is near the rounding error of {str(residual.dtype)[6:]}: loosen rtol."
        findings.append(
            f"{int(stalled.sum())} of {len(n_iter)} samples stalled: their residuals, up to {level:.2g}, "
            f"have hardly fallen since iteration {then}. {remedy}"
        )
    if (slow := unfinished & ~stalled).any() and log.stops_early:
        more = 10 ** math.ceil(math.log10(3 * max(100, int(n_iter.max()))))
        findings.append(
            f"{int(slow.sum())} of {len(n_iter)} samples ran out of iterations, and the largest residual is "
            f"{float(residual[slow].max()):.2g}. Try max_iter={more}."
        )
    return findings
