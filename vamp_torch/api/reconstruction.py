"""`reconstruct`, and `Reconstructor` for calling it often."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from vamp_torch.api.calibration import Calibration, device_for, like_scan
from vamp_torch.api.files import as_scan
from vamp_torch.api.result import Result
from vamp_torch.engine.checks import flag_messages, phase_warnings
from vamp_torch.engine.scans import solve_scan
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import (
    DivergenceWarning,
    InputError,
    ScanWarning,
    naming_keywords,
    require,
    warn_caller,
)
from vamp_torch.flags import Flag, planes_by_flag
from vamp_torch.io.arrays.reference import refuse_both
from vamp_torch.io.record import alone_entry
from vamp_torch.scan import Scan
from vamp_torch.scan.arrays import maps_for
from vamp_torch.scan.tensors import AnyArray
from vamp_torch.settings import Settings
from vamp_torch.solvers import State


@dataclass(frozen=True)
class Step:
    """What the `callback` of `reconstruct` is given after each iteration.

    Attributes:
        iteration: The number of iterations so far. It starts again from 1 for each slice.
        planes: The images that are being solved, as indices into `result.image.reshape(-1, H, W)`.
            That is one slice, or several frames of one slice.
        image: Those images so far, as complex (len(planes), H, W), with the result's units and crop.
            They are a NumPy array if the k-space was, and otherwise a tensor on its device.
        state: The solver's own variables, such as `gamma1` and `alpha1`. They belong to the calibrated
            problem, whose units and field of view differ from the scan's. Do not change them.
    """

    iteration: int
    planes: list[int]
    image: Any
    state: State


Callback = Callable[[Step], object]


class Reconstructor:
    """Keeps a solver on its device, to reconstruct many scans with the same settings.

    Args:
        strict: Raise `InputError` for a flagged slice or a scan with warnings, instead of warning.
        **method: The keywords of `reconstruct` that describe the method, from `solver` to
            `intensity_correction`. Each call takes the others.

    Raises:
        InputError: If a keyword is invalid, or the denoiser or the settings file cannot be read.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import SingleCoil, line_mask
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 8:24, 6:20] = 1
        >>> reconstructor = vamp_torch.Reconstructor(preset="fast")
        >>> for mask in (line_mask(32, 2), line_mask(32, 2, seed=1)):
        ...     image = reconstructor(SingleCoil(mask)(truth), mask).image
        ...     print(vamp_torch.metrics.nmse(image, truth) < 0.01)
        True
        True
    """

    @naming_keywords()
    def __init__(self, *, strict: bool = False, **method: Any) -> None:
        self._settings, self._strict = Settings(**method), strict
        self._engines: dict[str | torch.device, tuple[Engine, dict[str, Any]]] = {}
        self._engine_on(self._settings.device)

    @naming_keywords()
    def __call__(
        self,
        kspace: AnyArray | Scan,
        mask: AnyArray | None = None,
        *,
        maps: AnyArray | None = None,
        calibration: Calibration | None = None,
        callback: Callback | None = None,
        **of_scan: Any,
    ) -> Result[Any]:
        """Reconstruct one scan. The arguments, the result and the errors are those of `reconstruct`."""
        require(callback is None or callable(callback), "The callback", callback, "a function of one `Step`")
        refuse_both(of_scan.get("reference"), maps)
        scan, settings = as_scan(kspace, mask, **of_scan), self._settings
        if calibration is not None:
            _check(
                calibration,
                scan,
                real=settings.real,
                is_alone=maps is None and of_scan.get("reference") is None,
            )
        if self._strict and scan.warnings:
            raise InputError(" ".join(scan.warnings))
        reader, (engine, record) = scan.reader(), self._engine_on(device_for(scan, settings.device))
        given = calibration._given_maps if calibration else None if maps is None else maps_for(reader, maps)
        images, slices = solve_scan(
            engine,
            scan,
            given,
            calibration._slices if calibration else (),
            watcher=None if callback is None else partial(_show, callback, scan.device),
            in_turn=callback is not None,
        )
        self._warn(images.flags.tolist(), record | {"files": ["maps"] * (given is not None)})
        like_input = partial(like_scan, stack=scan.image_stack, device=scan.device)
        return Result(
            like_input(images.image),
            like_input(images.diverged),
            deepcopy(record) | alone_entry(images.alone.tolist()),
            like_input(images.flags),
            like_input(images.noise_variance),
            like_input(images.arrays["error"]) if "error" in images.arrays else None,
            calibration or Calibration._of(scan, slices, given, real=settings.real),
            reader.layout,
            reader.warnings,
            phase_warnings(settings, reader.coils, has_maps=given is not None or calibration is not None),
        )

    def _engine_on(self, device: str | torch.device) -> tuple[Engine, dict[str, Any]]:
        """With its record, as of the time when it loaded the user's files."""
        if device not in self._engines:
            engine = Engine(replace(self._settings, device=device))
            self._engines[device] = engine, engine.record()
        return self._engines[device]

    def _warn(self, flags: list[int], record: dict[str, Any]) -> None:
        by_flag = planes_by_flag(flags)
        messages = list(flag_messages(by_flag, record))
        if messages and self._strict:
            raise InputError(" ".join(messages))
        for name, message in zip(by_flag, messages, strict=True):
            warn_caller(message, DivergenceWarning if name == Flag.diverged.name else ScanWarning)


