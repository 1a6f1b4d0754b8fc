"""Run every snippet of the manual, and compare what it prints with the `text` block after it.

A page's snippets run in order, in a folder of their own that starts with `photos/a.png`. Of the shell
blocks, the lines that call `torchadmm` without a GPU run too.
"""

import argparse
import contextlib
import io
import math
import re
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import torch
from screenshot import photograph_tensorboard

import torchadmm as ta
from torchadmm.cli import main as command
from torchadmm.images.samples import photograph
from torchadmm.images.writing import write_png

ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"\d+\.?\d*")
# Training and rounding differ a little between machines.
TOLERANCE = 0.02
SCREENSHOTS = {"tutorial.md": "tensorboard.png", "monitoring.md": "tensorboard-bad-rho.png"}


def _agree(printed: str, shown: str) -> bool:
    numbers = zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=False)
    are_near = all(math.isclose(float(a), float(b), rel_tol=TOLERANCE) for a, b in numbers)
    return are_near and NUMBER.split(printed) == NUMBER.split(shown)


def _run_block(page: Path, block: re.Match[str], names: dict[str, Any]) -> None:
    language, source, shown = block.groups()
    if language == "sh":
        for line in source.splitlines():
            words = shlex.split(line, comments=True) if line.startswith("torchadmm ") else []
            if words and "cuda" not in words and command(words[1:]):
                raise SystemExit(f"{page.name}: `{line}` failed")
        return
    lines_above = "\n" * block.string.count("\n", 0, block.start(2))  # Tracebacks then point into the page.
    with contextlib.redirect_stdout(printed := io.StringIO()):
        exec(compile(lines_above + source, page, "exec"), names)
    if shown is not None and not _agree(printed.getvalue(), shown):
        raise SystemExit(f"{page.name} shows\n{shown}but its snippet printed\n{printed.getvalue()}")


def run_page(page: Path, pictures: Path | None) -> int:
    """Run a page's snippets, and return their number."""
    blocks = list(BLOCK.finditer(page.read_text(encoding="utf-8")))
    names = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_png(Path("photos/a.png"), photograph("camera", shrink=16))
        torch.manual_seed(0)
        for block in blocks:
            _run_block(page, block, names)
        if pictures and page.name in SCREENSHOTS:
            photograph_tensorboard(Path("logs"), Path(SCREENSHOTS[page.name]))
        for picture in Path().glob("*.png") if pictures else ():
            if f"images/{picture.name}" in page.read_text(encoding="utf-8"):
                shutil.copy(picture, pictures)
    return len(blocks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="default: all")
    parser.add_argument(
        "--pictures", type=Path, help="a folder for those that they draw, such as docs/images"
    )
    arguments = parser.parse_args()
    matplotlib.use("agg")
    warnings.simplefilter("error", ta.ConvergenceWarning)
    for page in arguments.pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        count = run_page(page.resolve(), arguments.pictures and arguments.pictures.resolve())
        print(f"{page.name}: {count} ran", flush=True)


if __name__ == "__main__":
    main()
