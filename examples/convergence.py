"""Undersample a fully sampled scan, and plot the error of several solvers against the iteration."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch
from phantoms import head, sensitivity_maps, with_noise

import vamp_torch
from vamp_torch.metrics import nmse
from vamp_torch.operators import MultiCoil, line_mask
from vamp_torch.solvers import CGSense, L1Wavelet, PnPADMM, Solver

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scan", nargs="?", help="a fully sampled scan; by default one is simulated")
parser.add_argument("--rows", action="store_true", help="skip rows, the phase encoding of MRD and twix files")
parser.add_argument("--size", type=int, default=128, help="the side of the simulated image, in pixels")
parser.add_argument("--iterations", type=int, default=30, help="the iterations of each baseline")
arguments = parser.parse_args()

if arguments.scan is None:
    torch.manual_seed(0)
    coils = MultiCoil(torch.ones(arguments.size), sensitivity_maps(4, arguments.size))
    full = with_noise(coils(head(arguments.size))).numpy()
else:
    planes = vamp_torch.read(arguments.scan).kspace
    full = planes[[len(planes) // 2]]  # the middle slice, as (1, coils, H, W)

reference = vamp_torch.reconstruct(full).image
lines = line_mask(full.shape[-2 if arguments.rows else -1], acceleration=3, centre_fraction=0.15).numpy()
kspace = full * (lines[:, None] if arguments.rows else lines)


def error_curve(solver: str | Solver) -> np.ndarray:
    """The NMSE in decibels after each iteration."""
    errors = []
    vamp_torch.reconstruct(
        kspace, solver=solver, callback=lambda step: errors.append(nmse(step.image, reference))
    )
    return 10 * np.log10(errors)


# The baselines have their default weights. `vamp-torch compare` searches for their best ones.
solvers = {
    "DD-VAMP++": "dd-vamp++",
    "PnP-ADMM": PnPADMM(vamp_torch.load_denoiser(), iterations=arguments.iterations),
    "l1-wavelet": L1Wavelet(iterations=arguments.iterations),
    "CG-SENSE": CGSense(iterations=arguments.iterations),
}
figure, axes = plt.subplots()
for name, solver in solvers.items():
    curve = error_curve(solver)
    axes.plot(np.arange(len(curve)) + 1, curve, marker=".", label=name)
    print(f"{name}: NMSE {curve[0]:.1f} dB after the first iteration, and {curve[-1]:.1f} dB after the last")
axes.set(xlabel="iteration", ylabel="NMSE (dB)")
axes.legend()
figure.savefig("convergence.png")
print("wrote convergence.png")
