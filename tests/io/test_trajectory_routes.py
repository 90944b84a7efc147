"""Every documented way to give a non-Cartesian scan ends in the right image, with no warning."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from tests.io.builders import (
    acquisition,
    centred_fft,
    mrd_header,
    twix_block,
    write_cfl,
    write_hdf5,
    write_mrd,
    write_twix,
)
from tests.io.phantoms import coil_images, error_db, sampled, spiral, spokes
from vamp_torch import InputError, read, reconstruct

pytestmark = pytest.mark.filterwarnings("error::vamp_torch.ScanWarning")

IMAGES, POINTS, ARMS, ARM = coil_images(), spokes(44), spiral(6), spiral(1)
K = sampled(IMAGES, POINTS)
VOLUME = np.array([0.3, 0.8, 1, 0.5])[:, None, None, None] * IMAGES
STACK = centred_fft(sampled(VOLUME, POINTS), (0,))
WITH_KZ = np.stack([np.pad(POINTS, ((0, 0), (0, 0), (0, 1)), constant_values=z) for z in range(-2, 2)])
FLAT = WITH_KZ[2]
FRAMES = np.stack([spokes(44, first=44 * frame).reshape(-1, 2) for frame in range(2)])
SERIES = np.stack([IMAGES, IMAGES / 2])
SERIES_K = np.stack([sampled(*each) for each in zip(SERIES, FRAMES, strict=True)])


def solved(path, **options):
    """A stack is only gridded, which is quicker."""
    scan = read(path, **options)
    return reconstruct(
        scan, **{"solver": "zero-filled"} if len(scan.kspace) > 2 else {"preset": "fast"}
    ).image


def arrays(folder, kspace, points, **options):
    np.save(folder / "k.npy", kspace)
    np.save(folder / "t.npy", points)
    return solved(folder / "k.npy", trajectory=folder / "t.npy", **options)


def mrd(folder, kspace, points, *, discard=0, matrix=(24, 24, 1), **header):
    """(partitions, coils, shots, samples), at points whose first coordinate runs along the rows' axis."""
    records = [
        acquisition(plane[:, shot], shot, partition=z, points=points[shot, :, ::-1], discard_post=discard)
        for z, plane in enumerate(kspace)
        if plane.any()
        for shot in range(len(points))
    ]
    return write_mrd(folder / "a.mrd", mrd_header(matrix, trajectory="other", **header), records)


def matlab(folder):
    scipy.io.savemat(folder / "a.mat", {"raw": K.T, "k": (POINTS @ [1, 1j]).T / 24})
    return solved(folder / "a.mat", matrix=24)


def pulseq(folder):
    view = {f"sSliceArray.asSlice[0].d{name}FOV": 200 for name in ("Readout", "Phase")}
    np.save(folder / "t.npy", FLAT[..., [1, 0, 2]].reshape(-1, 3).T / 0.2)
    blocks = [twix_block(shot) for shot in K.swapaxes(0, 1)]
    return solved(write_twix(folder / "a.dat", view, blocks), trajectory=folder / "t.npy")


PLANES = {
    "ours": lambda to: solved(write_hdf5(to / "a.h5", kspace=K[None], trajectory=POINTS)),
    "ours, one shot": lambda to: arrays(to, sampled(IMAGES, ARM)[None], ARM),
    "BART": lambda to: solved(write_cfl(to / "k.cfl", K.T[None]), trajectory=write_cfl(to / "t.cfl", FLAT.T)),
    "SigPy": lambda to: arrays(to, K, POINTS),
    "torchkbnufft": lambda to: arrays(to, K.reshape(1, 2, -1), FRAMES[0].T * np.pi / 12, matrix=24),
    "mri-nufft": lambda to: arrays(to, K.reshape(2, -1), POINTS / 24, matrix=24),
    "MATLAB": matlab,
    "Pulseq": pulseq,
    "twixtools": lambda to: arrays(to, K.swapaxes(0, 1), POINTS),
    "mapVBVD": lambda to: arrays(to, K.transpose(2, 0, 1), POINTS),
    "weights in a third column": lambda to: arrays(to, K, np.dstack([POINTS, np.hypot(*POINTS.T).T])),
    "MRD": lambda to: solved(mrd(to, [sampled(IMAGES, ARMS)], ARMS)),
}
PARTIAL = STACK * (np.arange(4) > 0)[:, None, None, None]
STACKS = {
    "axis d": lambda to: arrays(to, STACK, POINTS, axes="dchw"),
    "axis d after the coils": lambda to: arrays(to, STACK.swapaxes(0, 1), POINTS, axes="cdhw"),
    "axis d, shots run together": lambda to: arrays(to, STACK.reshape(4, 2, -1), FRAMES[0], axes="dcw"),
    "axis d, the pattern repeated": lambda to: arrays(to, STACK, WITH_KZ[..., :2], axes="dchw"),
    "kz": lambda to: arrays(to, np.concatenate(STACK, 1), np.concatenate(WITH_KZ)),
    "kz, padded with zeros": lambda to: arrays(to, PARTIAL.swapaxes(0, 1), WITH_KZ),
    "MRD": lambda to: solved(mrd(to, PARTIAL, POINTS, matrix=(24, 24, 4)), matrix=24),
}


