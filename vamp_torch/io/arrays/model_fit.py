"""Whether samples fit their trajectory, and the names of their axes. Samples that lie close are alike."""

from collections.abc import Callable, Iterator

import numpy as np

from vamp_torch.io.arrays.axes import COIL, COLUMN, READOUT, ROW, SLICE
from vamp_torch.io.arrays.peaks import CLEAR_PEAK, are_partitions, central, energy_of, peak_of, tamed
from vamp_torch.io.arrays.planes import Where
from vamp_torch.io.arrays.stored import Named

_FAR_ON_A_TRAJECTORY = 5  # cycles per field of view: gradient delays move it too
_SHORTEST_LINE, _FEWEST_SHOTS, _MOST_SHOTS = 16, 16, 256
_SHADING = 0.11  # cycles per pixel, above which lies detail
WINDOW, _FEW = 64, 6  # entries of an axis that are read; a few slices suffice if they are about as strong


def trajectory_warnings(samples: np.ndarray, points: np.ndarray, measured: np.ndarray) -> Iterator[str]:
    """For (coils, shots, length) samples, at points in cycles per field of view."""
    energy, radii = energy_of(samples) * measured, np.linalg.norm(points, axis=-1)
    # A zero is a gap, unless a weight of zero made it, at the centre.
    near = (energy > 0) & (radii < _FAR_ON_A_TRAJECTORY)
    measured = measured & ((energy > 0) | np.roll(near, 1, 1) | np.roll(near, -1, 1))
    if not (shots := energy.any(1)).any():
        return
    # Spikes move the peak of a few shots, and a wrong trajectory that of most.
    peaks = np.take_along_axis(radii, energy.argmax(1)[:, None], 1)[:, 0]
    offset = np.median((peaks - radii.min(1, initial=np.inf, where=measured))[shots])
    peak = peak_of(energy)
    if peak and min(offset, radii[peak] - radii[measured].min()) > _FAR_ON_A_TRAJECTORY:
        yield (
            f"The signal peaks {radii[peak]:.0f} cycles per field of view from the trajectory's k = 0. "
            "Check that the trajectory belongs to this scan and follows the order of the samples, and that "
            "the samples are not density-compensated."
        )
    elif _is_weighted(energy[measured], radii[measured], len(samples)):
        yield (
            "The samples are weak where the trajectory is dense, as after density compensation. "
            "Give them without their weights, or check that the trajectory belongs to this scan."
        )
    elif _neighbours_differ(samples * measured, points, radii):
        yield (
            "Shots that are neighbours in the trajectory are no more alike than any others. "
            "Check the order of the trajectory's angles."
        )


def _is_weighted(energy: np.ndarray, radii: np.ndarray, coils: int) -> bool:
    """Density weights cut a dip at k = 0, and lift the outer noise."""
    rings = np.ceil((radii - radii.min() - 0.1) / 0.5)
    # A peak that is only displaced is stronger on one side, so the weaker samples of each ring decide.
    centre, *around = (np.quantile(energy[rings == ring], 0.25) if ring in rings else 0 for ring in range(3))
    by_chance = np.exp(-6 / (coils * np.count_nonzero(rings == 0)) ** 0.5)
    is_more_than_noise = max(around) > 2 * np.median(energy) or centre < by_chance * np.quantile(energy, 0.25)
    middle, outer = (energy[np.abs(radii - at * radii.max()) < 0.1 * radii.max()] for at in (0.45, 0.9))
    count = min(len(middle), len(outer))
    rises = count and np.median(outer) > (1.2 + 8 / count**0.5) * np.median(middle)
    # The dip must be deeper where the energy falls as steeply as k-space's does, and in a single coil,
    # whose signal may cancel at k = 0.
    dip = (0.15 if energy.max() > 1000 * np.median(energy) else 0.5) * (0.3 if coils == 1 else 1)
    return bool(rises or (centre < dip * max(around) and is_more_than_noise))


