"""Files from `torch.save` name the module of each class in them, so released names must lead somewhere."""

import sys

from . import model
from .admm import policies, progress
from .model import state

RELEASED_NAMES = {
    "torchadmm.coding": model,
    "torchadmm.coding.state": state,
    "torchadmm.core.penalty": policies,
    "torchadmm.core.progress": progress,
}


def keep_released_names() -> None:
    sys.modules.update(RELEASED_NAMES)
