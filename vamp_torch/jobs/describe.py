"""What a file holds and what `recon` would do with it."""

import json
import math
from pathlib import Path

import torch

from vamp_torch.denoisers.checkpoint import load_network
from vamp_torch.denoisers.loading import describe_arithmetic
from vamp_torch.devices import choose_device
from vamp_torch.engine.checks import flag_messages
from vamp_torch.engine.error_map import NOT_CALIBRATED, WITHOUT_NOISE_REDUCTION
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import InputError
from vamp_torch.io.guards import NotKspaceError
from vamp_torch.io.outputs import stored_record
from vamp_torch.io.readers import open_files
from vamp_torch.io.record import FRAMES_ALONE, INCOMPLETE, SIDE_OUTPUTS, Record, describe_frames_alone
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.sampling.block import Block, Prepared
from vamp_torch.sampling.coils import has_maps
from vamp_torch.sampling.reading import read_blocks, window_length
from vamp_torch.sampling.steps import encode, sampling_of
from vamp_torch.settings import Settings
from vamp_torch.settings.choices import kinds_of

_NOISY_SHARE = 0.03  # of the peak


def describe_machine() -> dict[str, str]:
    device = choose_device()
    return {
        "torch": torch.__version__,
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        "precision": describe_arithmetic(device),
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
    block = next(read_blocks(scan, maps, frames=window_length(scan), slices=[layout.stack[-1] // 2]))
    block, plan = _calibrated_with_plan(block)
    facts = {
        "format": scan.format,
        "images": " x ".join(
            f"{size} {'frame' if name == 'time' else name}" + "s" * (size != 1)
            for size, name in zip(layout.stack, layout.stack_axes, strict=True)
        ),
        "coils": str(scan.coils),
        **sampling_of(block).describe(block),
        "notes": "; ".join(scan.notes),
        "warnings": " ".join(scan.warnings),
        "output": _by(layout.image_shape),
        "spacing": f"{_by(layout.spacing)} mm (slices, rows, columns)" if layout.spacing else "",
        **plan,
    }
    return {name: value for name, value in facts.items() if value}


def _describe_output(record: Record) -> dict[str, str]:
    kind = SIDE_OUTPUTS.get(str(record.get("holds")), "a reconstruction").partition(" ")[2]
    facts = {"format": f"vamp-torch {kind}", "settings": json.dumps(record["settings"])}
    if INCOMPLETE in record:
        facts[INCOMPLETE] = record[INCOMPLETE]
    if "flags" in record:
        facts["flags"] = " ".join(flag_messages(record["flags"], record["settings"])) or "none"
    if FRAMES_ALONE in record:
        facts["frames"] = describe_frames_alone(record[FRAMES_ALONE])
    if "worst_planes" in record:
        facts["worst slice"] = (
            f"{record['worst_planes'][0]}, with a predicted NMSE of {record['worst_nmse_db'][0]} dB"
        )
    settings, warnings = record["settings"], list(record.get("warnings", ()))
    warnings += [NOT_CALIBRATED] * (settings.get("error_map_calibrated") is False)
    warnings += [WITHOUT_NOISE_REDUCTION] * bool(
        settings.get("error_map") and settings.get("noise_reduction")
    )
    if warnings:
        facts["warnings"] = " ".join(warnings)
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


@torch.no_grad()
def _calibrated_with_plan(block: Block) -> tuple[Block, dict[str, str]]:
    """The block with its calibration, and what `recon` would do with it by default."""
    engine = Engine(Settings(device="cpu"))
    try:
        prepared = engine.calibrated(block)
        plan = {"recon would": ", ".join(_steps(engine, prepared)), "noise": _noise_advice(engine, prepared)}
    except InputError as error:
        return block, {"recon would": f"refuse it. {error}"}
    return block.with_calibrations(prepared.calibrations), plan


def _steps(engine: Engine, block: Prepared) -> list[str]:
    sampling = sampling_of(block)
    steps = ["leave out spikes"] * bool(block.has_spikes.any())
    if block.frames > 1 and not sampling.suits_joint_solve(block)[0]:
        block = block.by_frame()[[int(block.unit.ne(0).int().argmax())]]
    if not engine.needs_solver(block)[0]:
        return [*steps, *sampling.steps(block, is_solved=False)]
    solver = engine.solver_of(kinds_of(encode(block, engine.settings.operator_options))[0])
    solving = f"run {solver.iterations} iterations of {engine.settings.solver}"
    together = f" on {block.frames} frames together" * (block.frames > 1)
    return [*steps, *sampling.steps(block, is_solved=True), solving + together]


def _noise_advice(engine: Engine, block: Prepared) -> str:
    if block.models and not has_maps(block):
        return ""
    problem = encode(block, engine.settings.operator_options).problem()
    share = float((problem.gamma_w * problem.gain).rsqrt()[0] / problem.first_guess.abs().max())
    if not _NOISY_SHARE < share < math.inf:
        return ""
    return f"up to {share:.0%} of the image's peak. --noise-reduction 0.7 would give a cleaner image"
