"""Series to train on: real ones, and still slices that are given motion, contrast curves and phase."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional
from torchvision.transforms.v2 import functional as transforms

from vamp_torch.operators.fft import centre_crop, to_image, to_kspace
from vamp_torch.simulation.synthesis import log_uniform, random_phase, smooth_field, white_noise
from vamp_torch.simulation.textures import tissue_phase
from vamp_torch.training.patches import PatchBatches
from vamp_torch.training.slices import SliceStore

# Frames, rows and columns. Lines lie across the columns, so a strip stands for a whole slice.
SHAPES = (
    *2 * ((20, 32, 80), (16, 32, 96), (12, 32, 128), (8, 40, 128), (12, 56, 56)),
    *((28, 24, 72), (5, 56, 128), (6, 80, 80), (3, 64, 160), (2, 96, 144)),
)
_REAL_SERIES_SHARE, _UNRELATED_SHARE, _GRAIN_SHARE = 0.4, 0.05, 0.4
_FINER = 1.5  # effects are made on a finer grid, so that interpolation does not blur some frames more


class SeriesPatches(PatchBatches):
    """Item i is one (1, frames, H, W) series and a seed. A real one is drawn by its number of frames."""

    def __init__(self, slices: SliceStore, series: SliceStore, seed: int) -> None:
        super().__init__(slices, (), 0, 1, seed)
        self.series, self._frames = series, np.array([shape[0] for _, shape, _ in series.entries])

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        rng = np.random.default_rng([self.seed, index])
        frames, *size = SHAPES[rng.integers(len(SHAPES))]
        while (series := self.draw(rng, frames, (size[0], size[1]))).abs().max() < 0.1:
            pass  # an empty series has no SNR
        return (series.mT if rng.random() < 0.5 else series).contiguous()[None], int(rng.integers(2**31))

    def draw(self, rng: Generator, frames: int, shape: tuple[int, int]) -> Tensor:
        kind, fine = rng.random(), (round(_FINER * shape[0]), round(_FINER * shape[1]))
        if kind < _UNRELATED_SHARE * (3 if frames <= 5 else 1):
            return torch.stack([self._patch(rng, shape, False) for _ in range(frames)])
        if kind > 1 - _REAL_SERIES_SHARE and len(self.series):
            real = self.series[rng.choice(len(self.series), p=self._frames / self._frames.sum())]
            series, chance = _real_patch(rng, real, frames, shape), 0.25
        else:
            series, chance = self._patch(rng, shape, False).expand(frames, -1, -1), 1
        series = _resized(series, fine)
        effects = [
            (_with_uptake, 0.35),
            (_with_relaxation, 0.3),
            (_with_flow, 0.25),
            (_beating, 0.35),
            (_breathing, 0.45),
        ]
        for effect, share in effects:
            series = effect(rng, series) if rng.random() < chance * share else series
        for effect, share in ((_churning, 0.25), (_with_flashes, 0.25), (_drifting, 0.2)):
            series = effect(rng, series) if rng.random() < share else series
        series = _resized(series, shape)
        series = _with_grain(rng, series) if rng.random() < _GRAIN_SHARE else series
        return series * (rng.uniform(0.5, 1) / series.abs().max().clamp(min=1e-6))


def _real_patch(rng: Generator, series: Tensor, frames: int, shape: tuple[int, int]) -> Tensor:
    """Most often a part that changes. A series that is too short is played forth and back."""
    count = len(series)
    stride = int(rng.integers(1, max(1, min(3, count // frames)) + 1))
    order = int(rng.integers(max(1, count - stride * (frames - 1)))) + stride * torch.arange(frames)
    order = (count - 1) - (order % (2 * count - 2) - (count - 1)).abs()
    series = series[order.flip(0) if rng.random() < 0.3 else order]
    series = (series.mT if rng.random() < 0.5 else series).flip(
        [axis for axis in (1, 2) if rng.random() < 0.5]
    )
    zoom = max(1.0, min(series.shape[1:]) / 96) ** rng.uniform()
    size = [max(side, round(side * zoom * rng.uniform(0.9, 1.1))) for side in shape]
    interest = (
        (series.abs().std(0) ** 2 if rng.random() < 0.7 else series.abs().mean(0)).flatten().double().numpy()
    )
    middle = divmod(int(rng.choice(len(interest), p=interest / interest.sum())), series.shape[2])
    corner = [
        int(np.clip(at - want * rng.uniform(0.2, 0.8), min(0, have - want), max(0, have - want)))
        for at, want, have in zip(middle, size, series.shape[1:], strict=True)
    ]
    region = transforms.crop(series, *corner, *size)
    magnitudes = (region.abs() / region.abs().max()) ** log_uniform(rng, 0.8, 1.4)
    magnitudes = magnitudes * torch.exp(rng.uniform(0, 0.4) * smooth_field(rng, tuple(size), 80 * zoom))
    if rng.random() < 0.5:  # magnitudes have a floor of noise, which a true image lacks
        magnitudes = magnitudes**3 / (magnitudes.square() + log_uniform(rng, 0.005, 0.04) ** 2)
    phase = region.angle() * region.is_complex() + rng.uniform(0, 2 * np.pi)
    phase = phase + random_phase(rng, magnitudes.mean(0), log_uniform(rng, 0.05, 2), zoom)
    if rng.random() < 0.3:  # a part that moves with the tissue
        phase = phase + rng.normal(0, 0.7) * magnitudes / magnitudes.max()
    return _resized(torch.polar(magnitudes, phase), shape)


def _resized(series: Tensor, shape: tuple[int, int]) -> Tensor:
    """By cropping or padding k-space."""
    kspace = to_kspace(series)
    if shape[0] <= series.shape[1]:
        return to_image(centre_crop(kspace, shape))
    padded = kspace.new_zeros(len(series), *shape)
    centre_crop(padded, (series.shape[1], series.shape[2])).copy_(kspace)
    return to_image(padded)


def _times(series: Tensor) -> Tensor:
    return torch.linspace(0, 1, len(series))[:, None, None]


def _random(rng: Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape, dtype=np.float32))


def _places(series: Tensor) -> Tensor:
    """Each pixel's, as column + i row."""
    return torch.arange(series.shape[2]) + 1j * torch.arange(series.shape[1])[:, None]


