"""The manual's trainable problem, beside SPORCO and finite differences."""

import re
from pathlib import Path

import pytest
import torch
from helpers import atoms, randn
from sporco.admm.cbpdntv import ConvBPDNScalarTV
from sporco.prox import prox_l2

import torchadmm as ta

PAGE = (Path(__file__).parents[2] / "docs" / "problems.md").read_text(encoding="utf-8")
NAMES = {"ta": ta, "torch": torch}
exec(re.search(r"class SmoothCodes.*?\n\n\n", PAGE, re.DOTALL)[0], NAMES)
SmoothCodes = NAMES["SmoothCodes"]


class PixelByPixel(ConvBPDNScalarTV):
    """SPORCO 0.2.2 shrinks all differences as one vector, and so misses its own objective's optimum."""

    def ystep(self):
        super().ystep()
        self.Y[..., :-1] = prox_l2((self.AX + self.U)[..., :-1], self.mu / self.rho, axis=-1)


def test_total_variation_on_the_codes_has_sporcos_objective():
    filters, picture = atoms(3, 3, 3), randn(1, 1, 8, 9)
    problem = SmoothCodes(filters, picture, 0.2, 0.05)
    codes = problem.solve(ta.ADMM(rtol=1e-6, max_iter=5000)).x
    misfit = torch.fft.ifft2((problem.spectra * torch.fft.fft2(codes)).sum(1)).real - picture[0]
    value = (
        misfit.square().sum() / 2 + 0.2 * codes.abs().sum() + 0.05 * problem.A(codes)[:, :2].norm(dim=1).sum()
    )
    options = ConvBPDNScalarTV.Options(
        {"MaxMainIter": 3000, "RelStopTol": 1e-7, "rho": 1.0, "AutoRho": {"Enabled": False}}
    )
    objectives = []
    for kind in (ConvBPDNScalarTV, PixelByPixel):
        peer = kind(filters.permute(1, 2, 0).numpy(), picture[0, 0].numpy(), 0.2, 0.05, options)
        peer.solve()
        objectives.append(peer.getitstat().ObjFun[-1])
    assert value.item() == pytest.approx(objectives[1], rel=1e-4) and value < objectives[0] * (1 + 1e-4)


@pytest.mark.parametrize("rtol", [0, 1e-2])
@pytest.mark.slow
def test_gradients_reach_all_that_the_updates_read(rtol):
    solver = ta.ADMM(ta.FixedPenalty(), rtol=rtol, max_iter=200 if rtol else 6)
    pictures = randn(2, 1, 4, 5) * torch.tensor([1.0, 5.0]).view(2, 1, 1, 1)
    inputs = [
        t.double().requires_grad_() for t in (atoms(2, 2, 2), pictures, torch.tensor(0.2), torch.tensor(0.05))
    ]

    def variables(*given):
        solution = SmoothCodes(*given).solve(solver, gradient="unrolled")
        assert not rtol or solution.n_iter[0] != solution.n_iter[1]
        return solution.x, solution.z, solution.y

    assert torch.autograd.gradcheck(variables, inputs, fast_mode=True)
    plain = SmoothCodes(*inputs).solve(solver)
    assert not plain.x.requires_grad and torch.equal(plain.x, variables(*inputs)[0])
    with pytest.raises(ValueError, match="gradient is 'implicit'"):
        SmoothCodes(*inputs).solve(solver, gradient="implicit")
