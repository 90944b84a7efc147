"""Averages, in arrays and raw files alike: their phases, and whether they are averages at all.

Each function takes `repeats`, the central samples as (repeats, coils, H, W), with zeros where not measured.
"""

import itertools
from collections.abc import Mapping
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vamp_torch.io.arrays.axes import AVERAGE, COIL, COLUMN, READOUT, ROW, SLICE
from vamp_torch.io.arrays.peaks import CLEAR_PEAK, central, energy_of, tamed
from vamp_torch.io.arrays.stored import Index, Named, Stored

REPEAT = "repeat"  # the axis of repeats that stay apart
KEPT_APART = (
    "The repeats of each line differ by more than noise and a constant phase, so each gives its own image. "
    "If they are averages, average the images' magnitudes."
)
_MOST_LOST = 0.05  # of the signal's energy
_LEAST_PHASE = 0.02  # radians
_SIDE, _KERNEL = 32, 3


def gains_of(repeats: np.ndarray, reference: np.ndarray | None = None) -> np.ndarray:
    """The complex factor by which each repeat differs from those before it, or 1 where nothing shows one.

    A (coils, H, W) `reference` scan relates repeats that share no samples.
    """
    gains, known = np.ones(len(repeats), complex), repeats[0]
    for number, repeat in enumerate(repeats[1:], 1):
        if (shared := known.any(0) & repeat.any(0)).any():
            gains[number] = _gain(known[:, shared], repeat[:, shared])
        elif reference is not None:
            gains[number] = _phase_between_interleaves(known, repeat, reference)
        known = np.where(known.any(0), known, repeat / gains[number])
    return np.where(np.abs(np.angle(gains)) < _LEAST_PHASE, np.abs(gains), gains)


def _gain(known: np.ndarray, repeat: np.ndarray) -> complex:
    product, norms = np.vdot(known, repeat), (np.linalg.norm(known), np.linalg.norm(repeat))
    coherence, by_chance = min(abs(product) / (norms[0] * norms[1]), 1), known.size**-0.5
    if coherence < min(5 * by_chance, 0.9):
        return 1
    is_turned = abs(np.angle(product)) > 3 * by_chance * (1 - coherence**2) ** 0.5 / coherence
    return complex(norms[1] / norms[0] * (product / abs(product) if is_turned else 1))


def _phase_between_interleaves(known: np.ndarray, repeat: np.ndarray, reference: np.ndarray) -> complex:
    """The one with which their small patches obey the linear relations among the reference's."""

    def patches(kspace: np.ndarray, measured: np.ndarray) -> np.ndarray:
        windows = sliding_window_view(kspace, (_KERNEL, _KERNEL), (1, 2))
        chosen = windows[:, sliding_window_view(measured, (_KERNEL, _KERNEL)).all((2, 3))]
        return chosen.swapaxes(0, 1).reshape(-1, len(kspace) * _KERNEL**2)

    if min(*known.shape[1:], *reference.shape[1:]) < _KERNEL or not reference.any():
        return 1
    examples = patches(reference, np.asarray(reference.any(0)))
    gram = examples.conj().T @ examples
    weights = np.linalg.pinv(gram + 1e-6 * np.trace(gram) * np.eye(len(gram)), hermitian=True)
    first, second = (patches(each, np.asarray((known + repeat).any(0))) for each in (known, repeat))
    product = -np.vdot(first @ weights, second)
    return complex(product / abs(product)) if product else 1


def scatter_of(repeats: np.ndarray) -> float:
    """The share of the signal's energy that their mean loses, other than noise."""
    counts = repeats.any(1).sum(0)
    if not (shared := counts > 1).any():
        return 0
    values, counts = repeats[:, :, shared], counts[shared]
    power = energy_of(values).sum(0) / counts
    scatter = power - energy_of(values.sum(0) / counts)
    strong = power > CLEAR_PEAK * np.median(power)
    return float((scatter[strong] - np.median(scatter)).sum() / power[strong].sum()) if strong.any() else 0


def would_cancel(repeats: np.ndarray) -> bool:
    """Even with the best constant phase for each."""
    return scatter_of(repeats / gains_of(repeats)[:, None, None, None]) > _MOST_LOST


def central_repeats(kspace: Named, where: Mapping[str, int | slice]) -> np.ndarray:
    picks = {**where, READOUT: kspace.size(READOUT) // 2, ROW: central(kspace.size(ROW), _SIDE)}
    return tamed(kspace.take(picks, (AVERAGE, COIL, ROW, COLUMN)))


def without_averages(kspace: Named, reference: Named | None = None) -> tuple[Named, tuple[str, ...]]:
    """The array's mean over its averages, or else the same array with them apart, and a warning."""
    if AVERAGE not in kspace.sizes:
        return kspace, ()
    stack = [name for name in kspace.sizes if name not in (AVERAGE, COIL, READOUT, ROW, COLUMN)]
    if would_cancel(central_repeats(kspace, {name: kspace.size(name) // 2 for name in stack})):
        names = tuple(REPEAT if name == AVERAGE else name for name in kspace.names)
        return Named(kspace.array, names), (KEPT_APART,)
    axis, shape = kspace.names.index(AVERAGE), kspace.array.shape
    axes = [kspace.names.index(name) for name in stack]
    coil_axes = tuple(index for index, name in enumerate(kspace.names) if name == COIL)

    @cache
    def turns(*plane: int) -> np.ndarray:
        where = dict(zip(stack, plane, strict=True))
        lines = None if reference is None else central_repeats(reference, {SLICE: where.get(SLICE, 0)})[0]
        return np.exp(-1j * np.angle(gains_of(central_repeats(kspace, where), lines)))

    def load(index: Index) -> np.ndarray:
        picks = [range(shape[each])[index[each]] for each in axes]
        factors = np.array([turns(*plane) for plane in itertools.product(*picks)])
        sizes = [len(picks[axes.index(each)]) if each in axes else 1 for each in range(len(shape))]
        total, counts = np.zeros((), complex), np.zeros((), int)
        with np.errstate(invalid="ignore"):
            for average in range(shape[axis]):
                values = kspace.array.load((*index[:axis], slice(average, average + 1), *index[axis + 1 :]))
                total = total + values * factors[:, average].reshape(sizes)
                counts = counts + (values != 0).any(coil_axes, keepdims=True)
            return total / np.maximum(counts, 1)

    return Named(Stored((*shape[:axis], 1, *shape[axis + 1 :]), "c", load), kspace.names), ()
