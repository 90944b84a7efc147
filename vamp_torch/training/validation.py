"""Scoring a network by whole reconstructions, through the engine that `recon` uses."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from vamp_torch.denoisers.checkpoint import Network
from vamp_torch.denoisers.loading import TunedNetwork
from vamp_torch.engine.scans import solve_scan
from vamp_torch.engine.solve import Engine
from vamp_torch.evaluation.metrics import nmse_db
from vamp_torch.operators.fft import crop_image
from vamp_torch.scan import Scan
from vamp_torch.scan.arrays import trusted_reader
from vamp_torch.settings import Settings
from vamp_torch.simulation.scans import simulate, square_at_resolution
from vamp_torch.training.slices import SliceStore

MOST_SLICES, PICTURES = 12, 4
_SIDE, _SIDE_FOR_COILS = 144, 32
_SCANS: Sequence[dict[str, Any]] = (
    {"acceleration": 4, "snr": 40},
    {"acceleration": 4, "coils": 4, "snr": 25, "pattern": "equispaced"},
    {"acceleration": 5, "snr": 30, "pattern": "points"},
    {"acceleration": 4, "coils": 8, "snr": 32},
)


class Score(NamedTuple):
    decibels: float  # lower is better
    pictures: list[Tensor]  # each (H, W), from 0 to 1
    ssim: float | None = None


class Validation(Protocol):
    what: str  # what the score measures

    def __call__(self, network: Network, device: torch.device) -> Score: ...


def engine_for(network: Network, device: torch.device) -> Engine:
    denoiser = TunedNetwork(copy.deepcopy(network), "auto")
    return Engine(Settings(preset="fast", denoiser=denoiser, device=device))


def picture_of(image: Tensor, truth: Tensor) -> Tensor:
    """The first true plane beside its reconstruction and five times its error."""
    return torch.cat([truth, image, 5 * (image - truth).abs()], 2)[0] / truth.max()


def _square_with_anatomy(image: Tensor, side: int) -> Tensor:
    """The middle one, unless that is empty, as between two limbs."""
    if not crop_image(image, (side, side)).any():
        row, column = divmod(int(image.abs().argmax()), image.shape[2])
        image = image.roll((image.shape[1] // 2 - row, image.shape[2] // 2 - column), (1, 2))
    return crop_image(image, (side, side))


class KnownImages:
    """Simulated scans of held-out slices, with one coil and with several."""

    what = "NMSE of held-out reconstructions"

    def __init__(self, slices: SliceStore) -> None:
        self.problems = []
        for seed, index in enumerate(np.linspace(0, len(slices), MOST_SLICES, endpoint=False).astype(int)):
            if seed < max(len(slices), len(_SCANS)):
                image = slices[int(index)][None]
                side = min(*image.shape[1:], 2 * _SIDE)
                image = square_at_resolution(_square_with_anatomy(image, side), min(side, _SIDE))
                options = _SCANS[seed % len(_SCANS)] if side >= _SIDE_FOR_COILS else {"acceleration": 2}
                phase: Any = "keep" if image.is_complex() else "random"
                scan = simulate(image, phase=phase, centre_fraction=0.125, seed=seed, **options)
                self.problems.append(
                    (Scan.of_reader(trusted_reader(scan.kspace, scan.mask)), scan.image.abs())
                )

    def __call__(self, network: Network, device: torch.device) -> Score:
        engine = engine_for(network, device)
        pairs = [(solve_scan(engine, scan)[0].image.abs(), truth) for scan, truth in self.problems]
        pictures = [picture_of(*pair) for pair in pairs]
        return Score(float(np.mean([nmse_db(*pair).item() for pair in pairs])), pictures[:PICTURES])
