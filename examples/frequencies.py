"""Recover frequencies from a few complex samples, beside the periodogram and matching pursuit.

The record is the analytic signal of PyWavelets' sea surface temperatures: 264 quarters in the Pacific.
"""

import pywt.data
import torch
from common import parse_arguments, save_figure
from matplotlib.figure import Figure
from scipy.signal import hilbert
from torch import Tensor

import torchadmm as ta

KEPT, OVERSAMPLING = 80, 2


def lasso(waves: Tensor, samples: Tensor, share: float) -> Tensor:
    layer = ta.BPDN.from_dictionary(waves)
    return layer(samples, share * layer.lmbda_max(samples))


def periodogram(waves: Tensor, samples: Tensor, gain: float) -> Tensor:
    """With the missing samples as zeros."""
    return gain * (samples @ waves.mH) / len(samples) / OVERSAMPLING


def pursuit(waves: Tensor, samples: Tensor, count: float) -> Tensor:
    chosen, codes = [], waves.new_zeros(len(waves))
    for _ in range(int(count)):
        chosen.append(int(((samples - codes @ waves) @ waves.mH).abs().argmax()))
        codes[chosen] = torch.linalg.lstsq(waves[chosen].T, samples).solution
    return codes


METHODS = {
    "periodogram": (periodogram, (0.3, 0.5, 0.8)),
    "matching pursuit": (pursuit, (3, 6, 12, 24)),
    "BPDN": (lasso, (0.02, 0.05, 0.1, 0.2)),
}


def main() -> None:
    arguments = parse_arguments(__doc__)
    record = torch.from_numpy(hilbert(pywt.data.nino()[1]))
    cycles = torch.arange(OVERSAMPLING * len(record) // 2).double() / (OVERSAMPLING * len(record))
    waves = torch.exp(2j * torch.pi * cycles[:, None] * torch.arange(len(record)))
    figure = Figure(figsize=(9, 5), layout="constrained")
    draws = [
        torch.randperm(len(record)).split([KEPT, len(record) - KEPT])
        for _ in range(2 if arguments.quick else 20)
    ]

    for axis, (name, (method, settings)) in zip(
        figure.subplots(3, sharex=True), METHODS.items(), strict=True
    ):

        def error(known: Tensor, hidden: Tensor, setting: float, method=method) -> float:  # noqa: ANN001
            rebuilt = method(waves[:, known], record[known], setting) @ waves[:, hidden]
            return ((rebuilt - record[hidden]).norm() / record[hidden].norm()).item()

        # Each draw chooses its setting by cross-validation on its own kept samples.
        found = []
        for known, hidden in draws:
            folds = [(known.roll(shift)[10:], known.roll(shift)[:10]) for shift in range(0, KEPT, 10)]
            setting = min(settings, key=lambda setting: sum(error(*fold, setting) for fold in folds))
            found.append(error(known, hidden, setting))
        print(f"{name}: the hidden samples are missed by {sum(found) / len(found):.0%}")
        whole = (record @ waves.mH).abs() / len(record)
        axis.plot(4 * cycles, whole / whole.max(), color="0.7", label="from all 264 samples")
        sizes = method(waves[:, known], record[known], setting).abs()
        axis.vlines(4 * cycles, 0, sizes / sizes.max(), label=f"{name}, from {KEPT}")
        axis.legend()
    axis.set_xlabel("cycles a year")
    save_figure(arguments.out / "frequencies.png", figure)


if __name__ == "__main__":
    main()
