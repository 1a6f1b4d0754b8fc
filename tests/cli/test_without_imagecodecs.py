"""The commands where imagecodecs is not installed."""

import subprocess
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
from pictures import pixels, report, run, save

PROGRAM = """
import sys
sys.modules["imagecodecs"] = None
from torchadmm.cli import main
assert main(["encode", "in", "--out", "codes"]) == 1
assert main(["decode", "codes", "--out", "back"]) == 1
assert main(["denoise", "in", "--out", "clean", "--sigma", "5"]) == 1
main(["check", "--help"])
"""


def test_a_deep_colour_png_fails_alone(tmp_path, monkeypatch):
    save(tmp_path / "a.png")
    imagecodecs.imwrite(tmp_path / "deep.png", np.full((4, 4, 3), 999, np.uint16))
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    assert run("encode", tmp_path, "--out", tmp_path / "codes") == 1
    rows = report(tmp_path / "codes")
    assert rows["a.png"]["status"] == "converged" and "imagecodecs" in rows["deep.png"]["error"]


@pytest.mark.slow
def test_only_a_file_that_needs_it_fails(tmp_path):
    folder = tmp_path / "in"
    colour = pixels(16, 16, colour=True)
    deep = colour * np.uint16(256)
    for name in ("a.png", "a.jpg", "a.tif"):
        save(folder / name, colour)
    save(folder / "grey.png", deep[..., 0])
    tifffile.imwrite(folder / "lzw.tif", colour, compression="lzw")
    tifffile.imwrite(folder / "floats.tif", colour[..., 0].astype(np.float32), compression="zlib")
    ordinary = {path.name for path in folder.iterdir()}

    tifffile.imwrite(folder / "deep.tif", deep)  # It can be read, but not written as a PNG.
    imagecodecs.imwrite(folder / "deep.png", np.ascontiguousarray(deep))
    tifffile.imwrite(folder / "deep-lzw.tif", deep, compression="lzw")
    tifffile.imwrite(folder / "twelve.tif", deep[..., 0] >> 4, bitspersample=12)
    tifffile.imwrite(folder / "signed.tif", colour[..., 0].astype(np.int16), compression="lzw")
    tifffile.imwrite(folder / "predicted.tif", colour[..., 0] / 3, compression="zlib", predictor=True)

    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "usage: torchadmm check" in done.stdout, done.stderr
    for out in ("back", "clean"):
        assert {path.stem for path in (tmp_path / out).glob("*.png")} == ordinary
    for name in {path.name for path in folder.iterdir()} - ordinary:
        assert (
            sum(name in line and "pip install imagecodecs" in line for line in done.stderr.splitlines()) == 2
        )
