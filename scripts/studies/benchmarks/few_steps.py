"""How near a few steps of `Unrolled` come to the optimum, beside as many of FISTA."""

from collections.abc import Iterator
from itertools import islice

import workloads
from tables import header, row
from torch import Tensor

import torchadmm as ta

from .timing import Run
from .wide import Wide

STEPS, SHARES = (2, 4, 8), (0.02, 0.1)


def tasks(grey: str = "camera", colour: str = "astronaut") -> Iterator[tuple[str, Wide]]:
    """Each kind of filter, on the signals that it would meet."""
    picture = workloads.photograph(grey, shrink=4)[None, :, :64, :64]
    coloured = workloads.photograph(colour, colour=True, shrink=4)[None, :, :64, :64]
    yield "shipped, grey", Wide.holding(ta.default_dictionary(), ta.highpass(picture))
    yield "shipped, colour", Wide.holding(ta.default_dictionary(3), ta.highpass(coloured))
    for name in ("G:8x8x64", "G:12x12x36"):
        yield f"SPORCO's {name}", Wide.holding(workloads.sporco_filters(name), ta.highpass(picture))
    for name, filters, signal, stride in workloads.resnet_layers(coloured):
        yield f"ResNet-18's {name}", Wide.holding(filters, signal, stride)
    for shape in ((3, 64, 5, 1, 32), (64, 64, 3, 1, 16)):
        task = Wide.of(*shape)
        yield f"random, {task.name}", Wide.holding(task.filters, task.signal[:2])


def _left(task: Wide, codes: Tensor, best: float) -> float:
    return (task.objective(codes) - best) / (task.objective(0 * codes) - best)


def few_steps(run: Run) -> None:
    header(
        "The share of the way left after 2, 4 and 8 steps", "λ/λmax", "`rho=None`", "FISTA", '`rho="auto"`'
    )
    wins = {None: 0, "auto": 0}
    for name, task in tasks():
        for share in SHARES:
            task = task.to(run.device).at(share)
            best = task.objective(task.layer(ta.ADMM())(task.signal))
            fista = [_left(task, next(islice(task.fista(), n - 1, None)), best) for n in STEPS]
            ours = {
                rho: [_left(task, task.layer(ta.Unrolled(n, rho))(task.signal), best) for n in STEPS]
                for rho in wins
            }
            for rho, left in ours.items():
                wins[rho] += sum(own < theirs for own, theirs in zip(left, fista, strict=True))
            row(name, share, *(", ".join(f"{x:.3f}" for x in xs) for xs in (ours[None], fista, ours["auto"])))
    print(f'\nBelow FISTA: {wins["auto"]} cases with rho="auto", and {wins[None]} with rho=None.')
