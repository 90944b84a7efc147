"""Arrays as people store them: other conventions work by a flag, and slips are named."""

import warnings

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.builders import (
    centred_fft,
    centred_ifft,
    mrd_header,
    read_all,
    scan_from_arrays,
    write_cfl,
    write_hdf5,
)
from vamp_torch import InputError, ScanWarning, read, reconstruct
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.io.readers import open_scan, read_coil_maps
from vamp_torch.operators import NonCartesian
from vamp_torch.simulation.scans import square_at_resolution
from vamp_torch.simulation.synthesis import coil_maps
from vamp_torch.simulation.trajectories import radial

HEAD = square_at_resolution(head_slice(), 64)
MAPS = coil_maps(np.random.default_rng(0), 4, (64, 64)).numpy()
IMAGE = (HEAD[0].numpy() * np.exp(1j * np.linspace(0, 4, 64))).astype(np.complex64)
KSPACE = centred_fft(MAPS * IMAGE).astype(np.complex64)
LINES = np.broadcast_to((np.arange(64) % 3 == 0) | (np.abs(np.arange(64) - 32) < 6), (64, 64))


@given(st.permutations("hwcste"))
def test_stack_axes_in_any_order(letters):
    frames = np.arange(1, 13).reshape(2, 3, 2, 1, 1, 1) * KSPACE[:, 28:36, 26:38]
    scan = scan_from_arrays(
        frames.transpose(["teschw".index(letter) for letter in letters]), axes="".join(letters)
    )
    order = [{"time": 0, "contrast": 1, "slice": 2}[name] for name in scan.layout.stack_axes]
    assert_array_equal(
        read_all(scan).kspace, frames.transpose(*order, 3, 4, 5).reshape(12, 4, 8, 12).astype("c8")
    )


def test_frames_share_their_maps_but_a_second_axis_of_slices_does_not():
    other = centred_fft(MAPS[::-1] * IMAGE) * LINES
    stack = np.stack([KSPACE * LINES, other])[:, None].repeat(2, 1)
    apart = reconstruct(stack, axes="sschw", iterations=1).maps
    assert np.abs(np.abs(apart[1, 0]) - np.abs(MAPS[::-1]))[:, 20:44, 20:44].max() < 0.05
    shared = reconstruct(stack, axes="tschw", preset="fast")
    assert_array_equal(shared.maps[0], shared.maps[1])
    # The maps come from both frames, and a second set takes up the other coils.
    assert np.linalg.norm(shared.reconstruction[1, 0] - np.abs(IMAGE)) < 0.06 * np.linalg.norm(IMAGE)


@pytest.mark.parametrize("shape", [(64, 64), (63, 61)])
def test_an_origin_in_the_corner(shape):
    image = IMAGE[: shape[0], : shape[1]]
    kspace = np.fft.fftshift(np.fft.fft2(image, norm="ortho"))
    with pytest.warns(ScanWarning, match="corner_origin=True"):
        reconstruct(kspace)
    with warnings.catch_warnings(action="error"):
        assert_allclose(reconstruct(kspace, corner_origin=True).image, image, atol=1e-5)


@pytest.mark.parametrize("kept", [np.s_[:, :40], np.s_[:, 22:], np.s_[18:], np.s_[8:]])
def test_partial_fourier_without_padding(kept):
    kspace, expected = centred_fft(HEAD[0].numpy()), np.zeros((64, 64), bool)
    expected[kept] = True
    assert "--partial-fourier" in scan_from_arrays(kspace[kept]).warnings[0]
    scan = scan_from_arrays(kspace[kept], partial_fourier=True)
    assert scan.warnings == ()
    assert_array_equal(read_all(scan).mask[0], expected)
    assert_allclose(read_all(scan).kspace[0, 0], kspace * expected)


@pytest.mark.parametrize(
    ("kspace", "mask", "axes", "remedy"),
    [
        (np.stack([KSPACE] * 2).transpose(0, 2, 3, 1), None, None, "--axes shwc"),
        (KSPACE.transpose(1, 2, 0), None, None, "--axes hwc or --axes hws"),
        (KSPACE.transpose(1, 2, 0)[..., None, None] * np.ones((2, 3)), None, None, "--axes hwcst"),
        (KSPACE * LINES, LINES.T, "chw", "Transpose"),
        (KSPACE * LINES, np.fft.ifftshift(LINES), "chw", "fftshift"),
        (KSPACE * LINES, ~LINES, "chw", "Invert"),
        (IMAGE, None, None, "complex image"),
        (MAPS, None, "chw", "--maps"),
        (LINES + 0j, None, None, "--mask"),
        (radial((64, 64), 40).numpy(), None, None, "--trajectory"),
    ],
)
def test_slips_that_are_refused(kspace, mask, axes, remedy):
    with pytest.raises(InputError, match=remedy):
        scan_from_arrays(kspace, mask, axes=axes)


