"""Samples that cannot be the k-space that they are taken for are named, and sound ones pass in silence."""

import numpy as np
import pytest

from tests.io.builders import (
    acquisition,
    acquisitions,
    centred_fft,
    mrd_header,
    random_complex,
    write_hdf5,
    write_mrd,
)
from tests.io.phantoms import coil_images, sampled, spiral, spokes
from vamp_torch import InputError, ScanWarning, read
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.simulation.scans import square_at_resolution

pytestmark = pytest.mark.filterwarnings("error::vamp_torch.ScanWarning")

SMOOTH, POINTS, ARMS = coil_images((48, 48), 4), spokes(34, 48), spiral(6, 48)
RADII = np.linalg.norm(POINTS, axis=-1)
MAPS = SMOOTH / np.linalg.norm(SMOOTH, axis=0)
IMAGES = MAPS * square_at_resolution(head_slice(), 48).numpy()
GRID = centred_fft(IMAGES) + 1e-3 * random_complex(4, 48, 48)
SPOKES, SPIRAL = sampled(IMAGES, POINTS), sampled(IMAGES, ARMS)
PROFILE = np.exp(-(np.linspace(-1.5, 1.5, 8) ** 4))[:, None, None, None]
FIDS = np.sin(np.linspace(0.3, 1.5, 9))[:, None] * np.exp((0.1j - 0.004) * np.arange(256))
Y, X = np.mgrid[-32:32, -32:32] / 32
DISC = (X**2 + Y**2 < 0.6) + 0j


def as_partitions(kspace):
    return centred_fft(PROFILE * kspace, (0,))


def opened(folder, kspace, points=None, axes=None):
    beside = {} if points is None else {"trajectory": points}
    return read(write_hdf5(folder / "a.h5", kspace=kspace, **beside), axes=axes)


WRONG = {
    "five spokes alone": (SPOKES[None, :, :5], None, None, "`trajectory`"),
    "a spiral alone": (SPIRAL[None], None, None, "`trajectory`"),
    "FIDs": (FIDS, None, None, "FIDs"),
    "spokes taken to start at the centre": (SPOKES, (POINTS - POINTS[:, :1]) / 2, None, "peaks 12 cycles"),
    "a spiral the other way round": (SPIRAL, ARMS[:, ::-1], None, "peaks 24 cycles"),
    "angles in another order": (SPOKES, spokes(34, 48, angle=np.pi / 34), None, "order of the trajectory"),
    "density weights": (SPOKES * RADII, POINTS, None, "weights"),
    "weights that lift the noise": (
        (sampled(SMOOTH, POINTS, 0.03) * np.maximum(RADII, 2)),
        POINTS,
        None,
        "weights",
    ),
    "partitions as slices": (as_partitions(GRID), None, None, "middle slices.*d in `axes`"),
    "a uniform slab as slices": (
        centred_fft(np.stack([GRID] * 16), (0,)) + 1e-3,
        None,
        None,
        "middle slices",
    ),
    "a stack as slices": (as_partitions(SPOKES), POINTS, "schw", "middle slices.*d in `axes`"),
    "a stack as coils": (as_partitions(SPOKES[:1])[:, 0], POINTS, None, "middle coils.*d in `axes`"),
    "slices as a stack": (PROFILE * SPOKES, POINTS, "dchw", "s in `axes`"),
    "coils as slices": (GRID, None, None, "c in `axes`"),
    "radial coils as slices": (SPOKES[:, None], POINTS, None, "c in `axes`"),
}
INTERLEAVED = np.arange(48) % 4 == np.arange(8)[:, None, None, None] % 4
SOUND = {
    "eight central lines": (GRID[None, :, 20:28], None, None),
    "lines that miss the centre": (GRID[None] * (np.arange(48) % 12 == 6), None, None),
    "slices that take turns at the centre": (PROFILE * GRID * INTERLEAVED, None, None),
    "slices that fade": (PROFILE * GRID * np.exp(1j * np.arange(8) ** 2)[:, None, None, None], None, None),
    "coils that are to stay apart": (GRID, None, "shw"),
    "3-D": (as_partitions(GRID), None, "dchw"),
    "a spike": (GRID[None] + 100 * ((np.arange(48) == 3) & (np.arange(48) == 5)[:, None]), None, None),
    "noise": (random_complex(3, 2, 40, 40), None, None),
    "noise on spokes": (random_complex(2, 34, 96), POINTS, None),
    "delayed spokes": (sampled(IMAGES, POINTS + 2 * np.diff(POINTS[:, :2], axis=1)), POINTS, None),
    "a burst in a spoke": (
        SPOKES + 100 * (np.arange(34) == 5)[:, None] * (np.arange(96) // 2 == 9),
        POINTS,
        None,
    ),
    "samples and points set to zero": (SPOKES * (RADII < 20), POINTS * (RADII < 20)[..., None], None),
    "three spokes": (SPOKES[:, :3], POINTS[:3], None),
    "a spiral inwards": (SPIRAL[..., ::-1], ARMS[:, ::-1], None),
}


@pytest.mark.parametrize("name", WRONG)
def test_what_does_not_fit_is_named(tmp_path, name):
    *given, remedy = WRONG[name]
    with pytest.warns(ScanWarning, match=remedy):
        opened(tmp_path, *given)


@pytest.mark.parametrize("name", SOUND)
def test_what_fits_passes(tmp_path, name):
    opened(tmp_path, *SOUND[name])


def scanner(folder, lines, *, is_labelled=True, **header):
    records = [acquisition(line, n * is_labelled) for n, line in enumerate(lines.swapaxes(0, 1))]
    return read(write_mrd(folder / "a.mrd", mrd_header((*lines.shape[:0:-1], 1), **header), records))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [(FIDS[None], "FIDs"), (SPOKES[:, :7], "`trajectory`"), (np.roll(GRID, 18, 2), "header")],
)
def test_readouts_are_checked_as_arrays_are(tmp_path, lines, cause):
    with pytest.warns(ScanWarning, match=cause):
        scanner(tmp_path, lines)


