"""What a file holds and what `recon` would do with it."""

import json
from pathlib import Path

import torch

from vamp_torch.denoisers.checkpoint import load_network
from vamp_torch.devices import choose_device
from vamp_torch.errors import InputError
from vamp_torch.io.guards import NotKspaceError
from vamp_torch.io.outputs import stored_record
from vamp_torch.io.readers import open_files
from vamp_torch.io.record import ARITHMETIC, Record
from vamp_torch.pipeline.calibrate import calibrate
from vamp_torch.pipeline.checks import flag_messages
from vamp_torch.pipeline.engine import Engine
from vamp_torch.pipeline.error_map import NOT_CALIBRATED
from vamp_torch.pipeline.frames import read_planes
from vamp_torch.pipeline.planes import PlaneBatch
from vamp_torch.pipeline.reading import Reading
from vamp_torch.pipeline.settings import Settings


def describe_machine() -> dict[str, str]:
    device = choose_device()
    return {
        "torch": torch.__version__,
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        "precision": Engine(Settings(device=device)).record()[ARITHMETIC],
    }


def describe_file(path: Path, reading: Reading) -> dict[str, str]:
    if path.suffix.lower() == ".safetensors":
        return {"format": "vamp-torch denoiser", "architecture": json.dumps(load_network(path).architecture)}
    if record := stored_record(path):
        return _describe_output(record)
    try:
        scan, maps = reading.open(path)
    except NotKspaceError as refusal:
        return _describe_other(path, refusal)
    layout = scan.layout
    plane = next(read_planes(scan, maps, first=layout.stack[-1] // 2))
    facts = {
        "format": scan.format,
        "images": " x ".join(
            f"{size} {name}" + "s" * (size != 1)
            for size, name in zip(layout.stack, layout.stack_axes, strict=True)
        ),
        "coils": str(scan.coils),
        "k-space": "{} shots of {} samples".format(*scan.grid) if scan.matrix else _by(scan.grid),
        "sampling": "along a trajectory" if scan.matrix else _sampling(plane.mask[0]),
        "notes": "; ".join(scan.notes),
        "doubts": " ".join(scan.doubts),
        "output": _by(layout.image_shape),
        "spacing": f"{_by(layout.spacing)} mm (slices, rows, columns)" if layout.spacing else "",
        **_plan(plane),
    }
    return {name: value for name, value in facts.items() if value}


def _describe_output(record: Record) -> dict[str, str]:
    kind = "error map" if record.get("holds") == "error" else "reconstruction"
    facts = {"format": f"vamp-torch {kind}", "settings": json.dumps(record["settings"])}
    if "flags" in record:
        facts["flags"] = " ".join(flag_messages(record["flags"], record["settings"])) or "none"
    if "worst_planes" in record:
        facts["worst slice"] = (
            f"{record['worst_planes'][0]}, with a predicted NMSE of {record['worst_nmse_db'][0]} dB"
        )
    if record["settings"].get("error_map_calibrated") is False:
        facts["doubts"] = NOT_CALIBRATED
    return facts


def _describe_other(path: Path, refusal: NotKspaceError) -> dict[str, str]:
    facts = {"holds": refusal.holds}
    if refusal.holds == "images":
        ((_, content),) = open_files([path])
        if isinstance(content, list):
            facts["images"] = f"{len(content)} x {_by(content[0].shape)} (volumes, slices, rows, columns)"
    return facts | {"recon would": f"refuse it. {refusal}"}


def _by(sizes: tuple[float, ...]) -> str:
    return " x ".join(f"{size:.4g}" for size in sizes)


def _sampling(mask: torch.Tensor) -> str:
    if mask.all() or not mask.any():
        return "full" if mask.all() else "the middle slice is empty"
    pattern = "columns" if (mask == mask[:1]).all() else "rows" if (mask == mask[:, :1]).all() else "points"
    return f"{pattern}, R = {mask.numel() / int(mask.sum()):.2f}"


def _plan(plane: PlaneBatch) -> dict[str, str]:
    """What calibration makes of the plane, with the default settings."""
    settings = Settings()
    try:
        ((_, encoding),) = calibrate(plane, settings)
    except InputError as error:
        return {"recon would": f"refuse it. {error}"}
    options = (
        settings.with_coils(is_easy=encoding.is_easy) if encoding.coils > 1 else settings
    ).solver_options()
    solving = f"run {options['iterations']} iterations of {settings.solver}"
    steps = (
        ["leave out spikes"] * bool(encoding.has_spikes)
        + [*encoding.steps]
        + [solving] * (not encoding.is_direct)
    )
    facts = {}
    if (delays := plane.slices[0].delays) is not None:
        facts["sampling"] = f"along a trajectory, R = {1 / encoding.share.clamp(min=1e-6).item():.2f}"
        if delays.any():
            facts["delays"] = "{:.3f}, {:.3f} and {:.3f} samples (rows' axis, columns', between)".format(
                *delays.tolist()
            )
    return facts | {"recon would": ", ".join(steps)}
