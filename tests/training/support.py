import re

import lightning
import numpy as np
import torch

from tests.io.builders import write_hdf5
from tests.solvers.phantoms import phantom
from vamp_torch.denoisers.checkpoint import save_network
from vamp_torch.simulation.scans import simulate

TINY = ["--depth", 3, "--width", 16, "--bins", "0,20,60", "--batch-size", 2, "--precision", "fp32"]


def fit(module, *data, ckpt_path=None, **options):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = lightning.Trainer(accelerator="cpu", **quiet, **options)
    trainer.fit(module, *data, ckpt_path=ckpt_path)
    return trainer


def scores(result):
    return [float(value) for value in re.findall(r"^step \d+: .* (\S+) dB", result.out, re.MULTILINE)]


def dimming(kind, path):
    """A denoiser with a fault that a few steps can mend."""
    torch.manual_seed(0)
    network = kind((8,))
    torch.nn.init.constant_(network.tail.bias[:4], -1)
    save_network(network, path)
    return path


def state_of(output):
    return torch.load(f"{output}.run/state.ckpt", weights_only=True)


def save_images(path, count=1):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, phantom((24, 24), real=True, batch=count).numpy())
    return path


def save_scan(path, head, **options):
    """Undersampled k-space alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_hdf5(
        path, kspace=simulate(head[:, 16:48, 16:48], acceleration=2, centre_fraction=0.3, **options).kspace
    )
    return path
