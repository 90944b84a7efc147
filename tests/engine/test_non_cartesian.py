"""Radial and spiral scans, from other tools' layouts to the image."""

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from numpy.testing import assert_allclose

from tests.engine.test_coils import HEAD, MAPS, error
from tests.io.builders import (
    acquisition,
    mrd_header,
    twix_block,
    write_cfl,
    write_hdf5,
    write_mrd,
    write_twix,
)
from vamp_torch import InputError, NonCartesian, estimate_maps, read, reconstruct
from vamp_torch.calibration.delays import delayed
from vamp_torch.simulation.synthesis import white_noise
from vamp_torch.simulation.trajectories import radial, spiral

SHAPE = (64, 64)
SPOKES = radial(SHAPE, 16)


def measure(points, maps=MAPS[::2], image=HEAD):
    kspace = NonCartesian(points, SHAPE, maps)(image[None])[0]
    return kspace + 0.002 * white_noise(np.random.default_rng(0), kspace)


def solve(kspace, points, **options):
    return reconstruct(kspace, trajectory=points, **{"preset": "fast"} | options).image


TRUTH = (MAPS[::2] * HEAD).norm(dim=0)
K, P = measure(SPOKES).numpy(), SPOKES.numpy()
WITH_KZ = np.pad(P, ((0, 0), (0, 0), (0, 1)))


@pytest.mark.parametrize(
    "points",
    [SPOKES, spiral(SHAPE, 4, 3), spiral(SHAPE, 4, 3, power=1)],
    ids=["radial", "spiral", "aliased centre"],
)
def test_an_undersampled_scan_needs_nothing_but_its_trajectory(points):
    plain, image = (solve(measure(points), points, solver=solver) for solver in ("zero-filled", "dd-vamp++"))
    assert error(image, TRUTH) < min(-21, error(plain, TRUTH) - 6)


def test_one_coil_keeps_its_phase():
    image = solve(measure(points := radial(SHAPE, 32), None), points)
    assert (image - HEAD).norm() < 0.1 * HEAD.norm()


def test_delays_and_the_phase_of_each_spoke_are_corrected():
    true_points = delayed(SPOKES[None], torch.tensor([[-1.2, -0.7, 0.2]]))[0]
    kspace = measure(true_points) * torch.exp(0.5j * torch.sin(torch.arange(16.0)))[:, None]
    assert error(solve(kspace, SPOKES), TRUTH) < error(solve(measure(SPOKES), SPOKES), TRUTH) + 0.7


@pytest.mark.parametrize("points", [radial(SHAPE, 101, golden=False), spiral(SHAPE, 8, 1, power=1)])
def test_a_full_scan_gets_a_plain_least_squares_image(points):
    def unusable(noisy, sigma):
        raise AssertionError("a full scan needs no prior")

    plain, image = (
        solve(measure(points), points, solver="zero-filled"),
        solve(measure(points), points, denoiser=unusable),
    )
    assert error(image, TRUTH) < min(-25, error(plain, TRUTH) - 1)


def test_frames_pool_their_spokes_for_the_maps():
    points = radial(SHAPE, 48).view(8, 6, -1, 2)
    frames = torch.stack([measure(each) for each in points])
    together, alone = (
        reconstruct(frames[:count], trajectory=points[:count], axes=axes, iterations=1).maps[0]
        for axes, count in (("tchw", 8), ("schw", 1))
    )
    misses = [
        (maps.abs() - MAPS[::2].abs() / MAPS[::2].norm(dim=0)).mul(HEAD).norm() for maps in (together, alone)
    ]
    assert misses[0] < 0.7 * misses[1]


def twix_of(path, kspace):
    view = {f"sSliceArray.asSlice[0].d{name}FOV": 200 for name in ("Readout", "Phase")}
    return write_twix(path, view, [twix_block(shot) for shot in kspace.transpose(1, 0, 2)])


def save(path, array):
    np.save(path, array)
    return path


