"""Sparse coding as differentiable PyTorch layers, solved by self-tuning ADMM."""

import importlib
from typing import Any

from . import migrations
from .denoising.denoise import denoise
from .denoising.module import Denoiser
from .files.dictionary import default_dictionary, load_dictionary
from .images.dataset import CodedPicture, CodesDataset, load_codes
from .images.highpass import highpass
from .layers.bpdn import BPDN
from .layers.cbpdn import CBPDN
from .layers.nnls import nnls
from .layers.solution import Solution
from .layers.sparse_codes import SparseCodes
from .layers.sparsify import sparsify
from .learning.learn import learn_dictionary
from .linalg.measurement import Operator
from .model.likelihoods import Likelihood, LogisticLoss, PoissonLoss, QuantileLoss
from .model.losses import AbsoluteLoss, HuberLoss, Loss, NoiseBound, SquaredLoss
from .model.outcome import ConvergenceError, ConvergenceWarning, Stage, Status
from .model.regularizers import L1, Box, Firm, GroupL1, L1Ball, Regularizer, Simplex
from .model.solvers import ADMM, OMP, Unrolled
from .monitoring.history import History
from .monitoring.tensorboard import TensorBoardHook, watch
from .policies import FixedPenalty, PenaltyPolicy, PolicyTraits, ResidualBalancing, SpectralRadius
from .problem import Problem, ProblemSolution
from .progress import Progress

__version__ = "0.5.0"

migrations.alias_moved_modules()


def __getattr__(name: str) -> Any:
    if name == "transforms":  # On first use, as torchvision takes seconds to import.
        return importlib.import_module(".transforms", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "ADMM",
    "BPDN",
    "CBPDN",
    "L1",
    "OMP",
    "AbsoluteLoss",
    "Box",
    "CodedPicture",
    "CodesDataset",
    "ConvergenceError",
    "ConvergenceWarning",
    "Denoiser",
    "Firm",
    "FixedPenalty",
    "GroupL1",
    "History",
    "HuberLoss",
    "L1Ball",
    "Likelihood",
    "LogisticLoss",
    "Loss",
    "NoiseBound",
    "Operator",
    "PenaltyPolicy",
    "PoissonLoss",
    "PolicyTraits",
    "Problem",
    "ProblemSolution",
    "Progress",
    "QuantileLoss",
    "Regularizer",
    "ResidualBalancing",
    "Simplex",
    "Solution",
    "SparseCodes",
    "SpectralRadius",
    "SquaredLoss",
    "Stage",
    "Status",
    "TensorBoardHook",
    "Unrolled",
    "default_dictionary",
    "denoise",
    "highpass",
    "learn_dictionary",
    "load_codes",
    "load_dictionary",
    "nnls",
    "sparsify",
    "watch",
]