def epi(images, delay, phase, *, is_mirrored):
    kspace = centred_fft(images)
    late = centred_fft(images * np.exp(1j * (delay * np.linspace(-np.pi, np.pi, images.shape[-1]) + phase)))
    kspace[:, 1::2] = late[:, 1::2, :: -1 if is_mirrored else 1]
    return kspace + 0.01 * random_complex(*kspace.shape)


EPI = {
    "a centred disc": epi(DISC[None], -0.7, 0.3, is_mirrored=True),
    "only a phase": epi(DISC[None], 0, 0.4, is_mirrored=False),
    "only a delay": epi(IMAGES, 0.5, 0, is_mirrored=False),
    "only mirrored": epi(np.roll(IMAGES, (1, 9), (1, 2)), 1, 0, is_mirrored=True),
}


@pytest.mark.parametrize("is_labelled", [False, True])
@pytest.mark.parametrize("name", EPI)
def test_epi_is_refused_by_its_samples(tmp_path, name, is_labelled):
    with pytest.raises(InputError, match="EPI"):
        scanner(tmp_path, EPI[name], is_labelled=is_labelled)


def test_epi_in_an_array_is_refused_along_either_axis(tmp_path):
    for kspace in (EPI["only a phase"], EPI["only a phase"].swapaxes(1, 2)):
        with pytest.raises(InputError, match="EPI"):
            opened(tmp_path, kspace)


def test_epi_is_refused_with_its_trajectory_too(tmp_path):
    points = np.stack([X, Y], -1) / 2
    points[1::2] = points[1::2, ::-1]
    records = [acquisition(EPI["a centred disc"][:, n], n, points=points[n]) for n in range(64)]
    with pytest.raises(InputError, match="EPI"):
        read(write_mrd(tmp_path / "a.mrd", mrd_header((64, 64, 1), trajectory="other"), records))


@pytest.mark.parametrize(
    "image",
    [
        DISC * np.exp(3j * X * Y),
        ((np.abs(Y + 0.01) < 0.5) & (np.abs(X) < 0.7)) * np.exp(1j * (1.5 * Y + X * Y)),
        np.roll(DISC, 32, 0),
    ],
    ids=["symmetric", "half a view wide", "shifted by half a view"],
)
def test_objects_that_mimic_a_ghost_are_read(tmp_path, image):
    scanner(tmp_path, centred_fft(image[None]) + 1e-3 * random_complex(1, 64, 64))


def test_siemens_free_counters_keep_images_apart(tmp_path):
    records = acquisitions(GRID) + acquisitions(2 * GRID, user=(0, 1, 0, 0, 0, 0, 0, 0))
    found = read(write_mrd(tmp_path / "a.mrd", mrd_header((48, 48, 1), vendor="SIEMENS"), records))
    assert found.stack == {"idb": 2, "slice": 1}
    np.testing.assert_allclose(found.kspace, [GRID, 2 * GRID], 1e-6)
