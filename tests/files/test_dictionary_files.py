"""Dictionaries from files."""

import textwrap
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import standard_problems
import torch
from helpers import atoms
from pictures import run, save

import torchadmm as ta
from torchadmm.files.dictionary import save_dictionary

FILTERS = atoms(6, 1, 4, 4, dtype=torch.float32)
WRITERS = {
    "npy": lambda file: np.save(file, FILTERS.numpy()),
    "float64, big-endian, column-major": lambda file: np.save(
        file, np.asfortranarray(FILTERS.numpy().astype(">f8"))
    ),
    "no channel axis": lambda file: np.save(file, FILTERS[:, 0].numpy()),
    "npz": lambda file: np.savez_compressed(file, D=FILTERS.numpy(), lmbda=0.1),
    "tensor": lambda file: torch.save(FILTERS, file),
    "parameter": lambda file: torch.save(torch.nn.Parameter(FILTERS), file),
    "state_dict": lambda file: torch.save(
        ta.CBPDN.from_dictionary(3 * FILTERS, 0.1, unit_norm=True).state_dict(), file
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_plain_files(tmp_path, kind):
    with (tmp_path / "filters").open("wb") as file:
        WRITERS[kind](file)
    torch.testing.assert_close(ta.load_dictionary(tmp_path / "filters"), FILTERS)


@pytest.mark.parametrize("name", ["d.npz", "d.npy", "d.pt", "d"])
def test_saved_files_load(tmp_path, name):
    save_dictionary(tmp_path / name, FILTERS)
    assert torch.equal(ta.load_dictionary(tmp_path / name), FILTERS)


@pytest.mark.parametrize(
    "shape", [(8, 8, 64), (8, 8, 8), (8, 8, 3, 64), (3, 3, 3, 64), (64, 8, 8, 3), (64, 64)]
)
def test_an_ambiguous_layout_says_what_is_expected(tmp_path, shape):
    np.save(tmp_path / "d.npy", np.ones(shape))
    with pytest.raises(ValueError, match=r"expected \(filters, channels, height, width\)"):
        ta.load_dictionary(tmp_path / "d.npy")


def converted(path, capsys):
    """Run the two lines that `encode` prints, and then `encode` with the file that they write."""
    command = ("encode", save(Path("a.png")), "--out", "codes", "--dictionary")
    assert run(*command, path) == 1
    message, *lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 2
    exec(textwrap.dedent("\n".join(lines)), {})
    assert run(*command, message.split()[-1].rstrip(":")) == 0
    return message, ta.load_codes("codes/a.png.npz").dictionary


def test_the_error_converts_sporcos_collection(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    path = Path(find_spec("sporco").origin).parent / "data" / "convdict.npz"
    message, dictionary = converted(path, capsys)
    with np.load(path) as arrays:
        assert all(repr(name) in message for name in arrays)
        assert torch.equal(dictionary, standard_problems.sporco_filters(arrays.files[0]))


@pytest.mark.parametrize("shape", [(4, 5, 6), (4, 5, 3, 6), (4, 5, 1, 1, 6), (4, 5, 3, 1, 6)], ids=str)
@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("it's.npy", np.save),
        ("d.npz", lambda path, values: np.savez(path, D=values, lmbda=0.1)),
        ("d.pt", lambda path, values: torch.save(torch.from_numpy(values), path)),
        ("d.mat", lambda path, values: scipy.io.savemat(path, {"lambda": 0.1, "filters": values})),
    ],
)
def test_the_error_converts_an_array_whose_filters_come_last(
    name, write, shape, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(0, 0.2, shape).astype(np.float32)
    write(name, values)
    message, dictionary = converted(name, capsys)
    assert ("MATLAB" in message) == (name == "d.mat")
    for index, atom in enumerate(dictionary):
        assert np.array_equal(atom.permute(1, 2, 0).squeeze(), values[..., index].squeeze())


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(
    "write",
    [torch.save, lambda trap, file: np.save(file, [trap]), lambda trap, file: np.savez(file, D=[[trap]])],
)
def test_objects_are_never_loaded(tmp_path, write):
    with (tmp_path / "d").open("wb") as file:
        write(Trap(tmp_path / "sprung"), file)
    with pytest.raises(ValueError, match=r"(?i)object"):
        ta.load_dictionary(tmp_path / "d")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("lmbda", [0.01, 0.1])
def test_the_shipped_grey_filters_rival_sporcos(lmbda):
    theirs, signal = standard_problems.conv_pair()
    ours, reference = (
        ta.CBPDN.from_dictionary(d, lmbda).solve(signal).objective.sum()
        for d in (ta.default_dictionary(), theirs)
    )
    assert ours < 1.02 * reference
