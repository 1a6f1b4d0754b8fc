"""Find the heartbeats of a real ECG on a drifting baseline, beside a band-pass and a matched filter.

The record is PyWavelets' own. Beats are read off it while it is clean, and drift and noise are then added.
"""

import numpy as np
import pywt.data
import torch
from common import parse_arguments, save_figure
from matplotlib.figure import Figure
from scipy.ndimage import correlate1d, uniform_filter1d
from scipy.signal import butter, find_peaks, sosfiltfilt

import torchadmm as ta

RATE, HALF, APART, NOISE = 360, 40, 100, 0.3


def filtered(records: np.ndarray, hertz: float | tuple[float, float], kind: str) -> np.ndarray:
    return sosfiltfilt(butter(2, hertz, kind, fs=RATE, output="sos"), records)


def spoiled(record: np.ndarray, seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    drift = filtered(random.normal(size=3 * len(record)), 1.0, "lowpass")[len(record) : -len(record)]
    return record + drift / drift.std() + NOISE * random.normal(size=len(record))


def errors(score: np.ndarray, height: float, beats: np.ndarray) -> int:
    """Missed beats and false ones. A beat counts as found within 30 ms."""
    found = find_peaks(score, height, distance=APART)[0]
    hits = (np.abs(found[:, None] - beats) <= 0.03 * RATE).any(0).sum()
    return len(beats) + len(found) - 2 * hits


def main() -> None:
    arguments = parse_arguments(__doc__)
    record = (pywt.data.ecg() - np.median(pywt.data.ecg())) / np.ptp(pywt.data.ecg())
    beats = find_peaks(record, 0.4, distance=APART)[0]
    shape = record[beats[0] - HALF : beats[0] + HALF + 1]
    template = torch.nn.functional.normalize(torch.tensor(shape - shape[[0, -1]].mean()), dim=0)

    def coder(mu: float) -> ta.CBPDN:
        return ta.CBPDN.from_dictionary(
            template.view(1, 1, -1), NOISE, nonnegative=True, background=mu, padding="same"
        )

    def sparse(records: np.ndarray, mu: float) -> np.ndarray:
        return uniform_filter1d(coder(mu)(torch.from_numpy(records)[:, None])[:, 0].numpy(), 7)

    def matched(records: np.ndarray, low: float) -> np.ndarray:
        return correlate1d(filtered(records, low, "highpass"), template.numpy())

    methods = {
        "band-pass": (lambda records, band: filtered(records, band, "bandpass"), [(5, 15), (8, 20), (8, 30)]),
        "matched filter": (matched, [3, 5, 8]),
        "CBPDN": (sparse, [20, 50, 100]),
    }
    count, chosen = 3 if arguments.quick else 200, {}
    seeds = 2 * count * arguments.seed + np.arange(2 * count)
    trials, tests = np.stack([spoiled(record, seed) for seed in seeds]).reshape(2, count, -1)
    for name, (method, settings) in methods.items():
        tried = []  # The setting and the height that counts as a beat are chosen on other draws.
        for setting in settings:
            scores = method(trials, setting)
            heights = np.linspace(0.2, 1, 30) * np.median(scores.max(1))
            tried += [
                (sum(errors(score, height, beats) for score in scores), setting, height) for height in heights
            ]
        _, chosen[name], height = min(tried)
        wrong = sum(errors(score, height, beats) for score in method(tests, chosen[name]))
        print(f"{name}, with {chosen[name]}: {wrong} errors in {count * len(beats)} beats")

    layer, signal = coder(chosen["CBPDN"]), tests[0]
    solution, time = layer.solve(torch.from_numpy(signal)[None]), np.arange(len(record)) / RATE
    figure = Figure(figsize=(9, 4), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(time, signal, color="0.7", linewidth=0.6, label="with drift and noise")
    top.plot(time, solution.background[0], label="solution.background")
    bottom.plot(time, record, color="0.7", label="the clean record")
    bottom.plot(time, layer.reconstruct(solution.codes)[0], label="rebuilt from the codes")
    bottom.set_xlabel("seconds")
    for axis in (top, bottom):
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    save_figure(arguments.out / "heartbeats.png", figure)


if __name__ == "__main__":
    main()