@pytest.mark.parametrize(
    ("kspace", "mask", "remedy"),
    [
        (
            centred_fft(centred_ifft(KSPACE[0] * LINES).astype("c8")).astype("c8"),
            None,
            "rounding error.*`mask`",
        ),
        (KSPACE[0], np.fft.ifftshift(LINES), "fftshift"),
        (IMAGE, LINES, "complex image"),
        (NonCartesian(radial((64, 64), 40), (64, 64))(HEAD + 0j)[0].numpy(), None, "`trajectory`"),
    ],
)
def test_slips_that_are_doubted(kspace, mask, remedy):
    with pytest.warns(ScanWarning, match=remedy):
        reconstruct(kspace, mask, solver="zero-filled")


def test_masks_and_maps_by_their_variables(tmp_path):
    scipy.io.savemat(
        path := tmp_path / "a:b.mat",
        {"raw": KSPACE.transpose(1, 2, 0), "sens": MAPS.transpose(1, 2, 0), "pattern": LINES},
    )
    with pytest.raises(InputError, match="FILE:NAME"):
        open_scan(path, axes="hwc", variable="raw", mask=path)
    scan = open_scan(path, axes="hwc", variable="raw", mask=f"{path}:pattern")
    assert_array_equal(read_all(scan).mask[0], LINES)
    assert_array_equal(read_coil_maps(f"{path}:sens", scan)[0, 0], MAPS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_edited_text_in_any_encoding(cli, tmp_path, encoding):
    write_cfl(tmp_path / "a.cfl", KSPACE[0])
    (tmp_path / "a.hdr").write_bytes("# Dimensions \r\n64\t64 1\r\n".encode(encoding))
    assert_array_equal(read(tmp_path / "a.cfl").kspace[0, 0], KSPACE[0])
    xml = np.frombuffer(mrd_header((64, 64, 1), recon=(32, 64, 1)).decode().encode(encoding), np.uint8)
    assert open_scan(write_hdf5(tmp_path / "a.h5", kspace=KSPACE, ismrmrd_header=xml)).layout.image_shape == (
        32,
        64,
    )
    (tmp_path / "s.json").write_bytes(
        '{"format_version": 1, "solvers": {"zero-filled": {}}}'.encode(encoding)
    )
    flags = ["--solver", "zero-filled", "--settings", tmp_path / "s.json"]
    assert cli("recon", tmp_path / "a.cfl", "-o", tmp_path / "out.h5", *flags).err == ""


@pytest.mark.parametrize(
    ("settings", "flags", "said"),
    [
        ('{"format_version": 1,\n "solvers": {"pnp-admm": {"sigma": 0.1,}}}', [], "line 2"),
        ('{"format_version": 1, "solver": {}}', [], "'solver'"),
        ('{"format_version": 1, "solvers": {"pnp-admm": {}}, "sigma": 1}', [], "unknown keys 'sigma'"),
        ('{"format_version": 1, "solvers": {"pnp_admm": {}}}', [], "only for 'pnp_admm'"),
        (None, ["--set", "sigma=25"], "Did you mean 25/255?"),
        (None, ["--set", "sigma=big"], "Give a number."),
        (None, ["--set", "iterations=.5"], "Give a whole number."),
        (None, ["--set", "sigma=.05", "--set", "iterations=+2"], "wrote"),
    ],
)
def test_settings_that_people_type(cli, tmp_path, settings, flags, said):
    if settings:
        (tmp_path / "s.json").write_text(settings)
        flags = ["--settings", tmp_path / "s.json"]
    scan = write_hdf5(tmp_path / "a.h5", kspace=KSPACE[0])
    result = cli("recon", scan, "-o", tmp_path / "out.h5", "--solver", "pnp-admm", *flags)
    assert said in result.out + result.err


def test_info_lists_a_solvers_options(cli):
    assert "  sigma           15/255     a number\n" in cli("info", "--solver", "pnp-admm").out
    assert "a number or auto or stable" in cli("info").out


def test_k_space_given_for_images_is_transformed(cli, tmp_path):
    np.save(tmp_path / "k.npy", KSPACE[None])
    assert cli("simulate", tmp_path / "k.npy", "-o", tmp_path / "s.h5").status == 0
    assert cli("evaluate", tmp_path / "s.h5", tmp_path / "k.npy").out.split()[-1].startswith(("-1", "-inf"))
    assert_allclose(np.abs(read(tmp_path / "k.npy").kspace), np.abs(KSPACE[None]))


def test_other_arrays_in_the_file_are_taken_for_neither_images_nor_a_trajectory(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"mask": LINES, "picture": HEAD[0].numpy()})
    assert_allclose(read(tmp_path / "a.mat").image, HEAD)
    scipy.io.savemat(tmp_path / "b.mat", {"kspace": KSPACE[0], "coords": np.ones((5, 3))})
    assert_array_equal(read(tmp_path / "b.mat", variable="kspace").kspace[0], KSPACE[:1])
