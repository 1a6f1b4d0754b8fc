"""`layer.reconstruct(layer(signal))` has the optimum's gradient too.

The dictionary gets `codes ⊗ g` from a reconstruction directly, and codes within `rtol` may be some percent
from the optimum's. So a solve has a further output of zeros, its tap, which `reconstruct` adds. That brings g
to the solve's backward pass, which knows the optimum and makes up the difference. Without it, the
dictionary's gradient on a photograph is 3 to 13 times further from the optimum's.
"""

import weakref

from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .solved import Solved

_taps = WeakIdKeyDictionary()


def remember(codes: Tensor, layer: nn.Module, dictionary: Tensor | None, solved: Solved) -> None:
    if solved.tap is not None and not codes.is_complex():
        owners = weakref.ref(layer), weakref.ref(layer if dictionary is None else dictionary)
        _taps[codes] = owners, codes._version, solved.tap, solved.prepared.form


def tapped(signal: Tensor, codes: Tensor, layer: nn.Module, dictionary: Tensor | None) -> Tensor:
    """The same values. Only the very codes that this layer gave, with this very dictionary, have a tap."""
    if codes not in _taps:
        return signal
    (owner, source), version, tap, form = _taps[codes]
    if (
        owner() is not layer
        or source() is not (layer if dictionary is None else dictionary)
        or version != codes._version
    ):
        return signal
    tap = tap if form is None else form.given_signal(tap)
    return signal + tap.reshape(signal.shape).to(signal.dtype) if tap.numel() == signal.numel() else signal
