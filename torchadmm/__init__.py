"""Sparse coding as differentiable PyTorch layers, solved by self-tuning ADMM."""

from .core.outcome import ConvergenceError, ConvergenceWarning, Status
from .core.penalty import FixedPenalty, PenaltyPolicy, ResidualBalancing
from .core.progress import Progress
from .core.settings import ADMM
from .images.highpass import highpass
from .layers.bpdn import BPDN
from .layers.cbpdn import CBPDN
from .layers.solution import Solution

__version__ = "0.1.0"

__all__ = [
    "ADMM",
    "BPDN",
    "CBPDN",
    "ConvergenceError",
    "ConvergenceWarning",
    "FixedPenalty",
    "PenaltyPolicy",
    "Progress",
    "ResidualBalancing",
    "Solution",
    "Status",
    "highpass",
]
