"""Measure torchadmm beside its peers, and print the tables of docs/benchmarks.md."""

import argparse
import multiprocessing
import platform
import sys
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import torch
from benchmarks import (
    denoising,
    few_steps,
    gpu,
    gradients,
    kernels,
    lasso,
    launches,
    learning,
    likelihoods,
    many,
    measured,
    overheads,
    pictures,
    pursuit,
    scaling,
    small,
    solving,
    terms,
    training,
    wide,
)
from benchmarks.timing import Run, cpu_ticks
from threadpoolctl import threadpool_limits

ANY_DEVICE = {
    "conv-pair": solving.conv_pair,
    "other-shapes": solving.other_shapes,
    "patches": solving.patches,
    "random": solving.random,
    "other-patches": lasso.other_patches,
    "wide-dictionary": lasso.wide_dictionary,
    "regressions": lasso.regressions,
    "path": lasso.path,
    "unmixing": lasso.unmixing,
    "pursuit": pursuit.pursuit,
    "nnls": many.nnls,
    "stream": many.stream,
    "recordings": solving.recordings,
    "exact": solving.exact,
    "terms": terms.terms,
    "train-step": training.train_step,
    "wide": wide.wide,
    "few-steps": few_steps.few_steps,
    "backward": gradients.backward,
    "gradient-error": gradients.gradient_error,
    "growth": scaling.growth,
    "logging": overheads.logging,
    "learning": learning.learning,
    "denoise": denoising.denoise,
}
CPU_ONLY = {
    "compile": overheads.compilation,
    "small": small.small,
    "measured": measured.measured,
    "likelihoods": likelihoods.likelihoods,
    "launches": launches.launches,
    "threads": scaling.threads,
    "auto": scaling.auto,
    "kernels": kernels.kernels,
    "encode": pictures.encode,
    "compact": pictures.compact,
    "crops": pictures.crops,
}
GPU_ONLY = {"gpu": gpu.gpu}


def _measure(section: Callable[[Run], None], run: Run) -> None:
    with threadpool_limits(torch.get_num_threads()):
        section(run)


def main() -> None:
    sections = ANY_DEVICE | CPU_ONLY | GPU_ONLY
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"{', '.join(sections)} (default: all)"
    )
    parser.add_argument(
        "--device", type=torch.device, default="cpu", help="ours runs there; SPORCO and SPAMS stay on the CPU"
    )
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder for plots")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"there is no section {unknown.pop()}; choose from {', '.join(sections)}")
    if arguments.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")

    run = Run(arguments.device, arguments.out)
    name = torch.cuda.get_device_name(run.device) if run.device.type == "cuda" else platform.machine()
    packages = ", ".join(
        f"{package} {version(package)}" for package in ("torch", "numba", "sporco", "spams-bin")
    )
    print(f"{name}, {torch.get_num_threads()} threads; {packages}")
    for section in arguments.sections or ANY_DEVICE | (CPU_ONLY if run.device.type == "cpu" else GPU_ONLY):
        print(f"\n## {section}", flush=True)
        before = cpu_ticks()
        # In a process of its own, so that no section meets what an earlier one has loaded.
        process = multiprocessing.get_context("spawn").Process(target=_measure, args=(sections[section], run))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"The section {section} failed.")
        withheld, wanted = (now - then for now, then in zip(cpu_ticks(), before, strict=True))
        if withheld > 0.02 * wanted:
            print(
                f"The machine was {withheld / wanted:.0%} busy elsewhere; times are unsure.", file=sys.stderr
            )


if __name__ == "__main__":
    main()
