"""A scan from readouts along a trajectory. As on the grid, columns run along the scanner's x."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.shots import Shots, off_grid_scan
from vamp_torch.io.arrays.stored import Stored
from vamp_torch.io.arrays.trajectories import Scaling, coordinates, samples_axis
from vamp_torch.io.guards import MAX_PLANE_SAMPLES, check_limit
from vamp_torch.io.readouts.geometry import placement
from vamp_torch.io.readouts.recording import Load, Recording, Space
from vamp_torch.io.readouts.rules import oriented
from vamp_torch.io.readouts.stacking import Stack
from vamp_torch.io.scan import Layout, Scan

_WIDEST_VIEW = 1.5  # of an oversampled readout's, this much is solved for: anatomy outside would streak


def recorded_off_grid_scan(
    format_name: str, recording: Recording, trajectory: Stored | None, scaling: Scaling
) -> Scan:
    image = recording.readouts["image"]
    is_stack = bool(np.ptp(recording.readouts["partition"][image]))
    readouts = oriented(recording, is_3d=is_stack).readouts[image]
    stack = Stack(readouts, {name: counter[image] for name, counter in recording.counters.items()}, True)
    chosen = [stack.image(key) for key in np.ndindex(stack.shape)]
    coils, shape = int(readouts["coils"][0]), (max(map(len, chosen)), int(readouts["samples"].max()))
    check_limit(coils * shape[0] * shape[1], MAX_PLANE_SAMPLES, "samples in one plane or stack")
    view = tuple(
        recon or encoded
        for recon, encoded in zip(recording.recon.field_of_view, recording.encoded.field_of_view, strict=True)
    )
    load_points = recording.load_points
    if trajectory is not None:
        load_points, is_pulseqs = _given_points(trajectory, readouts, chosen)
        if is_pulseqs and all(view[:2]):
            scaling = replace(scaling, view=(view[1] / 1000, view[0] / 1000))
    assert load_points is not None

    def load(number: int) -> Shots:
        shots = Shots(
            np.zeros((coils, *shape), np.complex64), np.zeros((*shape, 3), np.float32), np.zeros(shape, bool)
        )
        own = chosen[number]
        for row, (readout, samples, points) in enumerate(
            zip(own, recording.load(own), load_points(own), strict=True)
        ):
            count = samples.shape[1]
            shots.samples[:, row, :count], shots.measured[row, readout["first"] : max(readout["stop"], 0)] = (
                samples,
                True,
            )
            points = np.pad(points[:, :3], ((0, shape[1] - count), (0, 0)), "edge")
            shots.points[row, :, : points.shape[1]] = points[:, [1, 0, 2][: points.shape[1]]]
        if is_stack:
            steps = own["partition"] - (
                own["centre_partition"]
                if own["centre_partition"].any()
                else (own["partition"].max() + 1) // 2
            )
            shots.points[: len(own), :, 2] = steps[:, None] * np.abs(shots.points[..., :2]).max()
        return shots

    by_header = trajectory is None and scaling.matrix is None
    scaling, widen, loader = _by_the_header(recording, scaling, load) if by_header else (scaling, 1.0, load)
    scan = off_grid_scan(format_name, Layout(stack.shape, stack.axes, (0, 0)), loader, scaling, widen)
    return replace(
        scan,
        layout=_placed(scan.layout, stack, recording, view),
        noise_covariance=recording.noise_covariance,
        notes=(*recording.notes, *scan.notes),
    )


def _by_the_header(
    recording: Recording, scaling: Scaling, load: Callable[[int], Shots]
) -> tuple[Scaling, float, Callable[[int], Shots]]:
    """The header's matrix, and how much wider than the image its readout sees."""
    encoded, recon = recording.encoded, recording.recon
    columns, rows = (int(own or other) for own, other in zip(recon.matrix[:2], encoded.matrix, strict=False))
    if min(rows, columns) < 2:
        return scaling, 1, load
    ratio = encoded.field_of_view[0] / recon.field_of_view[0] if recon.field_of_view[0] else 1
    scaling = replace(scaling, matrix=(rows, columns))
    if ratio < 1.1:
        return scaling, 1, load
    # The trajectory may count cycles over either field of view.
    shrink = ratio if np.abs(load(0).points[..., :2]).max() > (1 + ratio) / 4 * max(rows, columns) else 1

    def shrunk(number: int) -> Shots:
        shots = load(number)
        return shots._replace(points=shots.points / shrink)

    return scaling, min(ratio, _WIDEST_VIEW), shrunk


def _given_points(trajectory: Stored, readouts: np.ndarray, images: list[np.ndarray]) -> tuple[Load, bool]:
    """For all the readouts in the file's order, or for each image's. Also whether it is laid out as Pulseq's."""
    for points in coordinates(trajectory):
        flat = np.moveaxis(points, samples_axis(np.nan_to_num(points)), -2).reshape(-1, points.shape[-1])
        for groups in ([readouts], images):
            if all(group["samples"].sum() == len(flat) for group in groups):
                starts = {
                    address: start
                    for group in groups
                    for address, start in zip(
                        group["address"].tolist(), np.cumsum(group["samples"]) - group["samples"], strict=True
                    )
                }
                return partial(_slices_of, flat, starts), points.shape[1:] == (3,)
    raise InputError(
        f"A trajectory of shape {trajectory.shape} does not fit the scan's {len(readouts)} readouts of "
        f"{readouts['samples'].max()} samples. Give one point for each sample, in the order of the readouts."
    )


def _slices_of(points: np.ndarray, starts: dict[int, int], readouts: np.ndarray) -> Iterator[np.ndarray]:
    for address, count in readouts[["address", "samples"]].tolist():
        yield points[starts[address] : starts[address] + count]


def _placed(layout: Layout, stack: Stack, recording: Recording, view: tuple[float, ...]) -> Layout:
    rows, columns = layout.image_shape
    depth = layout.stack[-1] if layout.count > np.prod(stack.shape) else 1
    size, space = (columns, rows, depth), Space((0, 0, 0), (*view[:2], recording.encoded.field_of_view[2]))
    spacing, affine = placement(stack.slices, size, size, space, along_readout=False)
    acquisition = replace(
        recording.acquisition, thickness=view[2] or None if depth == 1 else None, is_3d=depth > 1
    )
    return replace(layout, spacing=spacing, affine=affine, acquisition=acquisition)