LAYOUTS = {
    "ours": lambda to: (write_hdf5(to / "a.h5", kspace=K[None], trajectory=P), None),
    "BART": lambda to: (write_cfl(to / "k.cfl", K.T[None]), write_cfl(to / "t.cfl", WITH_KZ.T)),
    "SigPy": lambda to: (save(to / "k.npy", K), save(to / "t.npy", P)),
    "torchkbnufft": lambda to: (
        save(to / "k.npy", K.reshape(1, 4, -1)),
        save(to / "t.npy", P.reshape(-1, 2).T * np.pi / 32),
    ),
    "mri-nufft": lambda to: (save(to / "k.npy", K.reshape(4, -1)), save(to / "t.npy", P / 64)),
    "MATLAB": lambda to: (
        scipy.io.savemat(to / "a.mat", {"raw": K.T, "k": (P @ [1, 1j]).T / 64}) or to / "a.mat",
        None,
    ),
    "weights": lambda to: (
        save(to / "k.npy", K),
        save(to / "t.npy", np.dstack([P, np.linalg.norm(P, axis=2)])),
    ),
    "Pulseq": lambda to: (
        twix_of(to / "a.dat", K),
        save(to / "t.npy", WITH_KZ[..., [1, 0, 2]].reshape(-1, 3).T / 0.2),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_tools_layout_reads_alike(tmp_path, layout):
    path, trajectory = LAYOUTS[layout](tmp_path)
    # Units of the pixel imply the spokes' own field of view, which is oversampled.
    found = read(
        path, trajectory=trajectory, matrix=64 if layout in ("torchkbnufft", "mri-nufft", "MATLAB") else None
    )
    assert found.matrix == SHAPE
    assert_allclose(found.kspace[0], K)
    assert_allclose(found.trajectory[0], P, atol=1e-4)


@pytest.mark.parametrize("scale", [1, 1 / 64, 2])
@pytest.mark.parametrize("name", ["radial", "cartesian"])
def test_mrd_whatever_its_units_and_its_header_say(cli, tmp_path, scale, name):
    records = [acquisition(K[:, shot], shot, points=scale * P[shot, :, ::-1]) for shot in range(16)]
    header = mrd_header(
        (128, 16, 1), recon=(64, 64, 1), view=(400, 200, 5), recon_view=(200, 200, 5), trajectory=name
    )
    assert (
        cli(
            "recon",
            write_mrd(tmp_path / "a.mrd", header, records),
            "-o",
            tmp_path / "out.h5",
            "--preset",
            "fast",
        ).err
        == ""
    )
    with h5py.File(tmp_path / "out.h5") as file:
        image = torch.tensor(file["reconstruction"][0])
        assert_allclose(file.attrs["spacing"], (5, 3.125, 3.125))
    assert error(image, TRUTH) < -20


@pytest.mark.parametrize("form", ["kz", "axis", "mrd"])
def test_a_stack_of_stars_becomes_planes(tmp_path, form):
    planes = np.stack([K * 1j**index * index for index in range(4)])
    stack = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(planes, 0), axis=0, norm="ortho"), 0)
    if form == "kz":
        points = np.concatenate([WITH_KZ + np.array([0, 0, z - 2]) for z in range(4)])
        found = read(
            save(tmp_path / "k.npy", np.concatenate(stack, 1)), trajectory=save(tmp_path / "t.npy", points)
        )
    elif form == "axis":
        found = read(save(tmp_path / "k.npy", stack), trajectory=save(tmp_path / "t.npy", P), axes="dchw")
    else:
        records = [
            acquisition(stack[z, :, s], s, partition=z, points=P[s, :, ::-1]) for s, z in np.ndindex(16, 4)
        ]
        found = read(
            write_mrd(tmp_path / "a.mrd", mrd_header((64, 64, 4), trajectory="radial"), records), matrix=64
        )
    assert_allclose(found.kspace, planes, atol=1e-4)


def test_maps_of_the_images_size_serve_a_view_that_was_widened(tmp_path):
    records = [acquisition(K[:, s], s, points=P[s, :, ::-1]) for s in range(16)]
    path = write_mrd(tmp_path / "a.mrd", mrd_header((64, 64, 1), trajectory="radial"), records)
    wide, narrow = read(path), read(path, matrix=64)
    maps = estimate_maps(narrow)
    images = [torch.from_numpy(reconstruct(scan, maps=maps, preset="fast").image) for scan in (wide, narrow)]
    assert wide.matrix == (96, 96) and error(*images) < -20


@pytest.mark.parametrize(("reach", "side"), [(63, 128), (63.5, 128), (64.4, 128), (86, 172), (49.5, 100)])
def test_the_matrix_is_the_one_that_was_meant(tmp_path, reach, side):
    points = np.linspace(-reach, reach, 128)[:, None] * (P[:, :1] / 32)
    assert read(write_hdf5(tmp_path / "a.h5", kspace=K, trajectory=points)).matrix == (side, side)


