"""What one call gives, edited or not, goes into the next."""

from copy import deepcopy

import h5py
import numpy as np
import pytest
import torch

from tests.api.test_daily_work import KSPACE, MASK, Transfers
from tests.engine.test_coils import HEAD, MAPS, error, measure
from tests.io.builders import acquisitions, mrd_header, write_hdf5, write_mrd
from vamp_torch import (
    Flag,
    InputError,
    NonCartesian,
    Reconstructor,
    estimate_maps,
    estimate_noise_variance,
    read,
    reconstruct,
)
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers import open_writer

QUICK = {"solver": "l1-wavelet", "iterations": 3}
FULL = measure(HEAD)[None].numpy()
POINTS = (np.random.default_rng(0).random((64, 64)) < 0.4) | np.outer(*[abs(np.arange(64) - 32) < 6] * 2)


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * float(abs(theirs).max()))


@pytest.fixture
def full(tmp_path):
    return read(write_hdf5(tmp_path / "full.h5", kspace=FULL))


@pytest.fixture
def radial(tmp_path):
    """Its spokes overshoot the matrix, so the mask leaves out their ends."""
    angles, radii = torch.arange(24) * torch.pi / 24, torch.arange(-72, 72) / 2
    points = torch.stack([angles.sin(), angles.cos()], -1)[:, None] * radii[:, None]
    kspace = NonCartesian(points, (64, 64), torch.ones(1, 64, 64) + 0j)(HEAD[None])
    path = write_hdf5(tmp_path / "radial.h5", kspace=kspace.numpy(), trajectory=points.numpy())
    return read(path, matrix=66)


def edited(scan, **arrays):
    scan = deepcopy(scan)
    for name, array in arrays.items():
        setattr(scan, name, array)
    return scan


@pytest.mark.parametrize("mask", [MASK, MASK.numpy()[:, None], POINTS])
def test_a_scan_can_be_undersampled_after_reading(full, mask):
    expected = reconstruct(FULL * np.asarray(mask), **QUICK).image
    assert_same(reconstruct(edited(full, mask=mask), **QUICK).image, expected)
    as_tensor = torch.tensor(full.kspace) * torch.as_tensor(mask)
    assert_same(reconstruct(edited(full, kspace=as_tensor), **QUICK).image, expected)
    full.kspace *= np.asarray(mask)
    assert_same(reconstruct(full, **QUICK).image, expected)


def test_zeros_that_the_file_measured_stay_measured(tmp_path):
    kspace = FULL * POINTS
    scan = read(write_hdf5(tmp_path / "a.h5", kspace=kspace, mask=np.ones(64)))
    assert_same(reconstruct(scan, **QUICK).image, reconstruct(kspace, np.ones(64), **QUICK).image)


def test_undersampling_drops_the_files_probabilities(tmp_path):
    scan = read(write_hdf5(tmp_path / "a.h5", kspace=FULL, probabilities=np.ones(64)))
    assert scan.reader().probabilities is not None
    assert edited(scan, mask=POINTS).reader().probabilities is None


def test_a_radial_scan_goes_back_in_parts_and_can_lose_spokes(radial):
    def in_parts(kspace, mask):
        return reconstruct(kspace, mask, trajectory=radial.trajectory, matrix=radial.matrix, **QUICK).image

    assert not radial.mask.all()
    assert_same(in_parts(radial.kspace, radial.mask), reconstruct(radial, **QUICK).image)
    kept = np.arange(24)[:, None] % 2 == 0
    expected = in_parts(torch.tensor(radial.kspace), torch.tensor(radial.mask & kept))
    assert_same(reconstruct(edited(radial, kspace=radial.kspace * kept), **QUICK).image, expected)
    with pytest.raises(InputError, match="mask"):
        in_parts(radial.kspace, np.ones(7))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"mask": np.ones(7)}, "mask"),
        ({"mask": np.full(64, 0.5)}, "fractions"),
        ({"mask": np.zeros(64)}, "no samples"),
        ({"kspace": FULL[0]}, "kspace"),
        ({"kspace": abs(FULL[None])}, "kspace"),
        ({"reference": FULL}, "reference"),
        ({"trajectory": np.ones((1, 64, 64, 2))}, "trajectory"),
    ],
)
def test_edits_that_do_not_fit_are_refused(full, edit, message):
    with pytest.raises(InputError, match=message):
        reconstruct(edited(full, **edit), **QUICK)


@pytest.mark.parametrize("keyword", ["axes", "variable", "trajectory_units"])
def test_read_refuses_keywords_of_the_wrong_type(tmp_path, keyword):
    with pytest.raises(InputError, match=f"{keyword} is"):
        read(write_hdf5(tmp_path / "a.h5", kspace=FULL), **{keyword: [3]})


def test_maps_go_back_where_the_header_crops(tmp_path):
    records = acquisitions(measure(MAPS * HEAD).mT.numpy())
    whole = read(write_mrd(tmp_path / "a.mrd", mrd_header((64, 64, 1), recon=(47, 40, 1)), records))
    scan = edited(whole, mask=MASK[:, None])
    result = reconstruct(scan, **QUICK)
    for maps in (result.maps, estimate_maps(scan), estimate_maps(whole)):
        assert maps.shape[-3:] == (8, 64, 64)
        again = reconstruct(scan, maps=maps, **QUICK).image
        assert error(torch.tensor(again), torch.tensor(result.image)) < -30


