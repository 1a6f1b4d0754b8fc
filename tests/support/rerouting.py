"""Putting other functions in the place of the router's methods."""

from torchadmm.solve.table import Route


def wrap_methods(monkeypatch, wrap, families=None):
    """`wrap(method)` gives the method to run in its place."""
    choose = Route.choose_method

    def wrapped(route, plan, *others):
        methods = (wrap(m) if families is None or m.family in families else m for m in plan.methods)
        return choose(route, plan._replace(methods=tuple(methods)), *others)

    monkeypatch.setattr(Route, "choose_method", wrapped)


def switch_off(monkeypatch, *families):
    wrap_methods(monkeypatch, lambda method: method._replace(supports=lambda problem: False), families)
