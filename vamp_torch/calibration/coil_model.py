"""What a slice's echoes and frames share about their coils, estimated for a batch of slices at once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from vamp_torch.batch import power_of_two, times
from vamp_torch.calibration.alignment import find_alignment, find_peak, roll
from vamp_torch.calibration.centre import calibration_shape, in_full_blocks
from vamp_torch.calibration.coarse import small_grid, unpack_maps
from vamp_torch.calibration.coils import coil_power, mix_coils, principal_coils, unit_maps, whitening_matrix
from vamp_torch.calibration.levels import OuterSamples
from vamp_torch.calibration.linalg import invert_positive
from vamp_torch.calibration.maps import SIDE_NEEDED, estimate_maps
from vamp_torch.calibration.subspace import kernel_side
from vamp_torch.operators.fft import radius

_COMPRESSION_GRID = 64
_COIL_STEP, _MOST_COILS = 4, 32  # few different counts keep batches whole
# Whatever the noise, compression loses between these shares of the signal.
_LEAST_LOSS, _MOST_LOSS = 1e-5, 1e-3
# A full block whose peak has less than this share of the echo's power is not the centre.
_NEAR_ECHO = 1e-2


@dataclass(frozen=True)
class CoilModel:
    mixing: Tensor  # (virtual coils, coils): whitening, then compression
    restoring: Tensor  # (coils, virtual coils)
    offset: Tensor  # (2,): of the object from the middle of the frame
    maps: Tensor | None  # (sets, planes, h, w), packed, in virtual coils and with the object in the middle
    centre: tuple[int, int]  # the full block that the maps come from
    shape: tuple[int, int]  # of the images

    def scanners_maps(self) -> Tensor | None:
        """(sets, coils, H, W), for the scanner's own coils and frame."""
        if self.maps is None:
            return None
        virtual = roll(unpack_maps(self.maps[None], self.shape), self.offset[None])[0]
        return unit_maps(mix_coils(self.restoring, virtual)) * coil_power(virtual).sqrt()[:, None]


@torch.no_grad()
def fit_coil_models(
    kspace: Tensor,
    measured: Tensor,
    reference: Tensor | None,
    noise_covariance: Tensor | None,
    *,
    with_maps: Sequence[bool],
    lost_signal: float,
    centre_echo: bool = True,
) -> list[CoilModel]:
    """A model for each item of k-space that peaks near one, with maps if wanted and if there is a centre.

    The noise comes from `kspace` unless its covariance is given, and the rest from `reference`, which is zero
    where not measured, or else from `kspace` too. Compression drops as much signal as `lost_signal` times
    one coil's noise. The host is asked a fixed few times, whatever the batch.
    """
    power = coil_power(kspace)
    outer = _outer_samples(kspace, measured, find_peak(power, measured))
    whitening = whitening_matrix(
        outer.covariance() if noise_covariance is None else noise_covariance.to(kspace)
    )
    noise, samples = outer.mixed(whitening).variance(), measured.sum((1, 2))
    if reference is not None:
        measured, unit = reference.ne(0).any(1), power_of_two(reference)
        reference, noise = times(1 / unit, reference), noise / unit.square()
        power = coil_power(reference)
    source, blocks = kspace if reference is None else reference, in_full_blocks(measured)
    has_centre = (power * blocks).amax((1, 2)) > _NEAR_ECHO * _third_largest(power)
    alignment = find_alignment(source, find_peak(power, blocks & centre_echo))
    if reference is not None:
        # Both are upper bounds. A reference may have less noise than the scan, or no samples that show it.
        own = _outer_samples(reference, measured, alignment.echo).mixed(whitening).variance()
        noise = own.fmin(torch.where(noise > 0, noise, torch.nan))

    white, measured = (
        mix_coils(whitening, alignment.of_kspace(source, SIDE_NEEDED)),
        alignment.of_mask(measured),
    )
    central, central_mask = small_grid(white, measured, _COMPRESSION_GRID)
    compression, energies = principal_coils(central)
    # Noise alone gives eigenvalues up to the edge of the Marchenko-Pastur law.
    noise_edge = noise * (central_mask.sum((1, 2)).sqrt() + kspace.shape[1] ** 0.5).square()
    counts = coils_to_keep(energies - noise_edge[:, None], lost_signal * noise * samples)
    sizes = torch.cat([counts[:, None], calibration_shape(measured) * has_centre[:, None]], 1).tolist()

    groups = defaultdict(list)
    for item, (count, *centre) in enumerate(sizes):
        if with_maps[item] and min(centre):
            groups[count, kernel_side(centre[0]), kernel_side(centre[1])].append(item)
    maps: dict[int, Tensor] = {}
    for (count, *kernel), items in groups.items():
        virtual = mix_coils(compression[items, :count], white[items])
        packed = estimate_maps(virtual, measured[items], noise[items], (kernel[0], kernel[1]))
        sets = packed[:, :, -1].flatten(2).any(2).sum(1).tolist()
        maps |= {item: packed[index, : sets[index]] for index, item in enumerate(items)}
    # The pseudo-inverse of the mixing would not restore the coils: its range is not where the signal lies.
    mixing, restoring = compression @ whitening, invert_positive(whitening) @ compression.mH
    return [
        CoilModel(
            mixing[item, :count],
            restoring[item, :, :count],
            alignment.offset[item],
            maps.get(item),
            (rows, columns),
            (kspace.shape[2], kspace.shape[3]),
        )
        for item, (count, rows, columns) in enumerate(sizes)
    ]


def _outer_samples(kspace: Tensor, measured: Tensor, echo: Tensor) -> OuterSamples:
    distances = radius((kspace.shape[2], kspace.shape[3]), kspace.device).expand(measured.shape)
    return OuterSamples.of(kspace, measured[:, None], roll(distances, echo)[:, None])


def _third_largest(power: Tensor) -> Tensor:
    """The echo's height, whatever a spike or two say."""
    return power.flatten(1).topk(min(3, power[0].numel())).values[:, -1]


def coils_to_keep(signals: Tensor, tolerated: Tensor) -> Tensor:
    """The fewest of the (batch, coils) principal coils that leave out no more signal than is tolerated."""
    from_here_on = signals.clamp(min=0).flip(1).cumsum(1).flip(1)
    total = from_here_on[:, 0]
    needed = (from_here_on > tolerated.clamp(_LEAST_LOSS * total, _MOST_LOSS * total)[:, None]).sum(1)
    rounded = (needed + _COIL_STEP - 1) // _COIL_STEP * _COIL_STEP
    return rounded.clamp(min=_COIL_STEP).clamp(max=min(signals.shape[1], _MOST_COILS))
