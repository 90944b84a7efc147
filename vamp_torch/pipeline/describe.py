"""What a file holds and what `recon` would do with it."""

import json
from pathlib import Path

import torch

from vamp_torch.denoisers.checkpoint import load_network
from vamp_torch.devices import choose_device, choose_dtype
from vamp_torch.errors import InputError
from vamp_torch.io.writers import stored_settings
from vamp_torch.pipeline.calibrate import calibrate
from vamp_torch.pipeline.frames import read_planes
from vamp_torch.pipeline.planes import PlaneBatch
from vamp_torch.pipeline.reading import Reading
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
    scan, maps = reading.open(path)
    layout = scan.layout
    plane = next(read_planes(scan, maps, first=layout.stack[-1] // 2))
    facts = {
        "format": scan.format,
        "images": " x ".join(
            f"{size} {name}" + "s" * (size != 1)
            for size, name in zip(layout.stack, layout.stack_axes, strict=True)
        ),
        "coils": str(scan.coils),
        "k-space": _by(scan.grid),
        "sampling": _sampling(plane.mask[0]),
        "notes": "; ".join(scan.notes),
        "output": _by(layout.image_shape),
        "spacing": f"{_by(layout.spacing)} mm (slices, rows, columns)" if layout.spacing else "",
        "recon would": _plan(plane),
    }
    return {name: value for name, value in facts.items() if value}


def _by(sizes: tuple[float, ...]) -> str:
    return " x ".join(f"{size:.4g}" for size in sizes)


def _sampling(mask: torch.Tensor) -> str:
    if mask.all() or not mask.any():
        return "full" if mask.all() else "the middle slice is empty"
    pattern = "columns" if (mask == mask[:1]).all() else "rows" if (mask == mask[:, :1]).all() else "points"
    return f"{pattern}, R = {mask.numel() / int(mask.sum()):.2f}"


def _plan(plane: PlaneBatch) -> str:
    """What calibration makes of the plane, with the default settings."""
    settings = Settings()
    try:
        ((_, encoding),) = calibrate(plane, settings)
    except InputError as error:
        return f"refuse it. {error}"
    solving = f"run {settings.solver_options()['iterations']} iterations of {settings.solver}"
    return ", ".join([*encoding.steps, *[solving] * (not encoding.is_complete)])
