"""`reconstruct`, and `Reconstructor` for calling it often."""

import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from vamp_torch.api.files import Contents
from vamp_torch.api.inputs import AnyArray, Inputs, as_inputs
from vamp_torch.api.noise import for_each_plane, given_variances, in_noise_units, in_users_units
from vamp_torch.api.result import Result, stacked_maps
from vamp_torch.api.watching import Callback, watcher_for
from vamp_torch.denoisers import Denoiser
from vamp_torch.devices import free_memory, single_precision
from vamp_torch.engine.assembly import Assembly
from vamp_torch.engine.batches import solve_stream
from vamp_torch.engine.blocks import Place, read_blocks
from vamp_torch.engine.checks import flag_messages, phase_warnings
from vamp_torch.engine.images import Images
from vamp_torch.engine.memory import require_memory
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import DivergenceWarning, InputError, ScanWarning, require
from vamp_torch.flags import Flag, planes_by_flag
from vamp_torch.sampling.block import Block, Slice
from vamp_torch.settings.own_solver import settings_for
from vamp_torch.solvers import Solver

_RESULT_BYTES = 32  # for each pixel, while batches are joined
_Owner = tuple[Place, Tensor | None]  # of a block: its place, and any units that it was divided by


class Reconstructor:
    """Keeps a solver on its device, to reconstruct many scans with the same settings.

    It takes the keywords of `reconstruct` that describe the method, which are given in full there. Each call
    takes those that describe the scan, and the `callback`.

    Args:
        solver: A solver's name, or a `Solver` that you have built.
        preset: "quality", "fast" or "paper".
        denoiser: A name, a path or a callable, in place of the preset's.
        iterations: The number of iterations, in place of the preset's.
        real: Constrain the image to be real.
        noise_variance: The variance of one complex sample, as one value or one for each slice.
        settings: The path of a file that `vamp-torch tune` wrote.
        options: Keywords of the solver's class.
        device: Where to solve.
        batch_size: The number of slices to solve at a time.
        precision: The type of the network's convolutions.
        error_map: Also predict each pixel's error.
        strict: Raise `InputError` for a flagged slice, instead of warning.
        frames: "joint" or "alone".
        noise_reduction: From 0, which keeps the measured samples, to 1, which gives the solver's own image.

    Raises:
        InputError: If a keyword is invalid, or the denoiser or the settings file cannot be read.
    """

    def __init__(
        self,
        *,
        solver: str | Solver[Any] = "dd-vamp++",
        preset: str = "quality",
        denoiser: str | Path | Denoiser | None = None,
        iterations: int | None = None,
        real: bool = False,
        noise_variance: float | AnyArray | None = None,
        settings: str | Path | None = None,
        options: Mapping[str, Any] | None = None,
        device: str | torch.device = "auto",
        batch_size: int | None = None,
        precision: str = "auto",
        error_map: bool = False,
        strict: bool = False,
        frames: str = "joint",
        noise_reduction: float = 0,
    ) -> None:
        variances = None if noise_variance is None else given_variances(noise_variance)
        self._variances = variances if variances is not None and variances.size > 1 else None
        common = None if variances is None else variances.item() if self._variances is None else 1.0
        self._settings = settings_for(
            solver,
            preset=preset,
            denoiser=denoiser,
            iterations=iterations,
            real=real,
            noise_variance=common,
            settings=settings,
            options={} if options is None else options,
            device=device,
            batch_size=batch_size,
            precision=precision,
            error_map=error_map,
            frames=frames,
            noise_reduction=noise_reduction,
        )
        self._engines, self._strict = {device: Engine(self._settings)}, strict
        self._records = {device: self._record_of(self._engines[device])}

    def __call__(
        self,
        kspace: AnyArray | Contents,
        mask: AnyArray | None = None,
        *,
        maps: AnyArray | None = None,
        reference: AnyArray | None = None,
        trajectory: AnyArray | None = None,
        matrix: int | Sequence[int] | None = None,
        trajectory_units: str | None = None,
        axes: str | None = None,
        corner_origin: bool = False,
        partial_fourier: bool = False,
        callback: Callback | None = None,
    ) -> Result[Any]:
        """Reconstruct one scan. The arguments, the result and the errors are those of `reconstruct`."""
        require(callback is None or callable(callback), "The callback", callback, "a function of one `Step`")
        inputs = as_inputs(
            kspace,
            mask,
            maps=maps,
            reference=reference,
            trajectory=trajectory,
            matrix=matrix,
            trajectory_units=trajectory_units,
            axes=axes,
            corner_origin=corner_origin,
            partial_fourier=partial_fourier,
        )
        device = self._device_for(inputs)
        images, slices = self._solve(inputs, self._engines[device], callback)
        self._warn(images.flags.tolist(), self._records[device] | {"files": ["maps"] * (maps is not None)})
        scan, like_input = inputs.scan, inputs.like_input
        return Result(
            like_input(images.image),
            like_input(images.diverged),
            deepcopy(self._records[device]),
            like_input(images.flags),
            like_input(images.noise_variance),
            like_input(images.arrays["error"]) if "error" in images.arrays else None,
            lambda: None if (found := stacked_maps(slices, scan)) is None else like_input(found),
            scan.layout,
            phase_warnings(self._settings, scan.coils, has_maps=inputs.maps is not None),
        )

    def _device_for(self, inputs: Inputs) -> str | torch.device:
        """The device that solves them, which gets an engine and a record on first use."""
        device = self._settings.device
        if device == "auto" and inputs.device and inputs.device.type == "cuda":
            device = inputs.device
        if device not in self._engines:
            self._engines[device] = Engine(replace(self._settings, device=device))
            self._records[device] = self._record_of(self._engines[device])
        return device

    def _record_of(self, engine: Engine) -> dict[str, Any]:
        return engine.record() | (
            {} if self._variances is None else {"noise_variance": self._variances.tolist()}
        )

    def _solve(
        self, inputs: Inputs, engine: Engine, callback: Callback | None
    ) -> tuple[Images, dict[int, Slice]]:
        layout = inputs.scan.layout
        needed = _RESULT_BYTES * layout.count * layout.image_shape[0] * layout.image_shape[1]
        require_memory(needed, free_memory(inputs.device or torch.device("cpu")), "The result")
        variances = None if self._variances is None else for_each_plane(self._variances, inputs.stack)
        slices: dict[int, Slice] = {}

        def blocks() -> Iterator[tuple[_Owner, Block]]:
            for place, block in read_blocks(inputs.scan, inputs.maps, joint=engine.settings.joins_frames):
                slices.update(dict.fromkeys(place.planes, block.slices[0]))
                block, units = (
                    (block, None) if variances is None else in_noise_units(block, variances[place.planes])
                )
                yield (place, units), block

        def watched(callback: Callback) -> Generator[tuple[_Owner, Images], None, None]:
            """Block by block, so that the callback runs in the caller's thread and in a fixed order."""
            for (place, units), block in blocks():
                engine.batch_size(block)  # refuses a block that is too large
                yield (place, units), engine(block, watcher_for(callback, place.planes, units, inputs.device))

        assembly, planes = Assembly(), list[Images]()
        solved = solve_stream(engine, blocks()) if callback is None else watched(callback)
        with single_precision(engine.device), closing(solved):
            for (place, units), images in solved:
                if isinstance(images, InputError):
                    raise images
                if variances is not None and units is not None:
                    images = in_users_units(images, units, variances[place.planes])
                planes += assembly.add(place, images)
        return Images.join(planes), slices

    def _warn(self, flags: list[int], record: dict[str, Any]) -> None:
        by_flag = planes_by_flag(flags)
        messages = list(flag_messages(by_flag, record))
        if messages and self._strict:
            raise InputError(" ".join(messages))
        for name, message in zip(by_flag, messages, strict=True):
            warnings.warn(message, DivergenceWarning if name == Flag.diverged.name else ScanWarning, 3)


