"""Kernels write an iteration's norms into a table, with a row for each and a column per sample."""

import numpy as np
import torch

from ..interface import Norms

ROWS = Norms._fields[: -len(Norms._field_defaults)]
PRIMAL, DUAL, X_NORM, Z_NORM, Y_NORM, Y_STEP, Z_STEP = range(len(ROWS))


def as_norms(table: np.ndarray) -> Norms:
    return Norms(*map(torch.from_numpy, table))
