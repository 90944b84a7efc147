"""What a slice's echoes and frames share about their coils, estimated for a batch of slices at once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vamp_torch.batch import chosen_items, power_of_two, times
from vamp_torch.calibration.alignment import Alignment, find_offsets, find_peak, ramp, roll
from vamp_torch.calibration.centre import calibration_shape, in_full_blocks
from vamp_torch.calibration.coarse import small_grid, unpack_maps, with_coils
from vamp_torch.calibration.coils import (
    coil_power,
    leading_coils,
    mix_coils,
    principal_coils,
    unit_maps,
    whitening_matrix,
)
from vamp_torch.calibration.completion import with_gaps_closed
from vamp_torch.calibration.espirit import kernel_for
from vamp_torch.calibration.frames import (
    calibrating_mask,
    condensed,
    mean_frame,
    mean_power,
    turns_too_fast,
)
from vamp_torch.calibration.levels import OuterSamples
from vamp_torch.calibration.linalg import invert_positive
from vamp_torch.calibration.maps import SIDE_NEEDED, Kernels, estimate_maps
from vamp_torch.operators.fft import centre_crop, radius

_COMPRESSION_GRID = 64
_COIL_STEP, _MOST_COILS = 4, 32  # few different counts leave little to pad
# Whatever the noise, compression loses between these shares of the signal.
_LEAST_LOSS, _MOST_LOSS = 1e-5, 1e-3
# A full block whose peak has less than this share of the echo's power is not the centre.
_NEAR_ECHO = 1e-2
_DEAD = 1e-7  # of the strongest virtual coil's energy
# With fewer central lines, smooth aliases can pass for a part of the maps. Maps count as confirmed if the
# centre was completed, and ESPIRiT's maps from it do not dispute them.
_FEWEST_LINES, _FEWEST_UNCONFIRMED = 6, 10
_MOST_MISFIT = 5e-3  # of interleaved frames, in which a fold and a ghost look alike


@dataclass(frozen=True)
class CoilModel:
    whitening: Tensor  # (coils, coils)
    compression: Tensor  # (virtual coils, coils), of the whitened coils
    mixing: Tensor  # both in one
    restoring: Tensor  # (coils, virtual coils)
    shape: tuple[int, int]  # of the images
    alignment: Alignment  # of the samples that it comes from, with parts of (2,)
    maps: Tensor | None = None  # (sets, planes, h, w), packed, in virtual coils and after the alignment
    centre: tuple[int, int] = (0, 0)  # the full block that the maps come from
    is_unreliable: bool = False  # the central lines do not determine the maps

    def to(self, device: torch.device) -> "CoilModel":
        moved = {name: each.to(device) for name, each in vars(self).items() if isinstance(each, Tensor)}
        return replace(self, alignment=Alignment(*(each.to(device) for each in self.alignment)), **moved)  # type: ignore[arg-type]

    def scanners_maps(self) -> Tensor | None:
        """(sets, coils, H, W), for the scanner's own coils and frame, with the echo's phase ramp."""
        if self.maps is None:
            return None
        virtual = roll(unpack_maps(self.maps[None], self.shape), self.alignment.offset[None])[0]
        virtual = virtual * ramp(self.alignment.echo[None], virtual)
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
    """A model for each item of (batch, frames, coils, H, W) k-space that peaks near one.

    It has maps if they are wanted and the frames have a centre, alone or together. The noise comes from
    `kspace` unless its covariance is given, and the rest from `reference`, which is zero where not measured,
    or else from `kspace` too. Compression drops as much signal as `lost_signal` times one coil's noise. The
    host is asked a fixed few times, whatever the batch.
    """
    power = mean_power(kspace, measured)
    outer = _outer_samples(kspace, measured, find_peak(power, measured.any(1)))
    (whitening, noise), samples = whitening_and_noise(outer, noise_covariance), measured.sum((1, 2, 3))
    if reference is not None:
        samples = samples.float() / kspace.shape[1] * reference.shape[1]
        measured, unit = reference.ne(0).any(2), power_of_two(reference)
        reference, noise = times(1 / unit, reference), noise / unit.square()
        power = mean_power(reference, measured)
    source, blocks = kspace if reference is None else reference, in_full_blocks(measured.any(1))
    has_centre = (power * blocks).amax((1, 2)) > _NEAR_ECHO * _third_largest(power)
    echo = find_peak(power, blocks & centre_echo)
    if reference is not None:
        # Both are upper bounds. A reference may have less noise than the scan, or no samples that show it.
        own = _outer_samples(reference, measured, echo).mixed(whitening).variance()
        noise = own.fmin(torch.where(noise > 0, noise, torch.nan))
    offsets = find_offsets(mean_frame(source, measured), echo)

    white, measured = mix_coils(whitening, roll(source, -echo, SIDE_NEEDED)), roll(measured, -echo)
    central, inside = small_grid(white, torch.ones_like(measured[:, 0]), _COMPRESSION_GRID)
    seen = (centre_crop(measured, (inside.shape[1], inside.shape[2])) & inside[:, None]).sum((1, 2, 3))
    compression, counts = compress(central.transpose(1, 2), seen, noise, lost_signal * noise * samples)
    calibrating = centre_crop(calibrating_mask(measured), (white.shape[-2], white.shape[-1]))
    centres, completed = calibration_shape(torch.cat([calibrating, with_gaps_closed(calibrating)])).chunk(2)
    sizes = torch.cat([counts[:, None], centres * has_centre[:, None], completed], 1).tolist()

    groups = defaultdict(list)
    for item, (_, *sides) in enumerate(sizes):
        if with_maps[item] and min(sides):
            groups[Kernels(kernel_for(sides[:2]), kernel_for(sides[2:]))].append(item)
    maps: dict[int, Tensor] = {}
    unreliable: list[int] = []
    for kernels, items in groups.items():
        most = max(sizes[item][0] for item in items)
        virtual = mix_coils(leading_coils(compression, counts, most)[items], white[items])
        views = condensed(virtual, measured[items])
        found, are_disputed = estimate_maps(views, offsets[items], noise[items], kernels)
        for item, is_disputed in zip(items, are_disputed.tolist(), strict=True):
            is_confirmed = kernels.completed != kernels.measured and not is_disputed
            if min(sizes[item][1:3]) < (_FEWEST_LINES if is_confirmed else _FEWEST_UNCONFIRMED):
                unreliable.append(item)
        packed, offsets[items], misfit, _ = found
        if views.kspace.shape[1] > 1 and views.is_interleaved.any():
            turns = turns_too_fast(
                virtual, centre_crop(measured[items], (virtual.shape[-2], virtual.shape[-1]))
            )
            differ_too_much = views.is_interleaved & (turns | (misfit > _MOST_MISFIT))
            unreliable += [items[index] for index in chosen_items(differ_too_much)]
        sets = packed[:, :, -1].flatten(2).any(2).sum(1).tolist()
        maps |= {item: with_coils(packed[at, : sets[at]], sizes[item][0]) for at, item in enumerate(items)}
    return [
        replace(
            model,
            alignment=Alignment(echo[item], offsets[item]),
            maps=maps.get(item),
            centre=(sizes[item][1], sizes[item][2]),
            is_unreliable=item in unreliable,
        )
        for item, model in enumerate(
            plain_models(
                whitening, compression, [count for count, *_ in sizes], (kspace.shape[-2], kspace.shape[-1])
            )
        )
    ]


def whitening_and_noise(outer: OuterSamples, covariance: Tensor | None) -> tuple[Tensor, Tensor]:
    """From the outer samples, unless the covariance is given. The noise variance is that after whitening."""
    whitening = whitening_matrix(outer.covariance() if covariance is None else covariance.to(outer.values))
    return whitening, outer.mixed(whitening).variance()


def compress(white: Tensor, count: Tensor, noise: Tensor, tolerated: Tensor) -> tuple[Tensor, Tensor]:
    """The principal coils of `count` central samples, and how few of them lose no more than is tolerated."""
    compression, energies = principal_coils(white)
    # Noise alone gives eigenvalues up to the edge of the Marchenko-Pastur law.
    noise_edge = noise * (count.float().sqrt() + white.shape[1] ** 0.5).square()
    from_here_on = (energies - noise_edge[:, None]).clamp(min=0).flip(1).cumsum(1).flip(1)
    total = from_here_on[:, 0]
    needed = (from_here_on > tolerated.clamp(_LEAST_LOSS * total, _MOST_LOSS * total)[:, None]).sum(1)
    rounded = ((needed + _COIL_STEP - 1) // _COIL_STEP * _COIL_STEP).clamp(_COIL_STEP, _MOST_COILS)
    # A dead or repeated coil leaves a virtual one with no noise, which would make the scan seem noiseless.
    return compression, rounded.minimum((energies >= _DEAD * energies[:, :1]).sum(1).clamp(min=1))


def plain_models(
    whitening: Tensor, compression: Tensor, counts: list[int], shape: tuple[int, int]
) -> list[CoilModel]:
    """With no maps and no shifts."""
    # The pseudo-inverse of the mixing would not restore the coils: its range is not where the signal lies.
    mixing, restoring = compression @ whitening, invert_positive(whitening) @ compression.mH
    unmoved = Alignment(*torch.zeros(2, 2, dtype=torch.long, device=whitening.device))
    return [
        CoilModel(
            whitening[item],
            compression[item, :count],
            mixing[item, :count],
            restoring[item, :, :count],
            shape,
            unmoved,
        )
        for item, count in enumerate(counts)
    ]


def _outer_samples(kspace: Tensor, measured: Tensor, echo: Tensor) -> OuterSamples:
    """Of each item's fullest frame."""
    fullest = torch.arange(len(kspace), device=kspace.device), measured.sum((2, 3)).argmax(1)
    kspace, measured = (each[:, 0] if each.shape[1] == 1 else each[fullest] for each in (kspace, measured))
    distances = radius((kspace.shape[2], kspace.shape[3]), kspace.device).expand(measured.shape)
    return OuterSamples.of(kspace, measured[:, None], roll(distances, echo)[:, None], echo)


def _third_largest(power: Tensor) -> Tensor:
    """The echo's height, whatever a spike or two say."""
    return power.flatten(1).topk(min(3, power[0].numel())).values[:, -1]
