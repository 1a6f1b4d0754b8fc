"""Putting other functions in the place of the router's methods."""

from torchadmm.solve.table import Route


def wrap_methods(monkeypatch, wrap, families=None):
    """`wrap(method)` gives the method to run in its place."""
    goal = Route.goal

    def wrapped(route, plan, method, *others):
        return goal(
            route, plan, wrap(method) if families is None or method.family in families else method, *others
        )

    monkeypatch.setattr(Route, "goal", wrapped)


def switch_off(monkeypatch, *families):
    choose = Route.choose_method

    def without(route, plan, *others):
        methods = (
            m._replace(supports=lambda problem: False) if m.family in families else m for m in plan.methods
        )
        return choose(route, plan._replace(methods=tuple(methods)), *others)

    monkeypatch.setattr(Route, "choose_method", without)
