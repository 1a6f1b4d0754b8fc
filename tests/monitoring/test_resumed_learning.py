"""Learning that is interrupted between two checkpoints, and resumed."""

import pytest
from events import read_events
from helpers import randn

import torchadmm as ta


@pytest.mark.parametrize(("filters", "earlier"), [(False, 0), (False, 3), (True, 0)])
def test_each_step_is_logged_once(tmp_path, monkeypatch, filters, earlier):
    def learn(steps, **options):
        layer = ta.CBPDN(1, 2, 3, 0.3) if filters else ta.BPDN(6, 8, 0.3, solver=ta.OMP(2))
        signals = (randn(50, 1, 6, 6) if filters else randn(50, 6)).float()
        return ta.learn_dictionary(
            layer, signals, steps=steps, batch_size=8, log_dir=tmp_path, progress=False, **options
        )

    def interrupt(layer, *arguments, **options):
        solution = solve(layer, *arguments, **options)
        if next(calls) == last:
            raise KeyboardInterrupt
        return solution

    objectives = learn(earlier, seed=1) if earlier else []
    kind = ta.CBPDN if filters else ta.BPDN
    solve = kind.solve
    # The second run ends among the steps that it repeats.
    for last in (27, 3, 10):  # noqa: B007
        calls = iter(range(1, 99))
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(kind, "solve", interrupt)
            learn(35, checkpoint=tmp_path / "checkpoint")
    objectives += learn(35, checkpoint=tmp_path / "checkpoint")

    scalars = read_events(tmp_path)[0]
    assert scalars["learn/steps/objective"] == pytest.approx(dict(enumerate(objectives, 1)))
    assert list(scalars["learn/per_call/share_nonzero"]) == list(range(1, earlier + 36))
