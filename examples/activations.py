"""Learn a dictionary for a language model's activations at 32 non-zeros, beside a TopK autoencoder.

The text is Python's own language reference. Each method's learning rate is chosen on validation tokens, from
three, and the variance left is reported on test tokens from other parts of the text.
"""

import time
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import NamedTuple

import torch
import torch.nn.functional as F
from common import parse_arguments
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer

import torchadmm as ta

MODEL, BLOCKS, CONTEXT = "distilbert/distilgpt2", 3, 128
ATOMS, NONZEROS, BATCH = 2048, 32, 1024
RESIDUAL = 0.5
Rebuild = Callable[[Tensor], Tensor]


@torch.no_grad()
def activations(most_tokens: int) -> list[Tensor]:
    """After the third block: for training, validation and testing. The reference repeats some paragraphs."""
    paragraphs = dict.fromkeys(
        " ".join(part.split()) for text in topics.values() for part in text.split("\n\n")
    )
    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL).eval()
    model.h, model.ln_f = model.h[:BLOCKS], nn.Identity()
    tokens = torch.tensor(tokenizer("\n".join(paragraphs), verbose=False).input_ids[:most_tokens])
    windows = tokens[: len(tokens) // CONTEXT * CONTEXT].view(-1, CONTEXT)
    # A window's first token is some thirty times as long as the others, and would be all of the variance.
    states = torch.cat([model(part).last_hidden_state[:, 1:] for part in windows.split(16)])
    held_out = len(states) // 10
    parts = states.split([len(states) - 2 * held_out, held_out, held_out])
    mean, scale = parts[0].mean((0, 1)), parts[0].var((0, 1)).sum().sqrt()
    return [(part.flatten(0, 1) - mean) / scale for part in parts]


@torch.no_grad()
def variance_left(rebuild: Rebuild, tokens: Tensor) -> float:
    return float((rebuild(tokens) - tokens).square().sum() / (tokens - tokens.mean(0)).square().sum())


class Decomposition(NamedTuple):
    layer: ta.BPDN

    def __call__(self, tokens: Tensor) -> Tensor:
        return self.layer.reconstruct(self.layer.sparse_codes(tokens))

    def describe(self, tokens: Tensor) -> None:
        """How many atoms a token needs if it stops on its error: by pursuit, and by the lasso."""
        sigmas = RESIDUAL * tokens.square().mean(1).sqrt()
        atoms = self.layer.dictionary.detach()
        layers = {
            "OMP": ta.BPDN.from_dictionary(atoms, solver=ta.OMP(residual=RESIDUAL)),
            "the lasso": ta.BPDN.from_dictionary(atoms, loss=ta.NoiseBound(sigmas)),
        }
        for name, layer in layers.items():
            counts = layer.sparse_codes(tokens).values.count_nonzero(1)
            print(f"For a residual of {RESIDUAL:.0%}, {name} takes {counts.median()} atoms in the median.")


def pursuit(tokens: Tensor, rate: float, steps: int, seed: int) -> Rebuild:
    layer = ta.BPDN(tokens.shape[1], ATOMS, solver=ta.OMP(NONZEROS))
    ta.learn_dictionary(
        layer, tokens, steps=steps, batch_size=BATCH, learning_rate=rate, seed=seed, progress=False
    )
    return Decomposition(layer)


class TopK(nn.Module):
    """Of Gao et al. (2024), without their auxiliary loss: tied at the start, with a decoder of unit atoms."""

    def __init__(self, tokens: Tensor) -> None:
        super().__init__()
        atoms = F.normalize(torch.randn(ATOMS, tokens.shape[1]))
        self.encoder, self.decoder = nn.Parameter(atoms / 2), nn.Parameter(atoms)
        self.centre, self.bias = nn.Parameter(torch.zeros(tokens.shape[1])), nn.Parameter(torch.zeros(ATOMS))

    def forward(self, tokens: Tensor) -> Tensor:
        values, index = F.linear(tokens - self.centre, self.encoder, self.bias).topk(NONZEROS)
        atoms = F.normalize(self.decoder)
        return F.embedding_bag(index, atoms, mode="sum", per_sample_weights=values.relu()) + self.centre


def autoencoder(tokens: Tensor, rate: float, steps: int, seed: int) -> Rebuild:
    torch.manual_seed(seed)
    model = TopK(tokens)
    optimiser = torch.optim.Adam(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        batch = tokens[torch.randint(len(tokens), (BATCH,))]
        optimiser.zero_grad()
        (model(batch) - batch).square().sum(1).mean().backward()
        optimiser.step()
        schedule.step()
    return model


def main() -> None:
    arguments = parse_arguments(__doc__)
    training, validation, testing = activations(2560 if arguments.quick else 50_000)
    print(f"{len(training)} tokens for training, and {len(testing)} for testing", flush=True)
    # The steps give both about the same time.
    methods = {"OMP": (pursuit, (0.1, 0.25, 0.6), 80), "TopK": (autoencoder, (1e-3, 3e-3, 1e-2), 300)}
    for name, (train, rates, steps) in methods.items():
        runs = []
        for rate in rates[:1] if arguments.quick else rates:
            started = time.perf_counter()
            rebuild = train(training, rate, 2 if arguments.quick else steps, arguments.seed)
            runs.append((variance_left(rebuild, validation), rate, time.perf_counter() - started, rebuild))
        _, rate, seconds, rebuild = min(runs, key=lambda run: run[0])
        started = time.perf_counter()
        left = variance_left(rebuild, testing)
        coding = time.perf_counter() - started
        print(f"{name}, at the rate {rate:g}: {left:.3f} of the variance is left.", end=" ")
        print(f"It learns in {seconds:.0f} s, and codes the test tokens in {coding:.2f} s.", flush=True)
        if isinstance(rebuild, Decomposition):
            rebuild.describe(testing[: 32 if arguments.quick else 512])


if __name__ == "__main__":
    main()