@pytest.mark.parametrize("route", PLANES)
def test_a_plane(tmp_path, route):
    assert error_db(PLANES[route](tmp_path), IMAGES) < -25


@pytest.mark.parametrize("route", STACKS)
def test_a_stack(tmp_path, route):
    assert error_db(STACKS[route](tmp_path), VOLUME) < -25


@pytest.mark.parametrize("points", [FRAMES.swapaxes(1, 2), FRAMES], ids=["torchkbnufft", "points last"])
def test_a_trajectory_for_each_item_of_a_batch(tmp_path, points):
    assert error_db(arrays(tmp_path, SERIES_K, points), SERIES) < -25


def test_skipped_partitions_are_refused(tmp_path):
    skipping = STACK * (np.arange(4) % 2 == 0)[:, None, None, None]
    with pytest.raises(InputError, match="some are skipped"):
        arrays(tmp_path, skipping, POINTS, axes="dchw")
    with pytest.raises(InputError, match="some are skipped"):
        read(mrd(tmp_path, skipping, POINTS, matrix=(24, 24, 4)))


@pytest.mark.parametrize("pattern", [ARMS, POINTS[:12]], ids=["spiral", "radial"])
@pytest.mark.parametrize(
    "length",  # in millimetres along rows and columns, over which the trajectory counts cycles
    [(48, 64), (60, 128), (128, 128), (64, 64), 2, 2 * 2 * np.pi, 1000, 1000 * 2 * np.pi, 10, 1],
)
def test_the_header_tells_an_mrd_trajectorys_unit(tmp_path, pattern, length):
    """The view is 48 x 64 mm in pixels of 2 mm, and the encoded one is wider along both axes."""
    points = pattern * [1, 32 / 24]
    kspace = sampled(coil_images((24, 32)), points)
    header = {"matrix": (64, 30, 1), "view": (128, 60, 5), "recon": (32, 24, 1), "recon_view": (64, 48, 5)}
    found = read(mrd(tmp_path, [kspace], points / [48, 64] * length, **header))
    assert_allclose(found.trajectory[0] / found.matrix, points / [24, 32], atol=1e-5)
    assert_allclose(found.spacing, (5, 2, 2))


@pytest.mark.parametrize("cycles", [1 / 24, 2], ids=["per pixel", "per view of the spokes"])
def test_oversampling_that_only_the_spacing_shows(tmp_path, cycles):
    images = coil_images((36, 36), size=0.9)  # of which the header shows the middle 24 x 24
    path = mrd(tmp_path, [1.5 * sampled(images, spokes(64) * 1.5)], spokes(64) * cycles, view=(200, 200, 5))
    assert read(path).matrix == (36, 36)
    assert error_db(solved(path), images[:, 6:30, 6:30]) < -25


@pytest.mark.parametrize("factor", [1.9, np.nan])
def test_the_points_of_discarded_samples_do_not_count(tmp_path, factor):
    points = np.concatenate([ARMS, ARMS[:, -9:] * factor], 1) / 24
    kspace = np.pad(sampled(IMAGES, ARMS), ((0, 0), (0, 0), (0, 9)), constant_values=5)
    assert error_db(solved(mrd(tmp_path, [kspace], points, discard=9)), IMAGES) < -25