def reconstruct(kspace: AnyArray | Scan, mask: AnyArray | None = None, **keywords: Any) -> Result[Any]:
    """Reconstruct images from undersampled k-space, as `vamp-torch recon` does.

    It calibrates the scan, encodes it, runs the solver, and makes and checks the image, a batch of slices at
    a time. Nothing is differentiated. For gradients, take those steps yourself, from `calibrate` on.

    Args:
        kspace: A `Scan`, such as `read` returns, or centred k-space in any of the forms that `Scan` takes.
        mask: For an array, the measured samples, as `Scan` takes them.
        **keywords: Those below, and for an array those of `Scan`, such as `axes`, `trajectory` and
            `reference`.

    Keyword Args:
        maps: Sensitivity maps on the grid of the k-space, or on a trajectory's `matrix`. They are (coils, H,
            W), (slices, coils, H, W) or (slices, sets, coils, H, W), with up to four sets.
        calibration: What `calibrate` returned for this scan, or for another of the same coils and slices.
        callback: A function that is given a `Step` after every iteration. The slices are then solved one at a
            time, whatever the `batch_size`.
        strict: Raise `InputError` for a flagged slice or a scan with warnings, instead of warning.
        solver: A name, such as the default "dd-vamp++", "pnp-admm", "l1-wavelet", "cg-sense" or
            "zero-filled", or a `Solver` that you have built. A `Solver` is used as it is, so `denoiser`,
            `iterations`, `settings`, `options` and `precision` must then be left out.
        preset: "quality" by default, "fast", or "paper" for the paper's algorithm. It chooses the denoiser,
            the solver's options and the effort of the linear stage and of coil compression.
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
        frames: "joint" solves the frames and echoes of a slice together, and "alone" one by one.
        noise_reduction: From 0, which keeps the measured samples, to 1, which gives the solver's own image.
        intensity_correction: Divide the images by a smooth estimate of the coils' shading. The slices are
            taken to form a volume. A `callback` sees the images before this.

    Returns:
        The complex images in the units of `kspace`, with their flags and the settings. The arrays are NumPy
        arrays if `kspace` was one, and otherwise tensors on its device.

    Raises:
        InputError: If an argument is invalid or the arrays do not fit each other. The message names the
            remedy.

    Warns:
        DivergenceWarning: If the solver diverged on a slice, which is then left zero-filled.
        ScanWarning: If a slice has any other `Flag`, or the k-space seems to be misread.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import SingleCoil, line_mask
        >>> truth, mask = torch.zeros(1, 48, 48) + 0j, line_mask(48, 2)
        >>> truth[:, 10:40, 8:30] = 1
        >>> result = vamp_torch.reconstruct(SingleCoil(mask)(truth), mask, preset="fast")
        >>> vamp_torch.metrics.nmse(result.image, truth) < 0.01
        True
    """
    method = {name: keywords.pop(name) for name in (*Settings.keywords(), "strict") if name in keywords}
    device = getattr(kspace, "device", None)
    if method.get("device", "auto") == "auto" and isinstance(device, torch.device) and device.type == "cuda":
        method["device"] = device  # or the first GPU would get an engine too
    return Reconstructor(**method)(kspace, mask, **keywords)


def _check(calibration: Calibration, scan: Scan, *, real: bool, is_alone: bool) -> None:
    require(isinstance(calibration, Calibration), "`calibration`", calibration, "what `calibrate` returns")
    if not is_alone:
        raise InputError("A calibration has its maps. Give `maps` to `calibrate`, or `reference` to `Scan`.")
    if calibration._is_real != real:
        raise InputError(f"The calibration was made with `real={not real}`. Give both the same `real`.")
    calibration._check(scan)


def _show(
    callback: Callback, device: torch.device | None, planes: list[int], image: Tensor, state: State
) -> None:
    callback(Step(state.iteration, planes, like_scan(image, (len(planes),), device), state))
