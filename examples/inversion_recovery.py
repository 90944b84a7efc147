"""Reconstruct an inversion recovery as a few coefficient images, with a temporal basis."""

import argparse

import torch
from phantoms import head, sensitivity_maps, with_noise

import vamp_torch
from vamp_torch.metrics import psnr
from vamp_torch.operators import MultiCoil, TemporalBasis, line_mask

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=96, help="the side of the images, in pixels")
size = parser.parse_args().size


def recovery(times: torch.Tensor, t1: torch.Tensor) -> torch.Tensor:
    """The signal at each time after an inversion, as (times, *t1.shape)."""
    return 1 - 2 * torch.exp(-torch.tensordot(times, 1 / t1, dims=0))


# A scan with twelve inversion times, each of which measures another sixth of the lines.
torch.manual_seed(0)
times, density = torch.logspace(1.7, 3.5, 12), head(size)[0]
truth = density * recovery(times, 2300 - 2000 * density)
masks = torch.stack([line_mask(size, 6, centre_fraction=0.1, seed=frame) for frame in range(12)])[:, None]
kspace = with_noise(MultiCoil(masks, sensitivity_maps(4, size))(truth))
scan = vamp_torch.Scan(kspace, masks, axes="tchw", inversion_times=times.tolist())

# Three singular vectors describe the recovery of any tissue with a T1 from 200 to 2500 ms.
curves = recovery(torch.tensor(scan.inversion_times), torch.linspace(200, 2500, 100))
basis = TemporalBasis(torch.linalg.svd(curves).U[:, :3])

calibration = vamp_torch.calibrate(scan)
encoding = calibration.encode(scan)
solver = vamp_torch.load_solver("fast")
coefficients = solver(encoding.samples, encoding.operator @ basis)
image = encoding.to_image(basis(coefficients))

alone = vamp_torch.reconstruct(scan, calibration=calibration, frames="alone", preset="fast").image
print(f"alone: PSNR {psnr(alone, truth):.1f} dB")
print(f"subspace: PSNR {psnr(image, truth):.1f} dB")
