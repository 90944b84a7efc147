"""What a file holds and what `recon` would do with it."""

import json
import math
from dataclasses import replace
from pathlib import Path

import torch

from vamp_torch.denoisers.checkpoint import load_network
from vamp_torch.devices import choose_device
from vamp_torch.engine.blocks import read_blocks
from vamp_torch.engine.calibrate import calibrate
from vamp_torch.engine.checks import flag_messages
from vamp_torch.engine.error_map import NOT_CALIBRATED, WITHOUT_NOISE_REDUCTION
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import InputError
from vamp_torch.flags import Flag
from vamp_torch.io.guards import NotKspaceError
from vamp_torch.io.outputs import stored_record
from vamp_torch.io.readers import open_files
from vamp_torch.io.record import ARITHMETIC, INCOMPLETE, SIDE_OUTPUTS, Record
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.sampling import sampling_of
from vamp_torch.sampling.block import Block, Slice
from vamp_torch.settings import Settings

_NOISY_SHARE = 0.03  # of the peak


def describe_machine() -> dict[str, str]:
    device = choose_device()
    return {
        "torch": torch.__version__,
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        "precision": Engine(Settings(device=device)).record()[ARITHMETIC],
    }


def describe_file(path: Path, reading: InputOptions) -> dict[str, str]:
    if path.suffix.lower() == ".safetensors":
        return {"format": "vamp-torch denoiser", "architecture": json.dumps(load_network(path).architecture)}
    if record := stored_record(path):
        return _describe_output(record)
    try:
        scan, maps = reading.open(path)
    except NotKspaceError as refusal:
        return _describe_other(path, refusal)
    layout = scan.layout
    _, block = next(
        read_blocks(scan, maps, joint=True, needs_maps=False, only=slice(layout.stack[-1] // 2, None))
    )
    plan, sampling = _plan(block), sampling_of(block).describe(block)
    facts = {
        "format": scan.format,
        "images": " x ".join(
            f"{size} {'frame' if name == 'time' else name}" + "s" * (size != 1)
            for size, name in zip(layout.stack, layout.stack_axes, strict=True)
        ),
        "coils": str(scan.coils),
        **sampling,
        "notes": "; ".join(scan.notes),
        "warnings": " ".join(scan.warnings),
        "output": _by(layout.image_shape),
        "spacing": f"{_by(layout.spacing)} mm (slices, rows, columns)" if layout.spacing else "",
        "recon would": plan,
        "noise": _noise_advice(block),
    }
    return {name: value for name, value in facts.items() if value}


def _describe_output(record: Record) -> dict[str, str]:
    kind = SIDE_OUTPUTS.get(str(record.get("holds")), "a reconstruction").partition(" ")[2]
    facts = {"format": f"vamp-torch {kind}", "settings": json.dumps(record["settings"])}
    if INCOMPLETE in record:
        facts[INCOMPLETE] = record[INCOMPLETE]
    if "flags" in record:
        facts["flags"] = " ".join(flag_messages(record["flags"], record["settings"])) or "none"
    if "worst_planes" in record:
        facts["worst slice"] = (
            f"{record['worst_planes'][0]}, with a predicted NMSE of {record['worst_nmse_db'][0]} dB"
        )
    if record["settings"].get("error_map_calibrated") is False:
        facts["warnings"] = NOT_CALIBRATED
    if record["settings"].get("error_map") and record["settings"].get("noise_reduction"):
        facts["warnings"] = WITHOUT_NOISE_REDUCTION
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


def _noise_advice(block: Block) -> str:
    uncalibrated = replace(block, slices=(Slice(),))
    try:
        problem = next(calibrate(uncalibrated, Settings(noise_reduction=1)))[1].problem()
    except InputError:
        return ""
    share = float((problem.gamma_w * problem.gain).rsqrt()[0] / problem.first_guess.abs().max())
    if not _NOISY_SHARE < share < math.inf:
        return ""
    return f"up to {share:.0%} of the image's peak. --noise-reduction 0.7 would give a cleaner image"


def _plan(block: Block) -> str:
    """What calibration makes of the block, with the default settings."""
    settings = Settings()
    try:
        _, encoding = next(calibrate(block, settings))
    except InputError as error:
        return f"refuse it. {error}"
    assert encoding.flags is not None
    iterations = Engine(settings).solver_for(encoding).iterations
    solving = (
        f"run {iterations} iterations of {settings.solver}"
        + f" on {encoding.frames} frames together" * (encoding.frames > 1)
    )
    has_spikes = bool((encoding.flags & Flag.spikes.value).any())
    return ", ".join(
        ["leave out spikes"] * has_spikes + [*encoding.steps] + [solving] * (not encoding.is_direct)
    )
