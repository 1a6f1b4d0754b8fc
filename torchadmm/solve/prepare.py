"""From the problem as it was given to the one that is solved. Autograd follows this like any other step."""

from ..core.devices import has_values
from ..model.coding_problem import CodingProblem, Kind
from ..model.prepared import Prepared
from ..model.recognition import recognised
from ..model.scaling import rescaled
from ..model.settings import Settings
from ..model.solvers import Mode
from .form import choose_form, most_boost


def prepare(given: CodingProblem, settings: Settings) -> Prepared:
    """The lasso is rescaled and made periodic here. Other terms need their codes as given, so stay so."""
    readable = has_values(given.signal)
    factor = None
    if readable and (settings.mode is Mode.OBJECTIVE or settings.exact or settings.nonzeros):
        given = recognised(given)
    if not given.is_lasso or given.kind is Kind.MATRICES:
        return Prepared(given, given)
    form = choose_form(given, settings.solver)
    if readable and settings.mode >= Mode.ITERATES:
        given, factor = rescaled(given, most_boost(given, settings, form is not None))
    return Prepared(given, given if form is None else form.problem(given), form, factor)
