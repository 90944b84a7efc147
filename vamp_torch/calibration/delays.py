"""Gradient delays of radial scans.

Where two spokes cross, they must have measured the same (RING, Rosenzweig et al. 2019), but for a factor:
eddy currents turn each spoke's phase, and the signal may not be steady yet. With one coil that factor would
explain everything, so there the echoes of opposed spokes decide (as in Block and Uecker 2011).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from vamp_torch.batch import energy, per_item, safe_ratio
from vamp_torch.calibration.linalg import solve_positive

_MOST_SPOKES, _GUIDING_SPOKES = 48, 16
_LEAST_COHERENCE = 0.9
_REACH, _LEAST_REACH = 16, 6  # samples on each side of the centre; a partial echo has fewer on one
_LEAST_DELAY, _LONGEST_DELAY = 0.1, 5
_LOPSIDED = 0.25  # the length of the mean of the spokes' directions
_LEAST_SINE = 0.3
_STEPS = 6
# Delays are applied only if they leave less than this share of the mismatch, with several coils or with one.
_MUST_GAIN, _MUST_GAIN_ALONE = 0.8, 0.02


class _Spokes(NamedTuple):
    """Central parts. The spoke is the second axis, or the third after the coils."""

    starts: Tensor  # the points nearest the centre
    steps: Tensor
    signals: Tensor  # the samples around those points
    usable: Tensor  # whether the shot is a spoke through the centre


def estimate_delays(kspace: Tensor, points: Tensor, measured: Tensor) -> Tensor:
    """(batch, 3): along the rows' axis, the columns' and between them, in samples.

    They are zero unless the (batch, shots, samples, 2) `points` are spokes through the centre.
    """
    if _too_small(kspace):
        return points.new_zeros(len(points), 3)
    spokes = _spokes(kspace, points, measured, _MOST_SPOKES)
    crossings, slopes, weights = _crossings(spokes, spokes)
    has_coils = kspace.shape[1] > 1

    def mismatch(delays: Tensor) -> tuple[Tensor, Tensor]:
        values, derivatives = _interpolate(spokes, crossings + (slopes * delays[:, None, None]).sum(-1))
        residual, jacobian = _mismatch(values, derivatives[..., None] * slopes[:, None], has_factor=has_coils)
        return (residual * weights[:, None]).flatten(1), (jacobian * weights[:, None, ..., None]).flatten(
            1, 3
        )

    by_echoes, is_opposed = _from_echoes(spokes)
    delays = by_echoes
    for _ in range(_STEPS):
        residual, jacobian = mismatch(delays)
        delays = delays - _least_squares(jacobian, residual).clamp(-0.5, 0.5)
    remaining = safe_ratio(energy(mismatch(delays)[0]), energy(mismatch(torch.zeros_like(delays))[0]))
    fits = (remaining > 0) & (remaining < (_MUST_GAIN if has_coils else _MUST_GAIN_ALONE))
    delays = torch.where(fits[:, None], delays, by_echoes * (is_opposed & (not has_coils))[:, None])
    return torch.where(delays.abs().amax(1, keepdim=True) <= _LONGEST_DELAY, delays, 0)


def _mismatch(values: Tensor, changes: Tensor, *, has_factor: bool) -> tuple[Tensor, Tensor]:
    """Between the two spokes of each pair, and its derivatives by the delays."""
    others, their_changes = values.mT, changes.transpose(2, 3)
    if not has_factor:
        return values - others, changes - their_changes
    power = others.abs().square().sum(1, keepdim=True) + 1e-30
    factors, norms = (others.conj() * values).sum(1, keepdim=True) / power, power.mT.sqrt()
    jacobian = changes - factors[..., None] * their_changes
    along = (others.conj()[..., None] * jacobian).sum(1, keepdim=True) / power[..., None]
    return (values - factors * others) / norms, (jacobian - others[..., None] * along) / norms[..., None]


def _from_echoes(spokes: _Spokes) -> tuple[Tensor, Tensor]:
    """The delays that the echoes' places show, and whether the spokes point every way and agree on them."""
    starts, steps, signals, usable = spokes
    power = signals.abs().square().sum(1).square()
    echoes = safe_ratio((power * torch.arange(-_REACH, _REACH + 1, device=power.device)).sum(2), power.sum(2))
    echoes = echoes + safe_ratio((starts * steps).sum(-1), steps.square().sum(-1))
    directions = steps * (safe_ratio(usable.to(steps), steps.norm(dim=-1)))[..., None]
    is_opposed = directions.sum(1).norm(dim=1) < _LOPSIDED * usable.sum(1)
    # The object's own phase moves the echoes of opposed spokes in opposite ways.
    design = torch.cat(
        [-(directions[..., None] * _shifts(directions)).sum(2), directions * is_opposed[:, None, None]], 2
    )
    fitted = _least_squares(design, echoes * usable)
    scatter = energy((design @ fitted[..., None])[..., 0] - echoes * usable) / usable.sum(1).clamp(min=1)
    return fitted[:, :3], is_opposed & (fitted[:, :3].abs().amax(1) > _LEAST_DELAY + scatter.sqrt())


def _least_squares(design: Tensor, targets: Tensor) -> Tensor:
    """Real unknowns."""
    normal, identity = (
        (design.mH @ design).real,
        torch.eye(design.shape[2], dtype=torch.float32, device=design.device),
    )
    normal = normal + per_item(1e-6 * normal.abs().amax((1, 2)) + 1e-30, normal) * identity
    return solve_positive(normal, (design.mH @ targets[..., None]).real)[..., 0]


