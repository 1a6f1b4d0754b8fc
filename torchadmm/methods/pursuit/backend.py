"""Where matching pursuit and the lasso's path run, and in which precision."""

import torch

from ...model.coding_problem import CodingProblem
from ...model.problem_data import Kind

# Bytes for the kernel's Gram matrix and atoms, or three times the dictionary and the codes.
PURSUIT_MEMORY = 1 << 27
# The kernel keeps to float32 while each new atom's squared sine is above this. Other samples take float64.
WELL_APART = 0.01


def suits_float32(problem: CodingProblem, nonzeros: int | None) -> bool:
    """Whether matching pursuit tries float32: not if it may take all atoms, or if the first two are alike."""
    atoms = problem.dictionary
    if not nonzeros or atoms.dtype != torch.float32 or atoms.ndim > 2 or nonzeros >= len(atoms):
        return False
    return float(torch.cosine_similarity(atoms[0], atoms[1], 0)) ** 2 < 1 - WELL_APART


def pursuit_backend(problem: CodingProblem, backend: str, nonzeros: int | None = None) -> str:
    """The back end of the path, or of matching pursuit to `nonzeros`. The kernel needs a Gram matrix."""
    if backend != "numba":
        return "torch"
    if problem.kind is Kind.MATRICES:
        return backend
    atoms, values = problem.dictionary.shape
    weights = problem.weights
    is_even = problem.observed is None and (
        weights is None or (not problem.is_lasso and bool((weights == weights[:, :1]).all()))
    )
    allowed = max(PURSUIT_MEMORY, 3 * problem.signal.element_size() * atoms * (values + problem.n_samples))
    entry = 4 if suits_float32(problem, nonzeros) else 8
    return "numba" if is_even and atoms * (entry * atoms + 24 * values) <= allowed else "torch"
