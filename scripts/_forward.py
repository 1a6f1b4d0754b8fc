"""Released paths of scripts lead to where those are now."""

import runpy
import sys
from pathlib import Path


def forward(name: str) -> None:
    path = Path(__file__).parent / name
    sys.path[0] = str(path.parent)
    runpy.run_path(str(path), run_name="__main__")
