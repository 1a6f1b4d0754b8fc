"""What is amiss with the codes themselves, in words."""

from dataclasses import replace

import torch
from torch import Tensor

from ..model.background import first_background
from ..model.coding_problem import CodingProblem
from ..model.objective import zero_is_optimal

# Codes are dense past this share of themselves, or of the values that they describe.
DENSE_AMONG_CODES, DENSE_AMONG_VALUES = 0.5, 0.9
# Any batch has a few blank samples and a few busy ones. This share of them says something about λ.
MANY = 0.5
TOO_FEW_STEPS = (
    "The optimum's are not, so lmbda is not the cause: the steps are too short for these atoms. "
    'Pass Unrolled(steps, rho="auto"), or more steps.'
)


@torch.no_grad()
def has_codes_at_optimum(problem: CodingProblem) -> bool:
    """Whether any sample has. A background's own share is left out, as far as smoothing finds it."""
    terms = replace(problem.terms, background=None) if problem.terms.background else problem.terms
    detail = replace(problem, signal=problem.signal - first_background(problem), terms=terms, memo=None)
    return bool((detail.usable_samples() & ~zero_is_optimal(detail)).any())


def code_findings(
    codes: Tensor, problem: CodingProblem, values: int, lmbda: Tensor, unrolled: bool
) -> list[str]:
    """`codes` is `(samples, atoms, places)`, and a sample has so many `values`."""
    if problem.is_nnls or problem.terms.total is not None:
        return []  # There is no λ to change, nor any aim to be sparse.
    by_sample = (codes.count_nonzero(2) * codes[..., 0].isfinite()).sum(1).cpu()
    findings, total, size = [], len(codes), codes[0].numel()
    if (empty := int(((by_sample == 0) & codes.flatten(1)[:, 0].isfinite().cpu()).sum())) >= MANY * total:
        too_short = unrolled and has_codes_at_optimum(problem.select((by_sample == 0).nonzero()[:, 0]))
        remedy = TOO_FEW_STEPS if too_short else _remedy_for_zeros(problem, lmbda)
        findings.append(f"All codes are zero for {empty} of {total} samples. {remedy}")
    dense = by_sample > min(DENSE_AMONG_CODES * size, DENSE_AMONG_VALUES * values)
    # A few steps leave many small codes that the optimum lacks, whatever λ is.
    if dense.sum() >= MANY * total and not unrolled:
        count = int(by_sample[dense].median())
        findings.append(
            f"The codes are dense for {int(dense.sum())} of {total} samples: "
            f"{count} of {size} are non-zero, for {values} values. "
            "Try a larger lmbda, such as 0.1 * layer.lmbda_max(signal)"
            + (", and ta.highpass for pictures." if problem.grid else ".")
        )
    return findings


@torch.no_grad()
def _remedy_for_zeros(problem: CodingProblem, lmbda: Tensor) -> str:
    if not problem.terms.uses_lmbda:
        return "The bound is met with none; tighten it."
    if not problem.signal.any():
        return "The signal is zero too."
    advice = "Try a smaller lmbda, such as 0.1 * layer.lmbda_max(signal)"
    if problem.is_plain_lasso and lmbda.numel() == 1 and 0 < float(lmbda) < torch.inf:
        correlation = problem.magnitude(problem.operator_for(problem.dictionary).analyze(problem.signal))
        limit = float((correlation / problem.lmbda).nan_to_num(0.0).flatten(1).amax(1).min() * lmbda)
        advice += f": lmbda is {float(lmbda):.3g}, and every sample has codes only below {limit:.3g}" * (
            limit > 0
        )
    return f"{advice}."
