"""What a file holds and what `recon` would do with it."""

import json
from pathlib import Path

import torch

from vamp_torch.calibration.centre import calibration_shape
from vamp_torch.denoisers.checkpoint import load_network
from vamp_torch.devices import choose_device, choose_dtype
from vamp_torch.io.writers import stored_settings
from vamp_torch.pipeline.files import Reading
from vamp_torch.pipeline.presets import PRESETS
from vamp_torch.pipeline.reconstructor import is_fully_sampled
from vamp_torch.pipeline.settings import Settings


def describe_machine() -> dict[str, str]:
    device = choose_device()
    return {
        "torch": torch.__version__,
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        "precision": str(choose_dtype("auto", device)).removeprefix("torch."),
    }


def describe_file(path: Path, reading: Reading) -> dict[str, str]:
    if path.suffix.lower() == ".safetensors":
        return {"format": "vamp-torch denoiser", "architecture": json.dumps(load_network(path).architecture)}
    if (settings := stored_settings(path)) is not None:
        return {"format": "vamp-torch reconstruction", "settings": json.dumps(settings)}
    scan, _ = reading.open(path)
    layout, middle = scan.layout, scan.layout.count // 2
    plane = scan.read(middle, middle + 1)
    mask = torch.tensor(plane.mask[0])
    reference = mask if plane.calibration is None else torch.tensor(plane.calibration[0]).ne(0).any(0)
    facts = {
        "format": scan.format,
        "images": " x ".join(
            f"{size} {name}" + "s" * (size != 1)
            for size, name in zip(layout.stack, layout.stack_axes, strict=True)
        ),
        "coils": str(scan.coils),
        "k-space": _by(scan.grid),
        "sampling": _sampling(mask),
        "notes": "; ".join(scan.notes),
        "output": _by(layout.image_shape),
        "spacing": f"{_by(layout.spacing)} mm (slices, rows, columns)" if layout.spacing else "",
        "recon would": _plan(
            scan.coils, mask, reference, scan.noise_covariance is not None, reading.maps is not None
        ),
    }
    return {name: value for name, value in facts.items() if value}


def _by(sizes: tuple[float, ...]) -> str:
    return " x ".join(f"{size:.4g}" for size in sizes)


def _sampling(mask: torch.Tensor) -> str:
    if mask.all() or not mask.any():
        return "full" if mask.all() else "the middle slice is empty"
    pattern = "columns" if (mask == mask[:1]).all() else "rows" if (mask == mask[:, :1]).all() else "points"
    return f"{pattern}, R = {mask.numel() / int(mask.sum()):.2f}"


def _plan(coils: int, mask: torch.Tensor, reference: torch.Tensor, has_noise: bool, has_maps: bool) -> str:
    if is_fully_sampled(mask[None]).item():
        return "take the inverse FFT" + (", then the root sum of squares" if coils > 1 else "")
    default, steps = Settings(), []
    if coils > 1:
        most, centre = PRESETS[default.preset].virtual_coils, calibration_shape(reference)
        if centre is None and not has_maps:
            return (
                "refuse it: there is no fully sampled centre to estimate coil maps from, so give --maps FILE"
            )
        steps += ["whiten the coils' noise"] * has_noise + [f"compress to {most} coils"] * (coils > most)
        steps.append(
            f"estimate maps from the {_by(centre)} centre"
            if centre and not has_maps
            else "use the given maps"
        )
    iterations = default.solver_options()["iterations"]
    return ", ".join([*steps, f"run {iterations} iterations of {default.solver}"])