@pytest.mark.filterwarnings("ignore:The peak of k-space")
@pytest.mark.parametrize("mask", [MASK, torch.ones_like(MASK)], ids=["undersampled", "full"])
def test_maps_go_back_when_the_echo_is_off_centre(mask):
    centred = measure(MAPS * HEAD)[None] * mask
    kspace = centred.roll(8, -2)
    result = reconstruct(kspace, mask, preset="fast")
    again = reconstruct(kspace, mask, maps=result.maps, preset="fast").image
    assert torch.linalg.norm(again - result.image) < 4e-3 * torch.linalg.norm(result.image)
    # Maps without the echo's ramp leave it in the image.
    plain, shifted = (reconstruct(each, mask, maps=MAPS, **QUICK).image for each in (centred, kspace))
    assert_same(shifted, plain * torch.exp(2j * torch.pi * (torch.arange(64) - 32) / 8)[:, None])


@pytest.mark.parametrize("axes", ["tschw", "techw"])
def test_maps_go_back_with_frames(axes):
    other = KSPACE.roll(3, 1) if "s" in axes else KSPACE  # another slice has other maps
    kspace = torch.cat([KSPACE, other]).expand(2, 2, -1, -1, -1)
    result = reconstruct(kspace, MASK, axes=axes, **QUICK)
    for maps in (result.maps, torch.stack([result.maps, 0 * result.maps], 2)):
        assert error(reconstruct(kspace, MASK, axes=axes, maps=maps, **QUICK).image, result.image) < -40


@pytest.mark.parametrize("suffix", [".h5", ".nii.gz", ".dcm", ".cfl", ".npy"])
def test_an_output_is_read_with_what_it_holds(tmp_path, suffix):
    path, affine = tmp_path / f"out{suffix}", np.diag([3.0, 1, 2, 1])
    layout = Layout((2, 3), ("contrast", "slice"), (4, 5), (3.0, 1.0, 2.0), affine)
    image, flags = np.random.default_rng(0).random((6, 4, 5)), [0, 0, Flag.spikes, 0, Flag.diverged, 0]
    with open_writer(path, layout, {}, with_error=True) as writer:
        writer.write({"image": image, "reconstruction": image, "error": image[::-1]}, flags)
    output = read(path)
    assert (output.stack, output.flags.tolist()) == ({"contrast": 2, "slice": 3}, flags)
    assert_same(output.error, image[::-1])
    if suffix == ".h5":
        assert output.spacing == layout.spacing
        assert_same(output.affine, affine)
    with open_writer(path, layout, {}) as writer:
        writer.write({"image": image, "reconstruction": image})
    assert read(path).error is None


@pytest.mark.parametrize("name", ["out.cfl", "out.hdr", "out"])
def test_a_cfl_output_is_an_image_by_any_of_its_names(cli, tmp_path, name):
    image = np.random.default_rng(0).random((1, 32, 32))
    with open_writer(tmp_path / "out.cfl", Layout((1,), ("slice",), (32, 32)), {}) as writer:
        writer.write({"image": image, "reconstruction": image})
    assert_same(read(tmp_path / name).image.real, image)
    assert "not k-space" in cli("recon", tmp_path / name, "-o", tmp_path / "again.h5").err


def test_an_output_that_was_cut_by_hand_is_refused(tmp_path):
    with open_writer(path := tmp_path / "out.h5", Layout((2,), ("slice",), (4, 5)), {}) as writer:
        writer.write({"image": np.ones((2, 4, 5))})
    with h5py.File(path, "r+") as file:
        file["image"] = file.pop("image")[:1]
    with pytest.raises(InputError, match="planes"):
        read(path)


@pytest.mark.parametrize("coils", [1, 8])
def test_each_slice_may_have_its_noise_variance(coils):
    noisy = measure(MAPS * HEAD, noise=0.05)[None] * MASK
    kspace = torch.cat([KSPACE, 0 * KSPACE, 1e6 * noisy])[:, :coils]
    options = {"denoiser": lambda noisy, sigma: noisy / (1 + sigma[:, None, None]), "iterations": 2}
    variances = estimate_noise_variance(kspace, MASK) * torch.tensor([30, 1, 1])
    result = reconstruct(kspace, MASK, noise_variance=variances, batch_size=2, **options)
    assert result.noise_variance.tolist() == result.record["noise_variance"] == variances.tolist()
    for image, one, variance in zip(result.image, kspace, variances, strict=True):
        alone = reconstruct(one[None], MASK, noise_variance=variance, **options).image[0]
        assert (image - alone).norm() <= 1e-3 * alone.norm()


def test_noise_variances_cost_no_transfer_for_each_slice():
    calls = []
    for slices in (2, 4):
        solve = Reconstructor(noise_variance=torch.arange(slices) / 100, batch_size=4, **QUICK)
        with Transfers() as counter:
            solve(KSPACE[:, 0].expand(slices, -1, -1), MASK)
        calls.append(counter.calls)
    assert calls[0] == calls[1]


def test_each_result_has_its_own_record():
    solve = Reconstructor(**QUICK)
    solve(FULL).record["options"].clear()
    assert solve(FULL).record["options"]["iterations"] == 3
