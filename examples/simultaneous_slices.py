"""Separate two slices that were excited together, by their sensitivity maps and a CAIPI shift."""

import argparse

import torch
from phantoms import head, sensitivity_maps, with_noise

import vamp_torch
from vamp_torch.metrics import psnr
from vamp_torch.operators import MultiCoil, Operator

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=96, help="the side of the images, a multiple of 4 pixels")
size = parser.parse_args().size


class CaipiShift(Operator):
    """Moves the second slice of (batch, 2, ..., W) by a quarter of the field of view."""

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        return torch.stack([image[:, 0], image[:, 1].roll(size // 4, -1)], 1)

    def adjoint(self, data: torch.Tensor) -> torch.Tensor:
        return torch.stack([data[:, 0], data[:, 1].roll(-(size // 4), -1)], 1)


# Two slices, each of which lies nearer to half of the eight coils.
torch.manual_seed(0)
truth = torch.cat([head(size), head(size).mT])
nearness = torch.tensor([[1, 0.5] * 4, [0.5, 1] * 4])[..., None, None] * sensitivity_maps(8, size)
full = MultiCoil(torch.ones(size), nearness / nearness.norm(dim=1, keepdim=True))(truth)

# Every other line is measured, and the second slice changes its sign from one such line to the next.
lines = torch.arange(size) - size // 2
mask = lines % 2 == 0
kspace = with_noise(mask * (full[:1] + torch.exp(-0.5j * torch.pi * lines) * full[1:]))

# The maps come from a short scan of each slice alone.
centre = lines.abs() <= 12
calibration = vamp_torch.calibrate(vamp_torch.Scan(with_noise(centre * full), centre, axes="schw"))

# With two sets of maps, each coil sees the sum of two images. Here they are the slices, as shifted.
shift = CaipiShift()
operator = MultiCoil(mask, shift(calibration.maps[None])) @ shift

for name in ("cg-sense", "dd-vamp++"):
    image = vamp_torch.load_solver("fast", solver=name)(kspace, operator)[0]
    print(f"{name}: PSNR {psnr(image, truth):.1f} dB")
