"""Settings as text, which is all that an operator in a compiled or exported graph can carry.

Our own classes are written out, so a saved graph runs in any process. A user's object is named by a token.
"""

import json
import uuid
import weakref
from dataclasses import fields, replace
from typing import Any

from ..core.checks import check_version
from ..migrations import DROPPED_SETTINGS, upgrade_graph
from ..model.geometry import Geometry
from ..model.likelihoods import LogisticLoss, PoissonLoss, QuantileLoss
from ..model.losses import AbsoluteLoss, HuberLoss, NoiseBound, SquaredLoss, WeightedBound
from ..model.regularizers import L1, Box, Firm, GroupL1, L1Ball, Simplex
from ..model.settings import Settings
from ..model.solvers import ADMM
from ..model.terms import LASSO, Terms
from ..policies import FixedPenalty, ResidualBalancing, SpectralRadius

VERSION = 4
SETTINGS = (ADMM, FixedPenalty, ResidualBalancing, SpectralRadius, Geometry)
TERMS = (
    *(Terms, L1, GroupL1, L1Ball, Simplex, Firm, Box),
    *(SquaredLoss, AbsoluteLoss, HuberLoss, NoiseBound, PoissonLoss, LogisticLoss, QuantileLoss),
)
WRITTEN_OUT: dict[str, type] = {kind.__name__: kind for kind in (*SETTINGS, *TERMS, WeightedBound)} | {
    "Recipe": Settings
}
"""By their names in the format."""
_NAMES = {kind: name for name, kind in WRITTEN_OUT.items()}

_PROCESS = uuid.uuid4().hex[:8]
_by_token: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()


def describe(settings: Settings, values: dict[str, Any]) -> tuple[str, str]:
    """The text of these settings and of a problem's plain values: without a gradient, and with one."""
    without, with_one = (
        json.dumps([VERSION, each, values], default=_written) for each in (settings, settings.with_gradient)
    )
    return without, with_one


def read(description: str) -> tuple[Settings, dict[str, Any]]:
    """The settings and the values that `describe` was given, in this version or an earlier one."""
    check_version("graph", json.loads(description)[0], VERSION)
    version, settings, values = json.loads(description, object_hook=_built)
    if version < VERSION:
        settings = replace(settings, solver=upgrade_graph(settings.solver, values))
    return settings, values | {"terms": values.get("terms") or LASSO}


def _written(value: Any) -> Any:
    """Turn a value that JSON lacks into one that it has."""
    name = type(value).__name__
    if value is LASSO:
        return None
    if type(value) in _NAMES:
        return {"class": _NAMES[type(value)]} | {
            field.name: getattr(value, field.name) for field in fields(value)
        }
    if hasattr(value, "item"):  # A NumPy number.
        return value.item()
    token = f"{name} {_PROCESS} {id(value)}"
    _by_token[token] = value
    return {"token": token}


def _built(values: dict[str, Any]) -> Any:
    """Undo `_written`."""
    if "token" in values:
        if (found := _by_token.get(values["token"])) is None:
            raise RuntimeError(
                f"this graph was traced with a {values['token'].split()[0]} of your own, which is gone; "
                "keep the layer alive, or export it with built-in settings"
            )
        return found
    if "class" not in values:
        return values
    kind = WRITTEN_OUT[values.pop("class")]
    kept = {name: value for name, value in values.items() if name not in DROPPED_SETTINGS}
    return kind(**{name: tuple(value) if isinstance(value, list) else value for name, value in kept.items()})
