"""The problems that the tests and the benchmarks share. All data comes with pip packages."""

import warnings
from functools import cache

import torch
from torch import Tensor

from torchadmm.images.highpass import highpass
from torchadmm.images.samples import photograph


def sporco_filters(name: str) -> Tensor:
    import sporco.util

    filters = torch.from_numpy(sporco.util.convdicts()[name]).float()
    return (filters[:, :, None] if filters.ndim == 3 else filters).permute(3, 2, 0, 1).contiguous()


def conv_pair() -> tuple[Tensor, Tensor]:
    """Filters and signals."""
    images = torch.stack([photograph(name, shrink=2) for name in ("camera", "astronaut")])
    return sporco_filters("G:8x8x64"), highpass(images)


def patches_of(*names: str, step: int = 4) -> Tensor:
    """Zero-mean 8×8 patches."""
    patches = torch.cat(
        [photograph(name)[0].unfold(0, 8, step).unfold(1, 8, step).reshape(-1, 64) for name in names]
    )
    return patches - patches.mean(1, keepdim=True)


def training_patches() -> Tensor:
    return patches_of("coffee", "chelsea", "rocket", "brick", "coins")


@cache
def patch_atoms(count: int = 128) -> Tensor:
    """Learned by scikit-learn, so that the workload does not move when our own learning changes."""
    from sklearn.decomposition import MiniBatchDictionaryLearning

    learner = MiniBatchDictionaryLearning(
        count, alpha=0.1, batch_size=256, max_iter=1, fit_algorithm="cd", random_state=0
    )
    with warnings.catch_warnings(action="ignore"):  # Its inner solves complain of flat patches.
        atoms = torch.from_numpy(learner.fit(training_patches()[::2].numpy()).components_)
    return torch.nn.functional.normalize(atoms.float())


def patches(atoms: int = 128) -> tuple[Tensor, Tensor]:
    return patch_atoms(atoms), patches_of("camera", "astronaut")


def random_problem(signals: int = 256, seed: int = 0) -> tuple[Tensor, Tensor]:
    """The paper's first experiment: 4096 atoms of 512 values, 64 non-zeros, noise of deviation 0.5."""
    generator = torch.Generator().manual_seed(seed)
    atoms = torch.randn(4096, 512, generator=generator)
    support = torch.rand(signals, 4096, generator=generator).argsort(1)[:, :64]
    codes = torch.zeros(signals, 4096).scatter_(1, support, torch.randn(signals, 64, generator=generator))
    return atoms, codes @ atoms + 0.5 * torch.randn(signals, 512, generator=generator)
