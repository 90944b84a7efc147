"""Define an operator and a denoiser of your own, and train the denoiser through the unrolled solver."""

import argparse

import torch
from phantoms import ellipses, with_noise
from torch import Tensor, nn

from vamp_torch.metrics import psnr
from vamp_torch.operators import Operator, SingleCoil, line_mask
from vamp_torch.solvers import DDVAMPPlusPlus

NOISE_VARIANCE = 1e-4


class EchoTrain(Operator):
    """Cartesian sampling in which the signal decays towards the outer lines, as in a fast spin echo."""

    def __init__(self, mask: Tensor) -> None:
        super().__init__(cg_steps=4)
        self.fourier = SingleCoil(mask)
        self.register_buffer("decay", torch.exp(-torch.linspace(-1, 1, len(mask)).abs()))

    def forward(self, image: Tensor) -> Tensor:
        return self.decay * self.fourier(image)

    def adjoint(self, data: Tensor) -> Tensor:
        return self.fourier.adjoint(self.decay * data)

    def measured(self, data: Tensor) -> Tensor:
        return self.fourier.measured(data)


class SmallDenoiser(nn.Module):
    """Predicts the noise, in units of sigma, from the real and imaginary parts."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(2, 16, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(16, 16, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(16, 2, 3, padding=1),
        )

    def forward(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        noise = self.layers(torch.stack([noisy.real, noisy.imag], 1))
        return noisy - sigma[:, None, None] * torch.complex(noise[:, 0], noise[:, 1])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=48, help="the side of the images, in pixels")
parser.add_argument("--steps", type=int, default=300)
arguments = parser.parse_args()

torch.manual_seed(0)
operator, denoiser = EchoTrain(line_mask(arguments.size, acceleration=2)), SmallDenoiser()
solver = DDVAMPPlusPlus(denoiser, iterations=4)


def scan_and_solve(truth: Tensor) -> Tensor:
    return solver(with_noise(operator(truth), NOISE_VARIANCE), operator, noise_variance=NOISE_VARIANCE)


held_out = ellipses(4, arguments.size)
print(f"untrained: PSNR {psnr(scan_and_solve(held_out), held_out):.1f} dB")

optimiser = torch.optim.Adam(denoiser.parameters(), lr=5e-3)
for _ in range(arguments.steps):
    truth = ellipses(2, arguments.size)
    optimiser.zero_grad()
    (scan_and_solve(truth) - truth).abs().square().mean().backward()
    optimiser.step()

print(f"trained: PSNR {psnr(scan_and_solve(held_out), held_out):.1f} dB")
torch.save(denoiser.state_dict(), "small-denoiser.pt")
print("wrote small-denoiser.pt")
