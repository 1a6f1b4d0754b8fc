"""The commands on two real gloo processes."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from events import read_events
from pictures import pixels, report, run, save

import torchadmm as ta

TORCHRUN = [
    sys.executable,
    "-m",
    "torch.distributed.run",
    "--standalone",
    "--local-addr=127.0.0.1",
    "--nproc-per-node=2",
    "-m",
    "torchadmm",
]


def start(*arguments):
    return subprocess.Popen(
        [*TORCHRUN, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def finish(process):
    output = process.communicate(timeout=200)[0]
    assert process.returncode == 0, output
    return output


def last_rank(launcher):
    children = (Path(f"/proc/{launcher.pid}/task")).glob("*/children")
    return max(int(pid) for listing in children for pid in listing.read_text().split())


@pytest.mark.skipif(sys.platform != "linux", reason="finds the rank to kill in /proc")
def test_after_a_rank_is_killed_two_ranks_finish_with_the_files_of_one(tmp_path):
    source, one, two = tmp_path / "in", tmp_path / "one", tmp_path / "two"
    for i in range(12):
        side = 160 if i > 9 else 64  # The last ones take long enough for the kill to come first.
        save(source / f"{i:02}.png", pixels(side, side, seed=i))
    assert run("encode", source, "--out", one) == 0

    killed = start("encode", source, "--out", two)
    while killed.poll() is None and not (two / "01.png.npz").exists():
        time.sleep(0.005)
    os.kill(last_rank(killed), signal.SIGKILL)
    killed.communicate(timeout=200)
    done = {path: path.stat().st_mtime_ns for path in two.glob("*.png.npz")}
    assert killed.returncode != 0
    assert 0 < len(done) < 12

    assert finish(start("encode", source, "--out", two)).count("Report:") == 1
    assert done == {path: path.stat().st_mtime_ns for path in done}
    for rank in (0, 1):
        names = [
            json.loads(line)["name"]
            for line in (two / f".journal-{rank}.jsonl").read_text().strip().splitlines()
        ]
        assert {int(name[:2]) % 2 for name in names} == {rank}
    rows = report(two)
    assert rows.keys() == report(one).keys()
    for name, row in report(one).items():
        assert (rows[name]["status"], rows[name]["iterations"]) == (row["status"], row["iterations"])
        assert float(rows[name]["seconds"]) > 0
        torch.testing.assert_close(*(ta.load_codes(folder / f"{name}.npz").codes for folder in (one, two)))


def test_two_ranks_learn_the_dictionary_of_one(tmp_path):
    save(tmp_path / "in" / "a.png", pixels(90, 90))
    options = ["learn", tmp_path / "in", "--filters", 4, "--size", 4, "--steps", 6, "--batch-size", 3]
    assert run(*options, "--out", tmp_path / "one.npz") == 0
    finish(start(*options, "--out", tmp_path / "two.npz", "--logdir", tmp_path / "logs"))
    np.testing.assert_allclose(
        *(ta.load_dictionary(tmp_path / name) for name in ("one.npz", "two.npz")), atol=1e-3
    )
    assert len(list((tmp_path / "logs").iterdir())) == 1
    assert len(read_events(tmp_path / "logs")[0]["learn/per_call/iterations"]) == 6
