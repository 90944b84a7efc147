"""Reconstruct a cine with its frames together and one by one, and compare the errors."""

import argparse

import torch
from phantoms import grid, head, sensitivity_maps, with_noise

import vamp_torch
from vamp_torch.metrics import psnr
from vamp_torch.operators import MultiCoil, line_mask

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=96, help="the side of the images, in pixels")
parser.add_argument("--frames", type=int, default=12)
arguments = parser.parse_args()
size, frames = arguments.size, arguments.frames

torch.manual_seed(0)
radii = 0.25 + 0.07 * torch.sin(2 * torch.pi * torch.arange(frames) / frames)
truth = torch.where(torch.hypot(*grid(size)) < radii[:, None, None], 1, head(size))

# Frames help each other most when each one measures different lines.
masks = torch.stack([line_mask(size, 4, centre_fraction=0.125, seed=frame) for frame in range(frames)])
kspace = with_noise(MultiCoil(masks[:, None], sensitivity_maps(4, size))(truth))

for how in ("alone", "joint"):
    # The axes are time, coils, rows and columns. With no mask, the zeros count as not measured.
    result = vamp_torch.reconstruct(kspace, axes="tchw", frames=how, preset="fast")
    print(f"{how}: PSNR {psnr(result.image, truth):.1f} dB")

result.save("cine.nii.gz")
print("wrote cine.nii.gz")