def with_even_phase(kspace: Tensor, points: Tensor, measured: Tensor) -> Tensor:
    """Each spoke turned to agree with those that it crosses at its true `points`. Their mean phase stays."""
    if _too_small(kspace) or kspace.shape[1] == 1:
        return kspace
    every, guides = (_spokes(kspace, points, measured, count) for count in (kspace.shape[2], _GUIDING_SPOKES))
    places, _, pairs = _crossings(every, guides)
    own, theirs = _interpolate(every, places)[0], _interpolate(guides, _crossings(guides, every)[0])[0].mT
    products = (own * theirs.conj()).sum(1) * pairs
    turns = torch.ones_like(products[..., :1])
    for _ in range(_STEPS):
        turns = (agreement := products @ (products.mH @ turns).sgn()).sgn()
    coherent = agreement.abs() > _LEAST_COHERENCE * (own.norm(dim=1) * theirs.norm(dim=1) * pairs).sum(
        2, keepdim=True
    )
    turns = turns.conj() * (turns * coherent).sum(1, keepdim=True).sgn()
    return kspace * torch.where(coherent, turns, 1)[:, None]


def _too_small(kspace: Tensor) -> bool:
    return kspace.shape[2] < 3 or kspace.shape[3] <= 2 * _REACH


def delayed(points: Tensor, delays: Tensor) -> Tensor:
    """The points that were really measured."""
    middle = points.shape[2] // 2
    steps = points[:, :, middle] - points[:, :, middle - 1]
    return points + (_shifts(steps) * delays[:, None, None]).sum(-1)[:, :, None]


def _shifts(steps: Tensor) -> Tensor:
    """(..., 2, 3): how each delay moves a spoke whose samples lie `steps` apart."""
    down, across = steps.unbind(-1)
    zero = torch.zeros_like(down)
    return torch.stack([torch.stack([down, zero, across], -1), torch.stack([zero, across, down], -1)], -2)


def _spokes(kspace: Tensor, points: Tensor, measured: Tensor, most: int) -> _Spokes:
    """Up to `most` of them, from all over the scan."""
    count = kspace.shape[2]
    chosen = torch.arange(count, device=kspace.device)
    if count > most:  # an even stride could pick spokes of one angle
        chosen = ((chosen[:most].float() * 2**0.5).frac() * count).long()
    kspace, points, measured = kspace[:, :, chosen], points[:, chosen], measured[:, chosen]
    nearest = torch.where(measured, points.norm(dim=-1), torch.inf).argmin(2)
    places = nearest[..., None] + torch.arange(-_REACH, _REACH + 1, device=points.device)
    present = (places >= 0) & (places < points.shape[2])
    places = places.clamp(0, points.shape[2] - 1)
    present &= measured.take_along_dim(places, 2)
    lines = points.take_along_dim(places[..., None], 2)
    steps = (lines[:, :, _REACH + _LEAST_REACH] - lines[:, :, _REACH - _LEAST_REACH]) / (2 * _LEAST_REACH)
    bends = (lines.diff(dim=2) - steps[:, :, None]).norm(dim=-1) * (present[..., 1:] & present[..., :-1])
    straight = bends.amax(2) < 0.05 * steps.norm(dim=-1)
    central = lines[:, :, _REACH].norm(dim=-1) < _LONGEST_DELAY * steps.norm(dim=-1)
    usable = straight & central & present[..., _REACH - _LEAST_REACH : _REACH + _LEAST_REACH + 1].all(2)
    signals = kspace.take_along_dim(places[:, None], 3) * present[:, None]
    return _Spokes(lines[:, :, _REACH], steps, signals, usable)


def _crossings(own: _Spokes, others: _Spokes) -> tuple[Tensor, Tensor, Tensor]:
    """Where along spoke i it meets the other spoke j, how each delay moves that, and which pairs count."""
    normals = torch.stack([others.steps[..., 1], -others.steps[..., 0]], -1)
    sines = own.steps @ normals.mT
    lengths = own.steps.norm(dim=-1)[:, :, None] * others.steps.norm(dim=-1)[:, None]
    pairs = own.usable[:, :, None] & others.usable[:, None] & (sines.abs() > _LEAST_SINE * lengths)
    normals = normals[:, None] * torch.where(pairs, 1 / sines, 0)[..., None]
    crossings = ((others.starts[:, None] - own.starts[:, :, None]) * normals).sum(-1)
    slopes = ((_shifts(others.steps)[:, None] - _shifts(own.steps)[:, :, None]) * normals[..., None]).sum(-2)
    return crossings, slopes, pairs


def _interpolate(spokes: _Spokes, places: Tensor) -> tuple[Tensor, Tensor]:
    """Each spoke's signal and its slope, as (batch, coils, spokes, n), at (batch, spokes, n) places."""
    size = 2 * _REACH + 1
    spectra = torch.fft.fft(
        spokes.signals * torch.hann_window(size, False, dtype=torch.float32, device=places.device).sqrt()
    )
    frequencies = 2j * torch.pi * torch.fft.fftfreq(size, dtype=torch.float32, device=places.device)
    waves = torch.exp(frequencies * (places[..., None] + _REACH)) / size
    values, slopes = (
        torch.einsum("bcsf,bsnf->bcsn", each, waves) for each in (spectra, spectra * frequencies)
    )
    return values, slopes
