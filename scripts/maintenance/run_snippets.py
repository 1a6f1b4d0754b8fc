"""Run every Python snippet of the manual. A page's snippets run in order, in a folder of their own."""

import argparse
import contextlib
import re
import shutil
import tempfile
import warnings
from pathlib import Path

import matplotlib
import torch

import torchadmm as ta
from torchadmm.cli import main as command
from torchadmm.images.samples import photograph
from torchadmm.images.writing import write_png

ROOT = Path(__file__).resolve().parents[2]


def run_page(page: Path, pictures: Path | None) -> int:
    """Pages may count on `photos/a.png`, and on its codes in `codes/`."""
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    snippets = list(re.finditer(r"^```py(?:thon)?\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_png(Path("photos/a.png"), photograph("camera", shrink=16))
        if any('"codes' in snippet[1] for snippet in snippets):
            command(["encode", "photos", "--out", "codes"])
        torch.manual_seed(0)
        for snippet in snippets:
            lines_above = "\n" * text.count("\n", 0, snippet.start(1))  # Tracebacks then point into the page.
            exec(compile(lines_above + snippet[1], page, "exec"), names)
        for picture in Path().glob("*.png") if pictures else ():
            shutil.copy(picture, pictures)
    return len(snippets)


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