def reconstruct(
    kspace: AnyArray | Contents,
    mask: AnyArray | None = None,
    *,
    maps: AnyArray | None = None,
    reference: AnyArray | None = None,
    trajectory: AnyArray | None = None,
    matrix: int | Sequence[int] | None = None,
    trajectory_units: str | None = None,
    axes: str | None = None,
    corner_origin: bool = False,
    partial_fourier: bool = False,
    solver: str | Solver[Any] = "dd-vamp++",
    preset: str = "quality",
    denoiser: str | Path | Denoiser | None = None,
    iterations: int | None = None,
    real: bool = False,
    noise_variance: float | AnyArray | None = None,
    settings: str | Path | None = None,
    options: Mapping[str, Any] | None = None,
    device: str | torch.device = "auto",
    batch_size: int | None = None,
    precision: str = "auto",
    error_map: bool = False,
    strict: bool = False,
    frames: str = "joint",
    noise_reduction: float = 0,
    callback: Callback | None = None,
) -> Result[Any]:
    """Reconstruct images from undersampled k-space, as `vamp-torch recon` does.

    The scale, the noise level and the sensitivity maps are estimated from the data. Nothing is
    differentiated; for gradients, call a `Solver` directly.

    Args:
        kspace: Centred k-space in any units, as a NumPy array or a tensor. Its shape is (H, W), (slices, H,
            W) or (slices, coils, H, W), unless `axes` says otherwise. It is complex, or real with a last axis
            of 2. With a `trajectory`, H and W count shots and samples. It may also be the `Contents` that
            `read` returns, which brings its own mask, trajectory, axes and geometry.
        mask: 1 where a sample was measured and 0 elsewhere, as (W,), (H, W) or (slices, H, W). By default, a
            sample that is zero in every coil counts as not measured.
        maps: Sensitivity maps on the grid of the k-space, or on a trajectory's `matrix`. They are (coils, H,
            W), (slices, coils, H, W) or (slices, sets, coils, H, W), with up to four sets.
        reference: Central k-space of a separate calibration scan, from which the maps are estimated. It has
            the same coils, slices and field of view, and any size.
        trajectory: The sample positions of a non-Cartesian scan, as (shots, samples, 2), or with a first axis
            of slices. The first coordinate goes with H.
        matrix: The image size of a non-Cartesian scan, as one number or (H, W). By default it is inferred.
        trajectory_units: "fov" for cycles per field of view, "pixel" for cycles per pixel, or "radians" for
            radians per pixel. By default they are inferred.
        axes: One letter for each axis of `kspace`: `s` slices, `c` coils, `h` rows, `w` columns, `t` frames,
            `e` echoes, and `d` for the readout of a 3-D scan. A multi-coil cine is "tchw".
        corner_origin: The array's image is `ifft2(ifftshift(kspace))`, with no shift afterwards.
        partial_fourier: The array lacks the zero padding of partial Fourier, so pad it until its peak is in
            the middle.
        solver: A name, such as "dd-vamp++", "pnp-admm", "l1-wavelet", "cg-sense" or "zero-filled", or a
            `Solver` that you have built. A `Solver` is used as it is, so `denoiser`, `iterations`,
            `settings`, `options` and `precision` must then be left out.
        preset: "quality", "fast", or "paper" for the paper's algorithm. It chooses the denoiser, the solver's
            options and the effort of the linear stage and of coil compression.
        denoiser: A name or path that `load_denoiser` takes, or a callable `(noisy, sigma)`. The default is
            the preset's.
        iterations: The number of iterations, in place of the preset's.
        real: Constrain the image to be real. This suits simulations from magnitudes, but not scanner data.
        noise_variance: The variance of one complex sample, in the units of `kspace` squared. Give one value,
            or one for each slice. The default is an estimate from the outermost samples.
        settings: The path of a file of options that `vamp-torch tune` wrote. It overrides the preset.
        options: Keywords of the solver's class, such as `{"sigma": 10 / 255}`. They override `settings`.
        device: Where to solve. "auto" takes the GPU that a tensor is on, or else any GPU, or else the CPU.
        batch_size: The number of slices to solve at a time. The default suits the device.
        precision: The type of the network's convolutions: "auto", "fp32", "bf16" or "fp16".
        error_map: Also predict each pixel's error, as `Result.error`.
        strict: Raise `InputError` for a flagged slice, instead of warning.
        frames: "joint" solves the frames and echoes of a slice together, and "alone" one by one.
        noise_reduction: From 0, which keeps the measured samples, to 1, which gives the solver's own image.
        callback: A function that is given a `Step` after every iteration. The slices are then solved one at a
            time, whatever the `batch_size`.

    Returns:
        The complex images in the units of `kspace`, with their flags and the settings. The arrays are NumPy
        arrays if `kspace` was one, and otherwise tensors on its device.

    Raises:
        InputError: If an argument is invalid or the arrays do not fit each other. The message names the
            remedy.

    Warns:
        DivergenceWarning: If the solver diverged on a slice, which is then left zero-filled.
        ScanWarning: If a slice has any other `Flag`, or the k-space seems to be misread.
    """
    is_on_gpu = isinstance(kspace, torch.Tensor) and kspace.is_cuda
    reconstructor = Reconstructor(
        solver=solver,
        preset=preset,
        denoiser=denoiser,
        iterations=iterations,
        real=real,
        noise_variance=noise_variance,
        settings=settings,
        options=options,
        device=kspace.device if device == "auto" and is_on_gpu else device,  # type: ignore[union-attr]
        batch_size=batch_size,
        precision=precision,
        error_map=error_map,
        strict=strict,
        frames=frames,
        noise_reduction=noise_reduction,
    )
    return reconstructor(
        kspace,
        mask,
        maps=maps,
        reference=reference,
        trajectory=trajectory,
        matrix=matrix,
        trajectory_units=trajectory_units,
        axes=axes,
        corner_origin=corner_origin,
        partial_fourier=partial_fourier,
        callback=callback,
    )
