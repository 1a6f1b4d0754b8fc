"""Check, test and time torchadmm on this machine's GPU, in at most eight minutes, and print one table.

It runs from a clone, with nothing of torchadmm installed, and needs no network.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import torch
from tables import header, row

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT))

from benchmarks import gpu  # noqa: E402
from benchmarks.timing import Run  # noqa: E402

# The check and the tests get a share each, and the benchmark all that is left.
SECONDS, SHARE = 460, 0.3


def _passes(name: str, arguments: list[str], log: Path) -> bool:
    with log.open("w", encoding="utf-8") as file:
        try:
            options = {"cwd": ROOT, "stdout": file, "stderr": subprocess.STDOUT, "timeout": SHARE * SECONDS}
            status = subprocess.run([sys.executable, "-m", *arguments], **options).returncode
            verdict = "FAILED" if status else "passed"
        except subprocess.TimeoutExpired:
            verdict = "NOT FINISHED"
    row(name, *[""] * (len(gpu.COLUMNS) - 2), f"{verdict}; see {log}")
    return verdict == "passed"


def main() -> None:
    deadline = time.monotonic() + SECONDS
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder for the logs")
    parser.add_argument(
        "--quick", action="store_true", help="try the script itself: tiny workloads, on a CPU if need be"
    )
    arguments = parser.parse_args()
    if not (torch.cuda.is_available() or arguments.quick):
        parser.error("torch finds no CUDA device")
    run = Run(torch.device("cuda" if torch.cuda.is_available() else "cpu"), arguments.out, arguments.quick)
    run.out.mkdir(parents=True, exist_ok=True)
    card = torch.cuda.get_device_name() if run.device.type == "cuda" else "No GPU"
    print(f"{card}, torch {torch.__version__}. {gpu.LEGEND}")
    header(*gpu.COLUMNS)
    # The slow tests are further seeds, which a GPU has time for. Compiling for other cards is left to CI.
    chosen = ["-k", "test_safety"] if run.quick else ["-m", "slow or not slow", "-k", "not test_compiling"]
    verdicts = [
        _passes(
            "`torchadmm check`", ["torchadmm", "check", "--device", run.device.type], run.out / "check.txt"
        ),
        _passes("The kernels' tests", ["pytest", "-q", "tests/fused", *chosen], run.out / "tests.txt"),
        gpu.print_rows(run, deadline),
    ]
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