@pytest.mark.parametrize(
    ("points", "options", "cause"),
    [
        (np.dstack([P, P[..., 0]]), {}, "truly 3-D"),
        (WITH_KZ + np.arange(16)[:, None, None] // 8 * [0, 0, 1], {}, "changes from one partition"),
        (np.where(P > 31, np.nan, P), {}, "NaN"),
        (P[:, 1:], {}, "does not fit"),
        (P / 32, {}, "`trajectory_units`"),
        (P * 5, {}, "`matrix`"),
        (spiral(SHAPE, 16, 1)[:, :128].numpy() / 64, {}, "`matrix`"),
        (P, {"matrix": 5000}, "1024"),
        (P, {"mask": np.ones((16, 127))}, "does not fit k-space of 16 x 128"),
        (None, {"matrix": 64}, "`trajectory`"),
    ],
)
def test_refusals(points, options, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(K, trajectory=points, **options)


def test_a_file_with_a_trajectory_takes_no_mask(tmp_path):
    np.save(tmp_path / "mask.npy", np.ones(128))
    with pytest.raises(InputError, match="takes no mask"):
        read(write_hdf5(tmp_path / "a.h5", kspace=K, trajectory=P), mask=tmp_path / "mask.npy")


@pytest.mark.parametrize("pattern", ["radial", "spiral"])
def test_simulate_info_recon_and_evaluate(cli, tmp_path, pattern):
    scan, out = tmp_path / "scan.h5", tmp_path / "out.nii.gz"
    cli("simulate", "--size", 64, "--coils", 4, "--pattern", pattern, "--acceleration", 3, "-o", scan)
    assert "cycles per field of view (inferred); matrix 64 x 64" in cli("info", scan).out
    assert cli("recon", scan, "-o", out, "--preset", "fast").err == ""
    assert float(cli("evaluate", out, scan).out.split()[-1]) < -22


def test_many_spokes_in_order_are_not_taken_for_samples(tmp_path):
    points = radial(SHAPE, 210, golden=False).numpy()
    found = read(
        save(tmp_path / "k.npy", np.ones((4, 210 * 128), "c8")), trajectory=save(tmp_path / "t.npy", points)
    )
    assert_allclose(found.trajectory[0], points)


def test_as_many_slices_as_coils_keep_their_places(tmp_path):
    kspace, points = K * np.arange(1, 5)[:, None, None, None], np.stack([P] * 4)
    assert_allclose(
        read(write_hdf5(tmp_path / "a.h5", kspace=kspace, trajectory=points, mask=np.eye(64))).kspace,
        kspace,
        1e-6,
    )
    as_barts = (
        kspace.T.reshape(1, 128, 16, 4, *[1] * 6, 4),
        np.stack([WITH_KZ] * 4).T.reshape(3, 128, 16, *[1] * 7, 4),
    )
    paths = [
        write_cfl(tmp_path / name, array) for name, array in zip(("k.cfl", "t.cfl"), as_barts, strict=True)
    ]
    assert_allclose(read(paths[0], trajectory=paths[1]).kspace, kspace, 1e-6)


@pytest.mark.parametrize(
    ("scale", "matrix", "side"), [(1 / 64, None, 64), (1 / 64, 128, 128), (1, None, 64), (2, None, 64)]
)
def test_the_voxel_keeps_its_size_beside_a_twix_file(tmp_path, scale, matrix, side):
    settings = {f"sSliceArray.asSlice[0].d{name}FOV": 256 for name in ("Readout", "Phase")}
    settings |= {"sKSpace.lBaseResolution": 64, "sKSpace.lPhaseEncodingLines": 64, "sKSpace.ucTrajectory": 2}
    blocks = [twix_block(K[:, shot], Lin=shot, flags=["REFLECT"] * (shot % 2)) for shot in range(16)]
    path, points = write_twix(tmp_path / "a.dat", settings, blocks), (scale * WITH_KZ).reshape(-1, 3)
    found = read(path, trajectory=save(tmp_path / "t.npy", points), matrix=matrix)
    assert (found.spacing[1:], reconstruct(found, solver="zero-filled").image.shape) == (
        (4, 4),
        (1, side, side),
    )


def test_a_stack_has_the_headers_depth_without_its_oversampling(tmp_path):
    records = [acquisition(K[:, s], s, partition=z, points=P[s]) for s in range(16) for z in range(2, 8)]
    header = mrd_header(
        (64, 64, 8), recon=(64, 64, 6), view=(64, 64, 40), recon_view=(64, 64, 30), trajectory="radial"
    )
    found = read(write_mrd(tmp_path / "a.mrd", header, records))
    assert (found.stack, found.spacing) == ({"slice": 6}, (5, 1, 1))
    assert np.abs(found.kspace).sum((1, 2, 3)).argmax() == 3


def test_spokes_under_a_cartesian_header_are_doubted(cli, tmp_path):
    records = [acquisition(K[:, shot], shot) for shot in range(16)]
    assert "--trajectory" in cli("info", write_mrd(tmp_path / "a.mrd", mrd_header((128, 16, 1)), records)).out