def _from_a_point(rng: Generator, series: Tensor) -> Tensor:
    return _places(series) - complex(rng.uniform(0, series.shape[2]), rng.uniform(0, series.shape[1]))


def _tissues(rng: Generator, series: Tensor, count: int) -> Tensor:
    """(count, H, W) shares that add up to one, and whose borders tend to follow the image's."""
    grey = series.abs().mean(0)
    grey = grey / grey.max().clamp(min=1e-6)
    scores = [
        -((grey - rng.uniform(0, 0.8)) / 0.25).square()
        + rng.uniform(0.2, 1.5) * smooth_field(rng, grey.shape, log_uniform(rng, 15, 90))
        for _ in range(count)
    ]
    return (log_uniform(rng, 1, 8) * torch.stack(scores)).softmax(0)


def _per_tissue(tissues: Tensor, values: np.ndarray) -> Tensor:
    return torch.tensordot(torch.from_numpy(values).float(), tissues, 1)


def _with_uptake(rng: Generator, series: Tensor) -> Tensor:
    """A bolus reaches each tissue at its own time."""
    count = int(rng.integers(3, 7))
    gains, late = 0, rng.uniform(0, 0.05) * smooth_field(rng, series.shape[1:], 30)
    for tissue in _tissues(rng, series, count):
        since = ((_times(series) - rng.uniform(-0.1, 0.5) - late) / log_uniform(rng, 0.04, 0.5)).clamp(min=0)
        curve = rng.uniform() * (since * torch.exp(1 - since)) ** 2 + rng.uniform() * (1 - torch.exp(-since))
        gains = gains + tissue * (1 + (rng.random() < 0.7) * log_uniform(rng, 0.2, 5) * curve)
    return series * gains


def _with_relaxation(rng: Generator, series: Tensor) -> Tensor:
    """Recovery after an inversion, or decaying echoes whose phase may turn with the field and with fat."""
    tissues, shape, times = _tissues(rng, series, 4), series.shape[1:], _times(series)
    rates = torch.exp(_per_tissue(tissues, rng.normal(0, 0.6, 4)) + 0.15 * smooth_field(rng, shape, 12))
    if rng.random() < 0.4:
        signal = 1 - rng.uniform(1, 2) * torch.exp(
            -rates * rng.uniform(1.5, 5) * (times + 0.03) ** rng.uniform(1, 2)
        )
        return series * (signal.abs() if rng.random() < 0.3 else signal)
    series, echoes = series * torch.exp(-rates * log_uniform(rng, 0.3, 3) * times), times * (len(series) - 1)
    if rng.random() < 0.3:
        return series
    grey = series[0].abs()
    field = random_phase(rng, grey, log_uniform(rng, 0.03, 0.7), _FINER) + rng.normal(0, 0.5)
    bipolar = (rng.random() < 0.3) * (echoes % 2) * random_phase(rng, 0 * grey, 0.3, _FINER)
    fat = (rng.random() < 0.7) * tissue_phase(rng, grey).abs() / np.pi
    fat = fat / fat.max().clamp(min=1e-6) * tissues[:2].sum(0) if rng.random() < 0.5 else fat
    mixture = 1 - fat + fat * torch.exp(1j * rng.uniform(-np.pi, np.pi) * echoes)
    return series * mixture * torch.exp(1j * (field * echoes + bipolar))


