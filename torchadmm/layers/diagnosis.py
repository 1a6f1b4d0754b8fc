"""What is amiss with the codes themselves, in words."""

from dataclasses import replace

import torch
from torch import Tensor

from ..model.background import first_background
from ..model.coding_problem import CodingProblem
from ..model.objective import zero_is_optimal
from ..model.slices import sample_blocks
from ..solve.lmbda_max import lmbda_max

# Codes are dense past this share of themselves, or of the values that they describe.
DENSE_AMONG_CODES = 0.5
DENSE_AMONG_VALUES = 0.9
# Any batch has a few blank samples and a few busy ones. This share of them says something about λ.
MANY = 0.5
TOO_FEW_STEPS = "The true solution is not zero. Increase Unrolled's steps or rho."


@torch.no_grad()
def has_codes_at_optimum(problem: CodingProblem) -> bool:
    """Whether any sample's solution has codes, once smoothing has taken any background away."""
    terms = replace(problem.terms, background=None) if problem.terms.background else problem.terms
    detail = replace(problem, signal=problem.signal - first_background(problem), terms=terms, memo=None)
    parts = map(detail.select, sample_blocks(problem.n_samples, problem.codes_per_sample))
    return any((part.usable_samples() & ~zero_is_optimal(part)).any() for part in parts)


def code_findings(codes: Tensor, counted: Tensor, problem: CodingProblem, unrolled: bool) -> list[str]:
    """Say if the `counted` samples' codes are zero or dense. `codes` is `(samples, atoms, places)`."""
    if not problem.lmbda.any() or problem.terms.total is not None:
        return []  # There is no λ to change, nor any aim to be sparse.
    size = codes[0].numel()
    values = problem.values_per_sample // problem.terms.halves
    finite = codes[:, 0, 0].isfinite()[counted].cpu()
    counts = [
        codes[rows].flatten(1).bool().sum(1, dtype=torch.int32) for rows in sample_blocks(len(codes), size)
    ]
    by_sample = torch.cat(counts)[counted].cpu() * finite
    findings = []
    total = len(by_sample)
    if (empty := int(((by_sample == 0) & finite).sum())) >= MANY * total:
        too_short = unrolled and has_codes_at_optimum(problem.select((by_sample == 0).nonzero()[:, 0]))
        remedy = TOO_FEW_STEPS if too_short else _remedy_for_zeros(problem)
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
def _remedy_for_zeros(problem: CodingProblem) -> str:
    """What to try when all codes are zero."""
    if not problem.terms.uses_lmbda:
        return "The bound is met with none; tighten it."
    if not problem.signal.any():
        return "The signal is zero too."
    advice = "Try a smaller lmbda, such as 0.1 * layer.lmbda_max(signal)"
    limit = float(lmbda_max(problem).nan_to_num(0.0).amin())
    if problem.lmbda.numel() == 1 and limit > 0:
        advice += f": lmbda is {float(problem.lmbda):.3g}, and every sample has codes only below {limit:.3g}"
    return f"{advice}."
