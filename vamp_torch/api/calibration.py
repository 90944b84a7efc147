"""`calibrate`, and the `Calibration` that it returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from vamp_torch.devices import choose_device, without_autocast
from vamp_torch.errors import InputError, naming_keywords, require
from vamp_torch.operators.fft import crop_image
from vamp_torch.sampling import steps
from vamp_torch.sampling.block import SliceCalibration, join
from vamp_torch.sampling.coils import padded_stack
from vamp_torch.sampling.encoding import Encoding
from vamp_torch.sampling.reading import Maps, read_blocks, window_length
from vamp_torch.sampling.volumes import with_noise_levels
from vamp_torch.scan import Scan
from vamp_torch.scan.arrays import maps_for
from vamp_torch.scan.tensors import AnyArray
from vamp_torch.settings import Settings
from vamp_torch.settings.presets import PRESETS


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` has estimated of a scan: all that its frames, and other scans of its slices, share.

    It holds no samples. Its arrays are of the scan's kind and on its device, and have a first axis of slices
    if the scan's images have one. `whitening`, `compression` and `maps` are None for one coil.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import MultiCoil, line_mask
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 7:24, 6:20] = 1
        >>> slope = torch.linspace(0.2, 1, 32).expand(32, 32) + 0j
        >>> mask = line_mask(32, 2, pattern="lattice")
        >>> scan = vamp_torch.Scan(MultiCoil(mask, torch.stack([slope, slope.flip(1)]))(truth), mask)
        >>> calibration = vamp_torch.calibrate(scan)
        >>> calibration.maps.shape
        torch.Size([1, 2, 32, 32])
        >>> no_centre = scan.undersample(torch.arange(32) % 2 == 0)
        >>> vamp_torch.reconstruct(no_centre, calibration=calibration, preset="fast").image.shape
        torch.Size([1, 32, 32])
    """

    _slices: tuple[SliceCalibration, ...] = field(repr=False)
    _given_maps: Maps = field(repr=False)
    _sizes: dict[str, Any]  # that another scan must share
    _is_real: bool
    _slice_axis: tuple[int, ...] = field(repr=False)
    _device: torch.device | None = field(repr=False)

    @classmethod
    def _of(cls, scan: Scan, slices: Sequence[SliceCalibration], maps: Maps, *, real: bool) -> Self:
        has_axis = len(slices) > 1 or len(scan.image_stack) == len(scan.stack)
        moved = tuple(each.to(scan.device or torch.device("cpu")) for each in slices)
        return cls(moved, maps, _sizes_of(scan), real, (len(slices),) * has_axis, scan.device)

    @property
    def whitening(self) -> Any:
        """(slices, coils, coils): the matrix that makes the coils' noise independent and equally strong."""
        return self._like_scan([model.whitening for model, _ in self._slices if model])

    @property
    def compression(self) -> Any:
        """(slices, virtual coils, coils), for whitened coils. A slice that needs fewer has rows of zeros."""
        return self._like_scan([model.compression for model, _ in self._slices if model])

    @property
    def delays(self) -> Any:
        """(slices, 3): a non-Cartesian scan's gradient delays along H, W and between them, in samples."""
        return self._like_scan([delays for _, delays in self._slices if delays is not None])

    @cached_property
    def maps(self) -> Any:
        """The estimated sensitivity maps of the scan's own coils, or None if none were estimated.

        They are complex and uncropped, (slices, coils, H, W). Where anatomy wraps around there are two sets,
        (slices, 2, coils, H, W). They are zero in the oversampled margins of a fully sampled readout.
        """
        found = [model.scanners_maps() if model else None for model, _ in self._slices]
        if not (known := [maps for maps in found if maps is not None]):
            return None
        grid = self._sizes["image grid"]
        stacked = known[0].new_zeros(len(found), max(map(len, known)), self._sizes["coils"], *grid)
        for place, maps in zip(stacked, found, strict=True):
            if maps is not None:
                crop_image(place[: len(maps)], (maps.shape[-2], maps.shape[-1])).copy_(maps)
        return like_scan(stacked.squeeze(1), self._slice_axis, self._device)

    @naming_keywords()
    def encode(self, scan: Scan, *, preset: str = "quality", slices: Sequence[int] | None = None) -> Encoding:
        """The scan as a solver takes it, and as `reconstruct` solves it.

        Slices are one batch, so those with fewer virtual coils or sets of maps than others are padded with
        zeros. The frames of a slice are always one series, however many they are.

        Args:
            scan: The scan that was calibrated, or another with the same coils, slices and matrix.
            preset: It sets the effort of the operator's linear stage.
            slices: The numbers of the slices to encode, if not all.

        Returns:
            A module on the scan's device, with `samples`, `operator` and `to_image`.

        Raises:
            InputError: If the scan does not fit the calibration, or there are no maps for its coils.
        """
        self._check(scan)
        options, reader = Settings(preset=preset, real=self._is_real).operator_options, scan.reader()
        count, frames = reader.layout.series().shape
        numbers = np.ravel(range(count) if slices is None else slices)
        are_valid = numbers.size and numbers.dtype.kind in "iu" and np.isin(numbers, range(count)).all()
        require(bool(are_valid), "`slices`", slices, f"numbers from 0 to {count - 1}")
        device, chosen = scan.device or torch.device("cpu"), numbers.tolist()
        blocks = read_blocks(reader, self._given_maps, frames=frames, slices=chosen, to_calibrate=False)
        with without_autocast(device):
            block = join(list(with_noise_levels(blocks, reader)))
            block = block.with_calibrations([self._slices[each] for each in chosen]).to(device)
            prepared = steps.calibrated(steps.prepare(block), block.calibrations)
            encoding = steps.encode(prepared, options)
            if frames > 1:
                with torch.no_grad():
                    encoding.frames_help = bool(steps.sampling_of(prepared).suits_joint_solve(prepared).any())
        encoding.stack = scan.image_stack if slices is None else None
        return encoding

    def _check(self, scan: Scan) -> None:
        _require_scan(scan)
        sizes = _sizes_of(scan)
        for name, size in self._sizes.items():
            if sizes[name] != size:
                raise InputError(
                    f"The scan does not fit the calibration in its {name}: it has {sizes[name]}, and the "
                    f"calibration is for {size}. Calibrate this scan, and give it any calibration scan "
                    "as `reference`."
                )
        maps, layout = self._given_maps, scan.reader().layout
        if maps is not None and len(maps) not in (1, layout.stack[-1], layout.count):
            raise InputError(
                f"The calibration has maps for each of {len(maps)} planes, but the scan has {layout.count}. "
                "Calibrate this scan."
            )

    def _like_scan(self, of_slices: Sequence[Tensor]) -> Any:
        return like_scan(padded_stack(of_slices), self._slice_axis, self._device) if of_slices else None

    def _maps_of_planes(self, slice_of_plane: np.ndarray, stack: tuple[int, ...]) -> Any:
        if self.maps is None:
            return None
        maps = self.maps if self._slice_axis else self.maps[None]
        return maps[slice_of_plane.tolist()].reshape(*stack, *maps.shape[1:])


