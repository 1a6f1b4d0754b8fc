"""Each row of docs/sporco.md gives the codes that SPORCO's class does."""

import importlib
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import atoms, randn

import torchadmm as ta

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[2] / "docs/sporco.md").read_text(encoding="utf-8")
ROWS = dict(re.findall(r"^\| `((?:admm|pgm)\.[\w.]+)` \| `((?:dense|conv)[^`]+)`", PAGE, re.MULTILINE))
MODULES = [
    "admm.bpdn",
    "admm.cbpdn",
    "admm.cbpdntv",
    "admm.cbpdnin",
    "admm.parcbpdn",
    "admm.pdcsc",
    "pgm.bpdn",
    "pgm.cbpdn",
]
NUMBERS = {"lmbda": 0.3, "mu": 0.7, "gamma": 3.0, "epsilon": 1.5}
ARGUMENTS = {
    "ElasticNet": (0.3, 0.7), "Joint": (0.0, 0.7), "ProjL1": (3.0,), "L2Ball": (1.5,), "GradReg": (0.3, 0.7),
    "L1L1Grd": (1.5, 0.7),
}  # fmt: skip


def sporco_codes(name, values):
    module, kind = name.rsplit(".", 1)
    module = importlib.import_module(f"sporco.{module}")
    inner = module.ConvBPDN if kind in ("AddMaskSim", "MultiDictConvBPDN") else getattr(module, kind)
    numbers = next((given for ending, given in ARGUMENTS.items() if kind.endswith(ending)), (0.3,))
    settings, rest = {"MaxMainIter": 3000, "RelStopTol": 1e-7}, {}
    if name.startswith("pgm"):
        settings |= {"L": 12.0, "RelStopTol": 0.0}
    else:
        settings |= {"rho": 1.0, "AutoRho": {"Enabled": False}}
    if ".bpdn" in name:
        D, S, W = (values[key].numpy().T for key in "DSW")
    else:
        D, D2, S, S2, W = (
            values[key].permute(2, 3, 1, 0).squeeze().numpy() for key in ("D", "D2", "S", "S2", "W")
        )
        rest["dimK"] = 0
    if smooth := kind.endswith(("GradReg", "L1L1Grd")):
        D, first = np.dstack([np.eye(9)[0].reshape(3, 3), D]), np.eye(D.shape[2] + 1)[0]
        settings |= {"L1Weight": (1 - first).reshape(1, 1, 1, 1, -1), "GradWeight": first}
    if "Mask" in kind or "Weighted" in kind:
        numbers = ((W > 0) * 1.0, *numbers) if kind == "AddMaskSim" else (*numbers, W)
    arguments = (D, S, *numbers)
    if kind == "ConvProdDictBPDN":
        arguments = (D, values["B"].numpy().T, S, *numbers)
    if kind == "MultiDictConvBPDN":
        arguments = ([D, D2], [S, S2], *numbers)
    if inner is not getattr(module, kind):
        solver = getattr(module, kind)(inner, *arguments, inner.Options(settings), **rest)
    else:
        solver = inner(*arguments, opt=inner.Options(settings), **rest)
    codes = solver.solve()
    return codes[..., 1:] if smooth else codes


@pytest.mark.parametrize("name", ROWS)
def test_a_row(name):
    values = NUMBERS | {
        "K": 3,
        "C": 2,
        "B": torch.tensor([[0.6, 0.8], [1.0, -0.2]]).double(),
        "D2": atoms(3, 1, 3, 3, seed=2),
        "S2": randn(1, 1, 6, 7, seed=2),
    }
    if ".bpdn" in name:
        values |= {"D": atoms(14, 8), "S": randn(3, 8), "N": 8}
    else:
        values |= {
            "D": atoms(3, 1, 3, 3),
            "S": randn(1, 1 + ("Joint" in name or "Prod" in name), 6, 7),
            "N": 42,
        }
    values["W"] = (randn(*values["S"].shape, seed=3) + 1).clamp(0, 1.5)
    solver = ta.ADMM(rtol=1e-6, max_iter=20_000)
    makers = {
        key: lambda *arguments, kind=kind, **options: kind.from_dictionary(
            *arguments, solver=solver, **options
        )
        for key, kind in (("dense", ta.BPDN), ("conv", ta.CBPDN))
    }
    lmbda = {"lmbda": 1.5} if name.endswith("L1L1Grd") else {}
    ours = eval(ROWS[name], {"ta": ta, "torch": torch} | makers | values | lmbda)
    assert ours.count_nonzero() > 3
    # Sorted, as the layouts differ.
    np.testing.assert_allclose(np.sort(ours.flatten()), np.sort(sporco_codes(name, values), None), atol=3e-3)


@pytest.mark.parametrize("module", MODULES)
def test_no_class_is_left_out(module):
    members = vars(importlib.import_module(f"sporco.{module}"))
    own = [
        name
        for name, kind in members.items()
        if isinstance(kind, type) and kind.__module__ == f"sporco.{module}"
    ]
    bases = {"GenericBPDN", "GenericConvBPDN", "ConvTwoBlockCnstrnt"}
    assert own and not [
        name for name in set(own) - bases if f"`{module}.{name}`" not in PAGE and "Options" not in name
    ]


def test_l1_weights_move_as_the_codes_do():
    from sporco.admm.cbpdn import ConvBPDN

    filters, picture, weights = atoms(3, 1, 5, 4), randn(1, 1, 12, 10), randn(3, 12, 10, seed=3).abs() + 0.1
    options = {
        "MaxMainIter": 3000,
        "RelStopTol": 1e-8,
        "rho": 1.0,
        "AutoRho": {"Enabled": False},
        "L1Weight": weights.permute(1, 2, 0)[:, :, None, None].numpy(),
    }
    theirs = ConvBPDN(
        filters[:, 0].permute(1, 2, 0).numpy(), picture[0, 0].numpy(), 0.3, ConvBPDN.Options(options)
    )
    theirs.solve()
    moved = eval(re.search(r"`(W\.roll.*)`", PAGE)[1], {"W": weights, "kh": 5, "kw": 4})
    ours = ta.CBPDN.from_dictionary(filters, exact=True).solve(picture, 0.3 * moved)
    assert ours.objective.item() == pytest.approx(theirs.getitstat().ObjFun[-1], rel=1e-4)
