"""The one type for k-space, wherever it comes from."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from vamp_torch.devices import free_memory, refuse_apple_gpu, require_memory
from vamp_torch.errors import InputError, in_keywords, naming_keywords, require, warn_caller
from vamp_torch.io.arrays.scans import Conventions
from vamp_torch.io.scan import Layout, Planes, ScanReader
from vamp_torch.scan import facts
from vamp_torch.scan.arrays import array_reader, plane_masks, tensor_planes, under_mask
from vamp_torch.scan.held import HeldArrays
from vamp_torch.scan.tensors import AnyArray, on_host, stored, to_tensor


def _array(name: str) -> Any:
    """An attribute that brings the samples into memory on first use."""
    return property(
        lambda scan: getattr(scan._arrays(), name), lambda scan, value: setattr(scan._arrays(), name, value)
    )


class Scan:
    """K-space with all that is known about it. `read` makes one from a file, and this from arrays.

    It holds its own copy of the samples, as planes. A plane is one frame or echo of one slice. Its arrays are
    tensors on the device of `kspace` if that is a tensor, and otherwise NumPy arrays. You may change the
    attributes up to `warnings`, but the arrays must keep their shapes.

    Args:
        kspace: Centred k-space in any units. Its shape is (H, W), (slices, H, W) or (slices, coils, H, W),
            unless `axes` says otherwise. It is complex, or real with a last axis of 2. With a `trajectory`, H
            and W count shots and samples.
        mask: 1 where a sample was measured and 0 elsewhere, as (W,), (H, W) or (slices, H, W). By default, a
            sample that is zero in every coil counts as not measured.
        axes: One letter for each axis of `kspace`: `s` slices, `c` coils, `h` rows, `w` columns, `t` frames,
            `e` echoes, `a` averages, and `d` for the readout of a 3-D scan. A multi-coil cine is "tchw".
        reference: Central k-space of a separate calibration scan, from which the maps are estimated. It has
            the same coils, slices and field of view, and any size.
        trajectory: The sample positions of a non-Cartesian scan, as (shots, samples, 2), or with a first axis
            of slices or frames. The first coordinate goes with H.
        matrix: The image size of a non-Cartesian scan, as one number or (H, W). By default it is inferred.
        trajectory_units: "fov" for cycles per field of view, "pixel" for cycles per pixel, or "radians" for
            radians per pixel. By default they are inferred.
        corner_origin: The array's image is `ifft2(ifftshift(kspace))`, with no shift afterwards.
        partial_fourier: The array lacks the zero padding of partial Fourier, so pad it until its peak is in
            the middle.
        noise_covariance: `E[n n^H]` of the coils' noise in one sample, (coils, coils). Without it, the noise
            is whitened by the outermost samples.
        spacing: The millimetres between slices, rows and columns.
        affine: A 4 x 4 matrix from (slice, row, column, 1) to LPS patient coordinates in millimetres.
        echo_times: In milliseconds.
        inversion_times: In milliseconds.

    Attributes:
        kspace: Complex samples, (planes, coils, H, W), centred on (H // 2, W // 2), and zero where not
            measured. Samples that you set to zero count as not measured.
        mask: Booleans that mark the measured samples, (planes, H, W).
        reference: The calibration lines, shaped as `kspace` and zero where not measured, or None.
        trajectory: K-space coordinates, (planes, shots, samples, 2), in cycles per field of view, or None.
        noise_covariance: As given, or from a file's noise records, or None.
        spacing: As given, or from a file's header, or None.
        affine: Likewise.
        echo_times: Likewise, or empty.
        inversion_times: Likewise.
        warnings: The signs that the k-space is being misread, each with its remedy.

    Raises:
        InputError: If an argument is invalid or the arrays do not fit each other.

    Warns:
        ScanWarning: If the k-space seems to be misread.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import SingleCoil, line_mask
        >>> frames = 1 + torch.rand(5, 32, 32) + 0j
        >>> scan = vamp_torch.Scan(SingleCoil(torch.ones(32))(frames), axes="thw")
        >>> scan.stack
        {'time': 5, 'slice': 1}
        >>> scan.undersample(line_mask(32, 2)).mask.float().mean().item()
        0.5
    """

    kspace, mask, reference, trajectory = map(_array, ("kspace", "mask", "reference", "trajectory"))
    noise_covariance: Any
    spacing: Any
    affine: Any
    echo_times: Sequence[float]
    inversion_times: Sequence[float]
    warnings: tuple[str, ...]
    image = error = flags = None  # what `read` gives for a file of images

    @naming_keywords()
    def __init__(
        self,
        kspace: AnyArray,
        mask: AnyArray | None = None,
        *,
        axes: str | None = None,
        reference: AnyArray | None = None,
        trajectory: AnyArray | None = None,
        matrix: int | Sequence[int] | None = None,
        trajectory_units: str | None = None,
        corner_origin: bool = False,
        partial_fourier: bool = False,
        noise_covariance: AnyArray | None = None,
        spacing: Sequence[float] | None = None,
        affine: AnyArray | None = None,
        echo_times: Sequence[float] = (),
        inversion_times: Sequence[float] = (),
        _copy: bool = True,
    ) -> None:
        facts.require_words(axes=axes, trajectory_units=trajectory_units)
        device = kspace.device if isinstance(kspace, Tensor) else None
        if device:
            refuse_apple_gpu(device, "Give `kspace.cpu()`.")
        how = Conventions(
            axes=axes,
            matrix=matrix,
            trajectory_units=trajectory_units,
            corner_origin=corner_origin,
            partial_fourier=partial_fourier,
        )
        reader, rank = (
            array_reader(kspace, mask, reference, trajectory, how),
            len(stored(kspace).joined().shape),
        )
        has_slices = bool({"s", "d"} & set(axes.lower())) if axes else rank > (3 if reader.matrix else 2)
        self._open(reader, device, has_slices)
        self.noise_covariance, self.spacing, self.affine = noise_covariance, spacing, affine
        self.echo_times, self.inversion_times = echo_times, inversion_times
        self._open(self.reader(), device, has_slices)  # which checks those
        for message in self.warnings:
            warn_caller(message)
        if _copy:
            self.load()

    @classmethod
    def of_reader(
        cls, reader: ScanReader, device: torch.device | None = None, has_slices: bool = True
    ) -> Self:
        """A scan whose samples stay where they are, and are read a few planes at a time."""
        scan = cls.__new__(cls)
        scan._open(reader, device, has_slices)
        return scan

    def _open(self, reader: ScanReader, device: torch.device | None, has_slices: bool) -> None:
        self._source, self._device, self._has_slices = reader, device, has_slices
        self._held: HeldArrays | None = None
        layout, acquisition = reader.layout, reader.layout.acquisition
        self.noise_covariance, self.spacing, self.affine = (
            reader.noise_covariance,
            layout.spacing,
            layout.affine,
        )
        self.echo_times, self.inversion_times = acquisition.echo_times, acquisition.inversion_times
        self.warnings = tuple(map(in_keywords, reader.warnings))

    @property
    def stack(self) -> dict[str, int]:
        """The names and sizes of the axes of the planes, such as `{"contrast": 3, "slice": 20}`."""
        return dict(zip(self._source.layout.stack_axes, self._source.layout.stack, strict=True))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `kspace` with an axis for each entry of `stack`."""
        return (*self._source.layout.stack, self._source.coils, *self._source.grid)

    @property
    def axes(self) -> str:
        """A letter for each axis of `shape`, such as "tschw"."""
        return "".join(map(facts.letter_of, self.stack)) + "chw"

    @property
    def matrix(self) -> tuple[int, int] | None:
        """The rows and columns of a non-Cartesian scan's image before any crop, or None."""
        return self._source.matrix

    @property
    def device(self) -> torch.device | None:
        """Where its tensors are, or None if it holds NumPy arrays."""
        return self._device

    @naming_keywords()
    def undersample(
        self, mask: AnyArray, *, probabilities: AnyArray | None = None, keep_reference: bool = True
    ) -> Self:
        """A new scan with only those measured samples that `mask` marks.

        Args:
            mask: (W,) for columns, (H, 1) for rows or shots, (H, W), or with the planes or the axes of
                `stack` before those two. The lines of an MRD or twix scan are its rows.
            probabilities: The (H, W) probabilities that the mask was drawn with, for the solver "vd-amp".
            keep_reference: Whether it keeps all of its calibration lines, or has none.

        Raises:
            InputError: If the mask does not fit the scan, or selects nothing.
        """
        reader = self.reader()
        reader = under_mask(reader, plane_masks(mask, reader))
        if probabilities is not None:
            probabilities = on_host(probabilities).astype(np.float32)
            require(probabilities.shape == reader.grid, "`probabilities`", probabilities, f"{reader.grid}")
        read = reader.read if keep_reference else partial(_without_reference, reader)
        return self._derived(replace(reader, read=read, probabilities=probabilities))

    @naming_keywords()
    def mix_coils(self, matrix: AnyArray) -> Self:
        """A new scan whose coils are combinations of this one's, in its reference lines and noise too.

        Args:
            matrix: (new coils, coils), or one for each slice. `calibration.whitening` whitens the noise, and
                `calibration.compression @ calibration.whitening` also compresses the coils.

        Raises:
            InputError: If the matrix does not fit the scan.
        """
        reader, mixing = self.reader(), to_tensor(matrix).to(torch.complex64)
        series = reader.layout.series()
        fits = mixing.shape[:-2] in ((), (1,), (len(series),)) and mixing.shape[-1:] == (reader.coils,)
        expected = f"(new coils, {reader.coils}), or that for each of the {len(series)} slices"
        require(fits and mixing.ndim > 1, "The shape of the matrix", tuple(mixing.shape), expected)
        mixing = mixing.expand(len(series), -1, -1)
        of_planes = mixing[reader.layout.slice_of_plane().tolist()]

        def read(start: int, stop: int) -> Planes:
            def mixed(samples: Any) -> Tensor:
                samples = to_tensor(samples)
                return torch.einsum("pnc,pchw->pnhw", of_planes[start:stop].to(samples.device), samples)

            planes = reader.read(start, stop)
            reference = None if planes.calibration is None else mixed(planes.calibration)
            return tensor_planes(mixed(planes.kspace), planes.mask, reference, planes.trajectory)

        covariance, weights = reader.noise_covariance, on_host(mixing)
        if covariance is not None:
            covariance = (weights @ covariance @ weights.conj().swapaxes(1, 2)).mean(0)
        return self._derived(replace(reader, read=read, coils=mixing.shape[1], noise_covariance=covariance))

    def __repr__(self) -> str:
        return f"Scan(shape={self.shape}, axes={self.axes!r}, matrix={self.matrix}, device={self.device})"

    def reader(self) -> ScanReader:
        """The scan as it is now, for reading a few planes at a time."""
        reader = self._source if self._held is None else self._held.reader(self._source)
        kept = [each for each in self._source.warnings if in_keywords(each) in self.warnings]
        return replace(
            reader,
            layout=self._layout(),
            noise_covariance=facts.covariance(self.noise_covariance, reader.coils),
            warnings=tuple(kept),
        )

    def load(self) -> Self:
        """Bring the samples into memory, if they are not there yet."""
        self._arrays()
        return self

    @property
    def image_stack(self) -> tuple[int, ...]:
        """The axes that its images have before H and W. An array with no axis of slices gets none."""
        stack = self._source.layout.stack
        return stack if self._has_slices or stack[-1] > 1 else stack[:-1]

    def _layout(self) -> Layout:
        layout, affine = self._source.layout, facts.affine(self.affine)
        acquisition = replace(
            layout.acquisition,
            echo_times=facts.times("echo_times", self.echo_times),
            inversion_times=facts.times("inversion_times", self.inversion_times),
        )
        if self.affine is not layout.affine:
            layout = replace(layout, affine=affine, affines=None)
        if self.spacing is not layout.spacing:
            layout = replace(layout, spacing=facts.spacing(self.spacing))
        return replace(layout, acquisition=acquisition)

    def _arrays(self) -> HeldArrays:
        if self._held is None:
            needed = 2 * 8 * int(np.prod(self.shape, dtype=float))
            require_memory(needed, free_memory(self._device or torch.device("cpu")), "Holding the scan")
            self._held = HeldArrays.of(self._source, self._device)
            self._source = replace(self._source, read=_unread)  # which frees the input, and can be pickled
        return self._held

    def _derived(self, reader: ScanReader) -> Self:
        """A copy, unless this scan is still on disk, so that a later edit of one leaves the other alone."""
        scan = self.of_reader(reader, self._device, self._has_slices)
        return scan if self._held is None else scan.load()


def _without_reference(reader: ScanReader, start: int, stop: int) -> Planes:
    return replace(reader.read(start, stop), calibration=None)


def _unread(_start: int, _stop: int) -> Planes:
    raise InputError("The samples are in memory, and are no longer read from their source.")
