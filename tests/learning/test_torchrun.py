"""The commands on two real gloo processes."""

import json
import os
import re
import signal
import socket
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
@pytest.mark.slow
def test_after_a_node_is_killed_two_nodes_finish_with_the_files_of_one(tmp_path):
    source, one, two = tmp_path / "in", tmp_path / "one", tmp_path / "two"
    for i in range(12):
        side = 160 if i > 9 else 64  # The last ones take long enough for the kill to come first.
        save(source / f"{i:02}.png", pixels(side, side, seed=i))
    assert run("encode", source, "--out", one) == 0

    output = kill_a_node_and_run_again(["encode", source, "--out", two], two / "01.png.npz")
    assert output.count("Report:") == 1
    assert 0 < int(re.search(r"(\d+) up to date", output)[1]) < 12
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


@pytest.mark.slow
def test_two_ranks_learn_the_dictionary_of_one(tmp_path):
    save(tmp_path / "in" / "a.png", pixels(90, 90))
    options = ["learn", tmp_path / "in", "--filters", 4, "--size", 4, "--steps", 6, "--batch-size", 3]
    assert run(*options, "--out", tmp_path / "one.npz") == 0
    finish(start(*options, "--out", tmp_path / "two.npz", "--logdir", tmp_path / "logs"))
    np.testing.assert_allclose(
        *(ta.load_dictionary(tmp_path / name) for name in ("one.npz", "two.npz")), atol=1e-3
    )
    assert len(list((tmp_path / "logs").glob("*tfevents*"))) == 1
    assert len(read_events(tmp_path / "logs")[0]["learn/per_call/share_converged"]) == 6


def two_nodes(*arguments):
    """The documented command for several machines, twice on this one."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        endpoint = f"127.0.0.1:{server.getsockname()[1]}"
    launcher = [*TORCHRUN[:3], "--nnodes=2", "--nproc-per-node=1", "--local-addr=127.0.0.1"]
    launcher += ["--rdzv-backend=c10d", f"--rdzv-endpoint={endpoint}"]
    return [
        subprocess.Popen(
            [*launcher, f"--rdzv-conf=is_host={host}", "-m", "torchadmm", *map(str, arguments)],
            stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
            env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        )
        for host in (1, 0)
    ]  # fmt: skip


def kill_a_node_and_run_again(arguments, sign_of_progress):
    survivor, victim = two_nodes(*arguments)
    while victim.poll() is None and not sign_of_progress.exists():
        time.sleep(0.005)
    for process in (last_rank(victim), victim.pid):
        os.kill(process, signal.SIGKILL)
    victim.communicate(timeout=200)
    assert "another rank has stopped" in survivor.communicate(timeout=200)[0]
    return "".join(map(finish, two_nodes(*arguments)))


@pytest.mark.skipif(sys.platform != "linux", reason="finds the rank to kill in /proc")
@pytest.mark.slow
def test_after_a_node_is_killed_two_nodes_learn_the_dictionary_of_one(tmp_path):
    save(tmp_path / "in" / "a.png", pixels(90, 90))
    options = ["learn", tmp_path / "in", "--filters", 4, "--size", 4, "--steps", 45, "--batch-size", 2]
    assert run(*options, "--out", tmp_path / "one.npz") == 0
    output = kill_a_node_and_run_again(
        [*options, "--out", tmp_path / "two.npz"], tmp_path / "two.npz.checkpoint"
    )
    assert "Resuming from" in output
    np.testing.assert_allclose(
        *(ta.load_dictionary(tmp_path / name) for name in ("one.npz", "two.npz")), atol=1e-3
    )


@pytest.mark.slow
def test_two_ranks_stop_together_if_lmbda_leaves_no_code(tmp_path):
    save(tmp_path / "in" / "a.png", pixels(90, 90))
    process = start("learn", tmp_path / "in", "--out", tmp_path / "d.npz", "--filters", 2, "--lmbda", 100)
    output = process.communicate(timeout=200)[0]
    assert process.returncode and "leaves every code zero" in output
    assert "another rank has stopped" not in output
    assert not list(tmp_path.glob("d.npz*"))
