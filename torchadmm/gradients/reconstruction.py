"""`layer.reconstruct(layer(signal))` has the optimum's gradient too.

The dictionary gets `codes ⊗ g` from a reconstruction directly, and codes within `rtol` may be some percent
from the optimum's. So a solve has a further output of zeros, its tap, which `reconstruct` adds. That brings g
to the solve's backward pass, which knows the optimum and makes up the difference.
"""

import weakref

from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .function import Solved

_taps = WeakIdKeyDictionary()


def remember(codes: Tensor, layer: nn.Module, solved: Solved) -> None:
    if solved.tap is not None and not codes.is_complex():
        _taps[codes] = weakref.ref(layer), codes._version, solved.tap, solved.prepared.form


def tapped(signal: Tensor, codes: Tensor, layer: nn.Module) -> Tensor:
    """The same values. Only the very codes that this layer gave have a tap."""
    owner, version, tap, form = _taps.get(codes, (lambda: None, 0, None, None))
    if owner() is not layer or version != codes._version:
        return signal
    tap = tap if form is None else form.given_signal(tap)
    return signal + tap.reshape(signal.shape).to(signal.dtype) if tap.numel() == signal.numel() else signal
