"""Reconstruct a multi-coil scan from its file, and write it as a DICOM series."""

import argparse
import tempfile

import h5py
import torch
from phantoms import head, sensitivity_maps, with_noise

import vamp_torch
from vamp_torch.operators import MultiCoil, line_mask

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scan", nargs="?", help="an MRD, twix, fastMRI or cfl file; by default one is simulated")
parser.add_argument("--size", type=int, default=128, help="the side of the simulated image, in pixels")
arguments = parser.parse_args()

path = arguments.scan
if path is None:
    torch.manual_seed(0)
    folder = tempfile.TemporaryDirectory()
    path, mask = f"{folder.name}/scan.h5", line_mask(arguments.size, acceleration=3, centre_fraction=0.2)
    kspace = MultiCoil(mask, sensitivity_maps(8, arguments.size))(head(arguments.size))
    with h5py.File(path, "w") as file:  # in fastMRI's layout
        file["kspace"], file["mask"] = with_noise(kspace).numpy(), mask.numpy()

scan = vamp_torch.read(path)
print(f"k-space of {scan.kspace.shape}, of which {scan.mask.mean():.0%} was measured")

# Given whole, a scan brings its mask, calibration lines, noise scan and geometry.
result = vamp_torch.reconstruct(scan)
for index, flags in enumerate(result.flags.ravel().tolist()):
    print(f"slice {index}: {vamp_torch.Flag(flags).name or 'no warnings'}")

result.save("images.dcm")
print("wrote the folder images.dcm")
