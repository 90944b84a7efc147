"""Whole scans through the engine: their blocks, and their images in memory."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np
import torch

from vamp_torch.devices import free_memory, require_memory
from vamp_torch.engine.assembly import assembly_for
from vamp_torch.engine.batches import solve_blocks
from vamp_torch.engine.images import Images, Solved
from vamp_torch.engine.solve import Engine, Watcher
from vamp_torch.errors import InputError
from vamp_torch.sampling.block import Block, SliceCalibration
from vamp_torch.sampling.reading import Maps, read_blocks, window_length
from vamp_torch.sampling.steps import sampling_of
from vamp_torch.sampling.volumes import with_noise_levels
from vamp_torch.scan import Scan

_RESULT_BYTES = 32  # for each pixel, while batches are joined


def blocks_of(
    engine: Engine,
    scan: Scan,
    maps: Maps = None,
    calibrations: Sequence[SliceCalibration] = (),
    *,
    needs_phase: bool = True,
) -> Iterator[Block]:
    """A slice that takes several blocks is calibrated here, so that they can be solved in any order.

    Unless it `needs_phase`, a fully sampled slice is spared its maps, and only its magnitudes are to be used.
    """
    reader, known = scan.reader(), dict(enumerate(calibrations))
    count, variances = reader.layout.series().shape[1], _variances_of_planes(engine, scan)
    frames = window_length(reader) if engine.settings.joins_frames else 1
    needs_maps = needs_phase or count > 1 or bool(reader.layout.acquisition.is_3d)
    blocks = read_blocks(reader, maps, frames=frames, to_calibrate=not calibrations)
    for block in with_noise_levels(blocks, reader, variances):
        (place,) = block.places
        block = replace(block, needs_maps=needs_maps)
        if count > frames and place.slice not in known:
            known[place.slice] = engine.calibration_of(block)
        # A later frame may alias what the first ones let us crop. It is then calibrated by itself.
        if calibrations or (known and sampling_of(block).can_take(block, known[place.slice])):
            block = block.with_calibrations([known[place.slice]])
        yield block


def solve_scan(
    engine: Engine,
    scan: Scan,
    maps: Maps = None,
    calibrations: Sequence[SliceCalibration] = (),
    *,
    watcher: Watcher | None = None,
    in_turn: bool = False,
    progress: Callable[[float], None] | None = None,
) -> tuple[Images, list[SliceCalibration]]:
    """The images of all planes, and each slice's calibration. `progress` is told the share that is done.

    If blocks are solved `in_turn`, the watcher sees each once, in order and in the caller's thread.
    """
    layout = scan.reader().layout
    needed = _RESULT_BYTES * layout.count * layout.image_shape[0] * layout.image_shape[1]
    require_memory(needed, free_memory(scan.device or torch.device("cpu")), "The result")

    blocks = blocks_of(engine, scan, maps, calibrations)
    # Tensors on a GPU stay with the caller's thread, whose stream may still be writing them.
    is_fed = engine.device.type != "cpu" and (scan.device is None or scan.device.type == "cpu")
    outcomes = (
        _in_turn(engine, blocks, watcher)
        if in_turn
        else solve_blocks(engine, blocks, watcher, reads_ahead=is_fed)
    )
    assembly = assembly_for(engine.settings, layout)
    planes, found = list[Images](), dict[int, SliceCalibration]()
    with closing(outcomes):
        for place, images, calibration in outcomes:
            found.setdefault(place.slice, calibration)
            planes += assembly.add(place, images)
            if progress:
                progress(len(planes) / layout.count)
    return Images.join(planes), [found[number] for number in sorted(found)]


def _in_turn(
    engine: Engine, blocks: Iterable[Block], watcher: Watcher | None
) -> Generator[Solved, None, None]:
    engine.measure_memory()
    for block in blocks:
        engine.batch_size(block)  # refuses a block that is too large
        yield from engine(block, watcher)


def _variances_of_planes(engine: Engine, scan: Scan) -> torch.Tensor | None:
    variances, stack = engine.settings.noise_variances(), scan.image_stack
    if variances is None:
        return None
    if variances.shape not in ((), stack, stack[-1:]):
        raise InputError(
            f"The noise variance has shape {variances.shape}, but the slices have shape {stack}. "
            "Give one value, or one for each slice."
        )
    return torch.tensor(np.broadcast_to(variances, stack).flatten())
