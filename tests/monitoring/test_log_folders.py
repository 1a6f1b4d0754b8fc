"""Folders of logs that are old, damaged, emptied, full or many."""

import shutil
import threading
import warnings
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path

import pytest
import torch
from events import read_events
from helpers import SIGNAL_A, layer_a
from torch.utils.tensorboard import SummaryWriter

import torchadmm as ta

# Two calls, of which the first logged its three iterations, with a steps file beside the events.
RELEASED = Path(__file__).parents[1] / "formats" / "logs_v1"
STEPS_FILE = ".torchadmm-steps.json"


def call(destination, times=1, every=1):
    layer = layer_a(solver=ta.Unrolled(3, 1.0))
    with ta.watch(layer, destination, every=every):
        for _ in range(times):
            layer(torch.tensor(SIGNAL_A))


def steps(folder, tag="per_call/lambda"):
    return sorted(read_events(folder)[0][f"BPDN/{tag}"])


@contextmanager
def files_limited_to(size):
    """The system then cuts writes short and refuses them, as on a full disk."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("steps_file", ["whole", "absent", "", '{"version": 1, "ste', '{"version": 9}'])
@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_a_released_folder_is_continued(tmp_path, steps_file):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    if steps_file == "absent":
        (tmp_path / STEPS_FILE).unlink()
    elif steps_file != "whole":
        (tmp_path / STEPS_FILE).write_text(steps_file)
    call(tmp_path)
    assert steps(tmp_path) == [1, 2, 3]
    assert steps(tmp_path, "log10/primal/median") == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("tail", [b"\0" * 40, b"\xff" * 40, b"\x09\0\0\0\0\0\0\0" + b"\xff" * 9, b"\x09"])
def test_a_damaged_event_file_counts_up_to_the_damage(tmp_path, tail):
    (whole,) = RELEASED.glob("*tfevents*")
    (tmp_path / whole.name).write_bytes(whole.read_bytes() + tail)
    call(tmp_path)
    (tmp_path / whole.name).unlink()
    assert steps(tmp_path) == [3]


@pytest.mark.parametrize("by_writer", [False, True])
def test_an_emptied_folder_starts_again(tmp_path, by_writer):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    for _ in range(2):
        for path in tmp_path.glob("[!.]*"):  # A shell's `*` spares hidden files.
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        with SummaryWriter(tmp_path) if by_writer else nullcontext(tmp_path) as destination:
            call(destination, every=None)
        assert steps(tmp_path) == [1]
        assert steps(tmp_path / "primal", "convergence") == [1, 2, 3]
        assert read_events(tmp_path)[1]["BPDN/per_call/dictionary"] == [1]


@pytest.mark.parametrize("count", [2, pytest.param(40, marks=pytest.mark.slow)])
def test_watched_folders_leave_no_threads(tmp_path, count):
    before = set(threading.enumerate())
    for number in range(count):
        call(tmp_path / str(number))
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("package", [None, "torch.utils.tensorboard", "tensorboardX"])
@pytest.mark.parametrize("calls", [0, 30], ids=["at the end", "in training"])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_full_disk_warns_once(tmp_path, package, calls):
    if package:
        pytest.importorskip(package)
    layer = layer_a(solver=ta.Unrolled(3, 1.0))
    writer = import_module(package).SummaryWriter(str(tmp_path)) if package else nullcontext(tmp_path)
    with warnings.catch_warnings(record=True, action="always") as caught, writer as destination:
        watching = ta.watch(layer, destination, every=20)
        watching.__enter__()
        layer(torch.tensor(SIGNAL_A))
        layer(torch.tensor(SIGNAL_A))
        with files_limited_to(next(tmp_path.glob("*tfevents*")).stat().st_size + 20):
            for _ in range(calls):
                layer(torch.tensor(SIGNAL_A))
            watching.__exit__(None, None, None)
    (warning,) = [str(found.message) for found in caught if found.category is RuntimeWarning]
    assert f"{tmp_path} cannot be written" in warning
    if package is None:  # With room again, the curves go on after a gap.
        call(tmp_path)
        assert steps(tmp_path) == [1, 2, calls + 3]


def test_a_folder_that_cannot_be_made_warns_once(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(RuntimeWarning, match="cannot be written") as caught:
        call(tmp_path / "file" / "logs", times=2)
    assert len(caught) == 1
