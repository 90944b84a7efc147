"""Train a binned DnCNN on white noise with Lightning, save it, and reconstruct with it."""

import argparse

import lightning
import torch
from phantoms import ellipses, with_noise
from torch.utils.data import DataLoader

import vamp_torch
from vamp_torch.denoisers import BinnedDnCNN
from vamp_torch.metrics import psnr
from vamp_torch.operators import SingleCoil, line_mask
from vamp_torch.training import DenoiserDataModule, NoiseTraining

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("images", nargs="?", help="a folder of images or full scans; by default, random ellipses")
parser.add_argument("--size", type=int, default=48, help="the side of the simulated images, in pixels")
parser.add_argument("--steps", type=int, default=1000)
arguments = parser.parse_args()
size = arguments.size

torch.manual_seed(0)
if arguments.images is None:
    data = DataLoader(ellipses(512, size), batch_size=4, shuffle=True)
else:
    data = DenoiserDataModule(arguments.images, batch_size=4)

# This network is small enough for a CPU. `BinnedDnCNN()` has the paper's size and bins.
network = BinnedDnCNN(depth=4, width=16, bins=(0, 20, 80), rescale=True)
trainer = lightning.Trainer(
    max_steps=arguments.steps, devices=1, gradient_clip_val=1, logger=False, enable_checkpointing=False
)
trainer.fit(NoiseTraining(network, learning_rate=0.01), data)
vamp_torch.save_denoiser(network, "dncnn.safetensors")
print("wrote dncnn.safetensors, which `vamp-torch recon --denoiser` also takes")

truth, mask = ellipses(4, size), line_mask(size, acceleration=2)
kspace = with_noise(SingleCoil(mask)(truth), variance=1e-4)
zero_filled = vamp_torch.reconstruct(kspace, mask, solver="zero-filled")
trained = vamp_torch.reconstruct(kspace, mask, denoiser="dncnn.safetensors", noise_variance=1e-4)
print(f"zero-filled: PSNR {psnr(zero_filled.image, truth):.1f} dB")
print(f"trained: PSNR {psnr(trained.image, truth):.1f} dB")
