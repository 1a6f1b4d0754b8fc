"""Train filters and λ through undersampled MRI, beside total variation at its best weight.

Photographs stand in for the scans. Those that are reported take no part in training.
"""

import torch
from common import parse_arguments, photograph, psnr, save_pictures
from torch import Tensor

import torchadmm as ta

TRAINING = ("coffee", "chelsea", "rocket", "coins", "immunohistochemistry", "brick", "text")
TESTING = ("camera", "astronaut")
NOISE = 0.01
# The scanner takes all lines of k-space up to this frequency, and ever fewer beyond: 28% in all.
MIDDLE = 0.04
CROP, BATCH = 64, 4
FILTERS, ITERATIONS, TRAINING_STEPS = 32, 12, 400
TV_WEIGHTS = (0.0005, 0.001, 0.002, 0.004, 0.008)


class Scan:
    """Random lines of each picture's k-space, with noise."""

    def __init__(self, clean: Tensor) -> None:
        rows = clean.shape[2]
        chances = MIDDLE / torch.fft.fftfreq(rows).abs()[:, None]
        self.mask = (torch.rand(len(clean), 1, rows, 1) < chances).float()
        # For real pictures, AᵀA multiplies each frequency by this.
        self.gains = (self.mask + self.mask.flip(2).roll(1, 2)) / 2
        self.measured = self.forward(clean) + NOISE * self.mask * torch.randn_like(
            clean, dtype=torch.complex64
        )
        self.operator = ta.Operator(self.forward, self.adjoint, self.prox)

    def forward(self, x: Tensor) -> Tensor:
        return self.mask * torch.fft.fft2(x, norm="ortho")

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.fft.ifft2(self.mask * y, norm="ortho").real

    def prox(self, v: Tensor, measured: Tensor, step: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(v + step * self.adjoint(measured)) / (1 + step * self.gains))


class TotalVariation(ta.Problem):
    """`½‖scan(x) − measured‖² + weight·‖∇x‖₂,₁`"""

    def __init__(self, scan: Scan, weight: float) -> None:
        self.scan, self.weight, self.filled = scan, weight, scan.adjoint(scan.measured)
        impulse = torch.zeros_like(self.filled[:1])
        impulse[..., 0, 0] = 1
        self.normal = torch.fft.rfft2(self.At(self.A(impulse))).real

    def A(self, x: Tensor) -> Tensor:
        return torch.cat([x.roll(-1, 2) - x, x.roll(-1, 3) - x], 1)

    def At(self, y: Tensor) -> Tensor:
        down, right = y.split(1, 1)
        return down.roll(1, 2) - down + right.roll(1, 3) - right

    def initial_z(self) -> Tensor:
        return self.A(self.filled)

    def update_x(self, target: Tensor, rho: Tensor) -> Tensor:
        right = torch.fft.rfft2(self.filled + rho * self.At(target))
        return torch.fft.irfft2(right / (self.scan.gains + rho * self.normal))

    def update_z(self, target: Tensor, rho: Tensor) -> Tensor:
        return -target * (1 - self.weight / (rho * target.square().sum(1, keepdim=True).sqrt())).relu()


def restored(layer: ta.CBPDN, scan: Scan) -> Tensor:
    """The layer's picture, with the lines that were measured mostly put back."""
    solution = layer.solve(scan.measured, operator=scan.operator)
    picture = layer.reconstruct(solution.codes) + solution.background
    return scan.prox(picture, scan.measured, torch.tensor(3.0))


def crops(pictures: list[Tensor]) -> Tensor:
    chosen = []
    for index in torch.randint(len(pictures), (BATCH,)):
        picture = pictures[index].rot90(int(torch.randint(4, ())), (1, 2))
        top, left = (int(torch.randint(size - CROP + 1, ())) for size in picture.shape[1:])
        chosen.append(picture[:, top : top + CROP, left : left + CROP])
    return torch.stack(chosen)


def train(layer: ta.CBPDN, steps: int, rate: float = 0.05) -> None:
    pictures = [photograph(name, 2) for name in TRAINING]
    optimiser = torch.optim.Adam(layer.parameters(), rate, (0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        clean = crops(pictures)
        optimiser.zero_grad()
        (restored(layer, Scan(clean)) - clean).square().mean((1, 2, 3)).log().mean().backward()
        optimiser.step()
        schedule.step()


def new_layer(filters: int, steps: int) -> ta.CBPDN:
    """Random filters with no mean, which the background takes, and a λ for each."""
    solver = ta.Unrolled(steps, learn=True)
    lmbda = torch.full((filters, 1, 1), 0.02)
    layer = ta.CBPDN(1, filters, 9, lmbda=lmbda, learn_lmbda=True, background=1.0, solver=solver)
    with torch.no_grad():
        layer.weight -= layer.weight.mean((2, 3), keepdim=True)
    return layer


def total_variation(scan: Scan, clean: Tensor) -> Tensor:
    """At the weight that suits this very picture best, which no real user could know."""
    solver = ta.ADMM(rtol=1e-3, max_iter=2000)
    return max((TotalVariation(scan, w).solve(solver).x for w in TV_WEIGHTS), key=lambda x: psnr(x, clean))


def main() -> None:
    arguments = parse_arguments(__doc__)
    layer = new_layer(*((4, 2) if arguments.quick else (FILTERS, ITERATIONS)))
    train(layer, 3 if arguments.quick else TRAINING_STEPS)
    rows = []
    for name in TESTING:
        clean = photograph(name, 16 if arguments.quick else 2)[None]
        scan = Scan(clean)
        with torch.no_grad():
            results = {
                "Missing lines as zeros": scan.adjoint(scan.measured),
                "Total variation": total_variation(scan, clean),
                "Trained CBPDN": restored(layer, scan),
            }
        rows.append({f"{method}, {psnr(x, clean):.2f} dB": x for method, x in results.items()})
        print(f"{name}:", "; ".join(rows[-1]))
    save_pictures(arguments.out / "mri.png", rows)


if __name__ == "__main__":
    main()