@naming_keywords()
def calibrate(
    scan: Scan,
    *,
    maps: AnyArray | None = None,
    lost_signal: float = PRESETS["quality"].lost_signal,
    real: bool = False,
    device: str | torch.device = "auto",
) -> Calibration:
    """Estimate the whitening, the coil compression, the sensitivity maps and any gradient delays of a scan.

    It changes nothing, and has no gradients.

    Args:
        scan: What `read` returned, or a `Scan` that you have built.
        maps: Sensitivity maps to use in place of estimated ones, in the shapes that `reconstruct` takes.
        lost_signal: How much signal the compression may drop, in units of one coil's noise. The preset "fast"
            allows 1.
        real: The image will be constrained to be real.
        device: Where to compute. "auto" takes the GPU that the scan is on, or else any GPU, or else the CPU.

    Returns:
        A value to give to `reconstruct`, or whose `encode` gives what a solver takes.

    Raises:
        InputError: If an argument is invalid, or the maps do not fit the scan.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import MultiCoil, line_mask
        >>> image, slope = torch.zeros(1, 48, 48) + 0j, torch.linspace(0.2, 1, 48).expand(48, 48)
        >>> image[:, 10:40, 8:30] = 1
        >>> mask = line_mask(48, 2, pattern="lattice")
        >>> scan = vamp_torch.Scan(MultiCoil(mask, torch.stack([slope, slope.flip(1)]) + 0j)(image), mask)
        >>> encoding = vamp_torch.calibrate(scan).encode(scan)
        >>> solver = vamp_torch.load_solver("fast", encoding=encoding)
        >>> encoding.to_image(solver(encoding.samples, encoding.operator)).shape
        torch.Size([1, 48, 48])
    """
    _require_scan(scan)
    is_amount = isinstance(lost_signal, Real) and 0 <= lost_signal < math.inf
    require(is_amount, "`lost_signal`", lost_signal, "a number of 0 or more")
    reader, device = scan.reader(), choose_device(device_for(scan, device))
    given = None if maps is None else maps_for(reader, maps)
    found: list[SliceCalibration] = []
    blocks = read_blocks(reader, given, frames=window_length(reader))
    with torch.no_grad(), without_autocast(device):
        for _, block in zip(reader.layout.series(), blocks, strict=False):  # each slice's first window
            prepared = steps.prepare(block.to(device))
            found += steps.calibrate(prepared, with_maps=True, lost_signal=lost_signal, real=real)
    return Calibration._of(scan, found, given, real=real)


def device_for(scan: Scan, device: str | torch.device) -> str | torch.device:
    return scan.device if device == "auto" and scan.device and scan.device.type == "cuda" else device


def like_scan(planes: Tensor, stack: tuple[int, ...], device: torch.device | None) -> Any:
    """With the axes `stack` in place of the first, as a tensor on a scan's device or else as an array."""
    shaped = planes.reshape((*stack, *planes.shape[1:]))
    return shaped.numpy(force=True) if device is None else shaped.to(device)


def _sizes_of(scan: Scan) -> dict[str, Any]:
    reader = scan.reader()
    return {
        "sampling": "a trajectory" if reader.matrix else "a Cartesian grid",
        "coils": reader.coils,
        "slices": len(reader.layout.series()),
        "image grid": reader.matrix or reader.grid,
        "cropped image": reader.layout.image_shape,
    }


def _require_scan(scan: object) -> None:
    if not isinstance(scan, Scan):
        raise InputError(
            f"This takes a `Scan`, not {type(scan).__name__}. Read k-space with `vamp_torch.read`, or give "
            "arrays to `vamp_torch.Scan`."
        )
