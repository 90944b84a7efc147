"""Spikes: single samples that a spark has raised far above everything near them."""

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.batch import energy, times
from vamp_torch.calibration.alignment import find_peak
from vamp_torch.calibration.coils import coil_power

_REACH, _GAP = 8, 1  # a sample is compared with those between these distances
_ABOVE_NEIGHBOURS = 30
_SKIRT = 4  # samples beside a spike go with it if they are this far above its neighbours
_LEAST_SHARE = 5e-3  # of the echo's power; a weaker spike does little harm
_ECHO_REACH = 3


def find_spikes(kspace: Tensor, measured: Tensor) -> Tensor:
    """(batch, H, W), for (batch, coils, H, W) samples of lines or shots that are zero where not measured."""
    power = coil_power(kspace)
    around, echo = _strongest_neighbour(power), find_peak(power, measured)
    rows, columns = (
        torch.arange(size, device=power.device) - size // 2 - echo[:, axis, None]
        for axis, size in enumerate(power.shape[1:])
    )
    at_echo = (rows.abs() <= _ECHO_REACH)[:, :, None] & (columns.abs() <= _ECHO_REACH)[:, None]
    height = (power * at_echo).amax((1, 2), keepdim=True)
    spikes = (power > _ABOVE_NEIGHBOURS * around) & (power > _LEAST_SHARE * height) & (around > 0) & ~at_echo
    # A pattern that fills the image, such as tagging, has peaks too, but in pairs about the echo.
    opposite = _mirrored(_window_max(power, 3, 3), rows, columns)
    spikes &= opposite < 0.1 * power
    unpaired = spikes & ~_mirrored(measured, rows, columns)  # the mask may have skipped the other
    if unpaired.any():
        places = unpaired.nonzero()
        spikes[tuple(places.T)] = ~_are_echoes(kspace, measured, places, echo)
    floor = _window_max(torch.where(spikes, _SKIRT * around, 0), 3, 3)
    return (floor > 0) & (power > floor)


def _are_echoes(kspace: Tensor, measured: Tensor, places: Tensor, echo: Tensor) -> Tensor:
    """Whether the samples around each (item, row, column) repeat those around the echo, as a pattern's do."""
    items, sizes = places[:, :1], places.new_tensor(measured.shape[1:])
    steps = torch.cartesian_prod(*2 * [places.new_tensor([0, -1, 1])])
    own, echos = (
        ((at[:, None] + steps) % sizes).unbind(2) for at in (places[:, 1:], echo[items[:, 0]] + sizes // 2)
    )
    both = measured[items, *own] & measured[items, *echos]
    peaks, model = (kspace.movedim(1, 3)[items, *at] * both[..., None] for at in (own, echos))
    gains = (model[:, 0].conj() * peaks[:, 0]).sum(1) / energy(model[:, 0])
    return energy(peaks - times(gains, model)) < 0.5 * energy(peaks[:, 1:])


def _strongest_neighbour(power: Tensor) -> Tensor:
    span, band = 2 * _REACH + 1, _REACH - _GAP
    step = _GAP + 1 + band // 2
    across, down = _window_max(power, band, span), _window_max(power, span, band)
    return torch.stack(
        [across.roll(step, 1), across.roll(-step, 1), down.roll(step, 2), down.roll(-step, 2)]
    ).amax(0)


def _window_max(power: Tensor, rows: int, columns: int) -> Tensor:
    for axis, size in ((1, rows), (2, columns)):
        padding = (0, 0, size // 2, size // 2)[2 * (axis - 1) :]
        power, covered = functional.pad(power, padding), 1
        while covered < size:  # windows double, which is much quicker than pooling
            step = min(covered, size - covered)
            length = power.shape[axis] - step
            power, covered = (
                power.narrow(axis, 0, length).maximum(power.narrow(axis, step, length)),
                covered + step,
            )
    return power


def _mirrored(values: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    height, width = values.shape[1:]
    down = (torch.arange(height, device=values.device) - 2 * rows) % height
    across = (torch.arange(width, device=values.device) - 2 * columns) % width
    return values.take_along_dim(down[:, :, None], 1).take_along_dim(across[:, None], 2)