def _neighbours_differ(samples: np.ndarray, points: np.ndarray, radii: np.ndarray) -> bool:
    """Whether each shot has a close match near the centre, and it is not the shot that lies beside it."""
    central = np.flatnonzero(radii[0] < radii[0].min() + _FAR_ON_A_TRAJECTORY)
    shots = np.flatnonzero(samples[:, :, central].any((0, 2)))[:_MOST_SHOTS]
    if len(shots) < _FEWEST_SHOTS:
        return False
    values = np.moveaxis(samples[:, shots[:, None], central], 1, 0).reshape(len(shots), -1).astype(complex)
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    paths = points[shots[:, None], central].reshape(len(shots), -1).astype(float)
    itself = np.diag(np.full(len(shots), np.inf))
    unlike = 1 - np.abs(values @ values.conj().T) ** 2 + itself
    beside = (np.square(paths).sum(1) - 2 * paths @ paths.T + itself).argmin(1)
    best, typical, found = map(np.median, (unlike.min(1), unlike, unlike[np.arange(len(shots)), beside]))
    return bool(found > max(0.5 * typical, 5 * best, 1e-3))


def misnamed_axes(
    kspace: Named,
    where: Where,
    coils: np.ndarray,
    on_grid: Callable[[np.ndarray], np.ndarray],
    *,
    is_guess: bool,
) -> Iterator[str]:
    """`coils` are the samples at `where`, a part of one plane, and `on_grid` makes such parts Cartesian."""

    def placed(values: np.ndarray) -> np.ndarray:
        values = tamed(values)
        return on_grid(values * values[values.any((1, 2))].all(0))  # a mask may change from slice to slice

    coils, axis = placed(coils), READOUT if READOUT in kspace.sizes else SLICE
    strengths = energy_of(coils.T).sum(0)

    def along_axis(count: int) -> np.ndarray:
        picks: Where = {COIL: int(strengths.argmax()), axis: central(kspace.size(axis), count)}
        return placed(kspace.take(where | picks, (axis, ROW, COLUMN)))

    stack = along_axis(_FEW) if axis in kspace.sizes else coils[:1]
    if axis == READOUT or np.ptp(levels := energy_of(stack.T).sum(0)) > 0.75 * levels.max():
        stack = along_axis(WINDOW)
    # The coil nearest the object is strongest too, but not by this much.
    stands_out = len(coils) > 4 and strengths[len(coils) // 2] > 3 * CLEAR_PEAK * np.median(strengths)
    remedy = "If they are {}, name that axis {} in --axes.".format
    if axis == READOUT:
        if are_partitions(np.fft.fftshift(np.fft.fft(stack, axis=0), 0)):
            yield (
                "The energy does not peak in the middle partitions, as it should in 3-D k-space. "
                f"{remedy('slices', 's')}"
            )
    elif are_partitions(stack):
        yield f"The energy peaks in the middle slices. {remedy('partitions of k-space', 'd')}"
    elif is_guess and stands_out and are_partitions(coils):
        yield f"The energy peaks in the middle coils. {remedy('partitions of k-space', 'd')}"
    elif is_guess and _are_coils(stack):
        yield f"The slices all show the same anatomy with different shading. {remedy('coils', 'c')}"


def _are_coils(planes: np.ndarray) -> bool:
    """Whether (planes, H, W) k-space shows one anatomy under unlike shading, which slices do not."""
    planes = planes[planes.any((1, 2))]
    if len(planes) < 2 or min(np.ptp(np.nonzero(planes[0]), axis=1)) < _SHORTEST_LINE:  # it shows no detail
        return False
    images = np.abs(np.fft.fft2(planes))
    blur = np.outer(*(np.exp(-((np.fft.fftfreq(side) / _SHADING) ** 2)) for side in images.shape[1:]))
    own = np.fft.ifft2(np.fft.fft2(images) * blur).real
    others, theirs = (np.roll(each, (len(images) + 1) // 2, 0) for each in (images, own))
    # Each image, given the other's shading.
    shading, detail = (
        np.median(1 - _likeness(*pair))
        for pair in ((own, theirs), ((images - own) * theirs, (others - theirs) * own))
    )
    return bool(shading > 0.04 and detail < min(2 * shading, 0.4))


def _likeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(first, axis=(1, 2)) * np.linalg.norm(second, axis=(1, 2))
    return np.asarray((first * second).sum((1, 2)) / norms.clip(min=1e-300))