def _with_flow(rng: Generator, series: Tensor) -> Tensor:
    """Vessels whose phase and brightness pulse, or flicker at random."""
    for _ in range(rng.integers(1, 5)):
        distance = _from_a_point(rng, series).abs() / log_uniform(rng, 3, 16)
        vessel = torch.sigmoid(8 * (1 - distance))
        pulse = torch.exp(-(((_times(series) - rng.uniform()) / rng.uniform(0.08, 0.3)) ** 2))
        flicker = functional.interpolate(
            _random(rng, 1, len(series), *(2 + size // 6 for size in vessel.shape)),
            vessel.shape,
            mode="bicubic",
        )[0]
        gain = 1 + rng.uniform(-0.4, 1.5) * pulse + log_uniform(rng, 0.01, 0.2) * flicker
        turn = rng.normal(0, 1.2) * pulse * (1 - distance.clamp(max=1) ** 3)
        series = series * (1 + vessel * (gain * torch.exp(1j * turn) - 1))
    return series


def _waveform(rng: Generator, series: Tensor) -> Tensor:
    angles = 2 * np.pi * (_times(series) * log_uniform(rng, 0.4, max(1, len(series) / 4)) + rng.uniform())
    return angles.cos() + rng.uniform(0, 0.4) * (2 * angles + rng.uniform(0, 6)).cos()


def _beating(rng: Generator, series: Tensor) -> Tensor:
    """A region contracts and twists."""
    offsets = _from_a_point(rng, series)
    reach = torch.exp(-((offsets.abs() / log_uniform(rng, 12, 45)) ** 2))
    return _warped(
        series,
        offsets * reach * complex(rng.uniform(0.1, 0.45), rng.normal(0, 0.08)) * _waveform(rng, series),
    )


def _breathing(rng: Generator, series: Tensor) -> Tensor:
    """All moves, regularly, at random or in one jerk."""
    kind, shape = rng.random(), series.shape[1:]
    course = (
        _waveform(rng, series)
        if kind < 0.55
        else _random(rng, len(series), 1, 1)
        if kind < 0.85
        else 1.0 * (_times(series) > rng.uniform())
    )
    field = torch.complex(
        *(
            rng.normal() + rng.uniform(0, 1) * smooth_field(rng, shape, log_uniform(rng, 40, 160))
            for _ in range(2)
        )
    )
    if rng.random() < 0.5:  # organs slide along a wall that stays still
        field = field * torch.sigmoid(8 * smooth_field(rng, shape, 120))
    return _warped(series, log_uniform(rng, 0.15, 4) * field * course)


def _churning(rng: Generator, series: Tensor) -> Tensor:
    """A region moves and brightens at random and on a small scale, as blood and bowel do."""
    reach = torch.exp(-((_from_a_point(rng, series).abs() / log_uniform(rng, 10, 50)) ** 4))
    eddy = log_uniform(rng, 5, 20)
    coarse = _random(rng, 3, len(series), *(2 + int(size / eddy) for size in reach.shape))
    across, down, gain = reach * functional.interpolate(coarse, reach.shape, mode="bicubic")
    moved = _warped(series, log_uniform(rng, 0.1, 1.2) * torch.complex(across, down))
    return moved * torch.exp(log_uniform(rng, 0.02, 0.2) * gain)


def _with_grain(rng: Generator, series: Tensor) -> Tensor:
    """Fine detail that no other frame shares, so that the network does not explain it as aliasing."""
    grey = series.abs().mean(0)
    strength = log_uniform(rng, 0.01, 0.12) * torch.lerp(grey, grey.mean(), rng.uniform())
    return series + strength / 2**0.5 * white_noise(rng, series)


def _warped(series: Tensor, moves: Tensor) -> Tensor:
    grid = (2 * torch.view_as_real(_places(series) + moves) + 1) / torch.tensor(series.shape[:0:-1]) - 1
    parts = functional.grid_sample(
        torch.view_as_real(series).movedim(3, 1), grid, "bicubic", "reflection", False
    )
    return torch.complex(parts[:, 0], parts[:, 1])


def _with_flashes(rng: Generator, series: Tensor) -> Tensor:
    """Spots that one frame alone shows, so that the network does not learn to blur time."""
    series, peak = series.clone(), series.abs().max()
    for _ in range(rng.integers(1, 5)):
        spot = torch.exp(-((_from_a_point(rng, series).abs() / log_uniform(rng, 1.2, 5)) ** 2) / 2)
        frame = series[rng.integers(len(series))]
        phase = ((frame * spot).sum() + 1e-9).sgn()
        frame += spot * (peak * rng.uniform(0.1, 0.6) * phase if rng.random() < 0.7 else -0.8 * frame)
    return series


def _drifting(rng: Generator, series: Tensor) -> Tensor:
    """The phase wanders from frame to frame, as with a drifting field or with diffusion weighting."""
    course = _random(rng, len(series), 1, 1)
    course = course.cumsum(0) / 2 if rng.random() < 0.6 else course
    field = rng.normal() + rng.uniform() * smooth_field(rng, series.shape[1:], 120)
    return series * torch.exp(1j * log_uniform(rng, 0.02, 0.8) * course * field)
