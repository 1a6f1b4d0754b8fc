"""Learn the shipped dictionaries with `torchadmm learn`, from photographs that come with scikit-image.

scikit-image documents these as public domain or CC0. The demo and the benchmarks test on others.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from torchadmm.cli import main as torchadmm
from torchadmm.files.dictionary import SHIPPED
from torchadmm.images.samples import photograph
from torchadmm.images.writing import write_png

ROOT = Path(__file__).parents[2]
PHOTOGRAPHS = {1: ("coffee", "chelsea", "rocket", "brick"), 3: ("coffee", "chelsea", "rocket")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "torchadmm" / "dictionaries")
    parser.add_argument("--pictures", type=Path, default=ROOT / "docs" / "images")
    arguments = parser.parse_args()
    arguments.pictures.mkdir(parents=True, exist_ok=True)
    for channels, names in PHOTOGRAPHS.items():
        out = arguments.out / SHIPPED[channels]
        out.unlink(missing_ok=True)  # The command would keep it as a backup.
        with tempfile.TemporaryDirectory() as folder:
            for name in names:
                for shrink in (1, 2):
                    write_png(Path(folder, f"{name}-{shrink}.png"), photograph(name, channels == 3, shrink))
            if torchadmm(["learn", folder, "--out", str(out), "--lmbda", "0.05", "--steps", "1000"]):
                raise SystemExit(1)
        shutil.move(f"{out}.png", arguments.pictures / f"filters-{out.stem}.png")


if __name__ == "__main__":
    main()
