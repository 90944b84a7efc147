"""Flags, and where the error map goes."""

import csv
import warnings

import h5py
import numpy as np
import pydicom
import pytest
import torch
from PIL import Image

from tests.engine.test_coils import HEAD, MAPS, error, measure, regular
from vamp_torch import Flag, InputError, NonCartesian, Reconstructor, ScanWarning, read, reconstruct
from vamp_torch.calibration.spikes import find_spikes
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.operators import line_mask, point_mask
from vamp_torch.operators.fft import radius, to_image, to_kspace
from vamp_torch.sampling.masks import sampled_share
from vamp_torch.settings.presets import PRESETS
from vamp_torch.simulation.scans import simulate
from vamp_torch.simulation.synthesis import coil_maps
from vamp_torch.simulation.trajectories import radial


def solve(kspace, mask=None, **options):
    return reconstruct(kspace[None], mask, **{"preset": "fast"} | options)


@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize(
    "mask", [regular(1, 0), regular(3, 16), regular(2, 16)[:, None], point_mask((64, 64), 2)[0]]
)
@pytest.mark.parametrize("height", [0.3, 20])
def test_a_spike_is_flagged_and_does_no_harm(coils, mask, height):
    kspace = measure((MAPS * HEAD)[:coils])
    with warnings.catch_warnings(action="error"):
        clean = solve(kspace, mask).image
    row, column = mask.expand(64, 64)[:12].nonzero()[-3]
    kspace[:, row, column] += height * kspace.abs().max()
    with pytest.warns(ScanWarning, match="spikes"):
        result = solve(kspace, mask)
    assert result.flags.tolist() == [Flag.spikes]
    assert error(result.image, clean) < -30


def test_a_spike_in_a_spoke():
    points = radial((64, 64), 24)
    kspace = NonCartesian(points, (64, 64), MAPS)(HEAD[None])[0]
    clean = solve(kspace, trajectory=points).image
    kspace[:, 5, 20:22] += kspace.abs().max()
    with pytest.warns(ScanWarning, match="spikes"):
        assert error(solve(kspace, trajectory=points).image, clean) < -35


def test_tagging_is_no_spike():
    tagged = 1 + torch.cos(2 * torch.pi * torch.arange(64) / 4).expand(1, 64, 64)
    assert not solve(measure(tagged + 0j)).flags.any()


@pytest.mark.parametrize("maps", [MAPS.flip(0), MAPS.conj(), MAPS.mT, MAPS.roll(9, 2)])
def test_wrong_maps_are_flagged_and_named(maps):
    with pytest.warns(RuntimeWarning, match="given maps"):
        assert solve(measure(MAPS * HEAD), regular(3, 12), maps=maps).flags.all()


def test_too_few_samples():
    with pytest.warns(ScanWarning, match="too few"):
        assert solve(measure(HEAD[None]), line_mask(64, 16)).flags & Flag.too_few_samples
    with pytest.raises(InputError, match="too few"):
        solve(measure(HEAD[None]), line_mask(64, 16), strict=True)


@pytest.mark.parametrize("padding", [(0, 0, 40, 40), (40, 40, 0, 0), (40, 40, 40, 40)])
def test_zero_padding_is_no_undersampling(padding):
    mask = (regular(8, 6) | (torch.arange(64) == 63)).expand(1, 64, 64)
    padded = torch.nn.functional.pad(mask, padding)
    assert sampled_share(padded).item() == pytest.approx(mask.float().mean().item())
    with warnings.catch_warnings(action="error"):
        solve(torch.nn.functional.pad(measure(HEAD[None]) * mask, padding), iterations=2)


def test_sparse_edges_and_partial_fourier_are_undersampling():
    for columns in ([14, 26, 31, 32, 33, 40, 50], range(20, 64)):
        mask = torch.isin(torch.arange(64), torch.tensor(columns)).expand(1, 64, 64)
        assert sampled_share(mask).item() == len(columns) / 64


@pytest.mark.parametrize("coils", [1, 4])
def test_a_noise_level_far_too_high_is_flagged_and_shows_in_the_error(coils):
    scan = simulate(head_slice()[:, ::2, ::2], coils=coils, snr=35)
    variance = 0.3 * scan.image.abs().max().item() ** 2
    with pytest.warns(ScanWarning, match="Check `noise_variance`"):
        result = reconstruct(scan.kspace, scan.mask, preset="fast", noise_variance=variance, error_map=True)
    assert result.error.norm() > 0.5 * (result.reconstruction - scan.image.abs()).norm()


def test_the_table_keeps_earlier_outputs_and_spares_another_file_of_its_name(cli, head, tmp_path):
    simulate(head).save(tmp_path / "sound.h5")
    scan = simulate(head)
    scan.kspace[0, 5, scan.mask.nonzero()[0]] += scan.kspace.abs().max()
    scan.save(tmp_path / "=spiked.h5")
    flags, table = ["-o", tmp_path / "out", "--iterations", 2], tmp_path / "out" / "report.csv"
    cli("recon", tmp_path / "=spiked.h5", *flags)
    assert cli("recon", tmp_path / "sound.h5", *flags, "--strict").status == 0
    assert table.read_text().splitlines()[1:] == ["'=spiked.h5,0,spikes,"]
    table.write_text("my own notes")
    assert "left alone" in cli("recon", tmp_path / "=spiked.h5", *flags).err
    assert table.read_text() == "my own notes"


def test_a_dicom_error_map_is_its_own_named_series_in_the_images_study(cli, head, tmp_path):
    simulate(head).save(tmp_path / "a.h5")
    for name in ("out", "other"):
        cli("recon", tmp_path / "a.h5", "-o", tmp_path / f"{name}.dcm", "--iterations", 2, "--error-map")
    image, errors, other = (
        pydicom.dcmread(next((tmp_path / f"{name}.dcm").iterdir())) for name in ("out", "out.error", "other")
    )
    for keyword in ("StudyInstanceUID", "FrameOfReferenceUID"):
        assert image[keyword].value == errors[keyword].value != other[keyword].value
    assert (image.SeriesDescription, image.SeriesNumber) == ("vamp-torch", 1)
    assert (errors.SeriesDescription, errors.SeriesNumber) == ("vamp-torch predicted error", 2)


def test_an_output_remembers_that_its_error_map_is_not_calibrated(cli, head, tmp_path):
    simulate(head).save(tmp_path / "a.h5")
    for flags, is_doubted in ((["--preset", "fast"], False), (["--iterations", 2], True)):
        cli("recon", tmp_path / "a.h5", "-o", tmp_path / "out.h5", "--error-map", *flags)
        assert ("scale may be off" in cli("info", tmp_path / "out.h5").out) == is_doubted


@pytest.mark.parametrize("suffix", ["h5", "nii.gz", "npy", "cfl", "dcm", "png"])
def test_flags_are_stored_shown_again_and_listed(cli, head, tmp_path, suffix):
    scan = simulate(head.expand(3, -1, -1))
    scan.kspace[1, 5, scan.mask.nonzero()[0]] += scan.kspace.abs().max()
    scan.save(tmp_path / "in" / "=a.h5")
    command = ["recon", tmp_path / "in", "-o", tmp_path / "out", "--format", suffix, "--iterations", 3]
    first, again = cli(*command), cli(*command, "--strict")
    assert (first.status, again.status, "skipped" in again.out) == (0, 1, True)
    for text in (first.err, again.err, cli("info", tmp_path / "out" / f"=a.{suffix}").out):
        assert "In slices 1, spikes" in text
    with (tmp_path / "out" / "report.csv").open() as file:
        assert list(csv.reader(file))[1:] == [[f"'=a.{suffix}", "1", "spikes", ""]]
    simulate(head).save(tmp_path / "in" / "=a.h5")
    assert cli(*command, "--strict").status == 0
    assert not (tmp_path / "out" / "report.csv").exists()


def test_hdf5_names_its_bits_and_advice_is_never_what_is_in_use(cli, head, tmp_path):
    simulate(head).save(tmp_path / "a.h5")
    assert (
        "Use --solver dd-vamp++"
        in cli("recon", tmp_path / "a.h5", "-o", tmp_path / "out.h5", "--solver", "amp").err
    )
    with h5py.File(tmp_path / "out.h5") as file:
        assert (file["flags"][()].tolist(), file.attrs["flag_names"][0]) == ([1], "diverged")
    with pytest.warns(RuntimeWarning, match="diverged.*Use the default preset"):
        solve(measure(HEAD[None]), regular(3, 12), denoiser=lambda noisy, sigma: 9 * noisy)


@pytest.mark.parametrize("suffix", ["h5", "nii.gz", "npy", "cfl", "dcm"])
def test_every_format_stores_the_error_and_never_a_stale_one(cli, head, tmp_path, suffix):
    simulate(head, coils=2).save(scan := tmp_path / "a.h5")
    expected = reconstruct(read(scan), preset="fast", error_map=True).error
    out, beside = tmp_path / f"out.{suffix}", tmp_path / f"out.error.{suffix}"
    assert cli("recon", scan, "-o", out, "--preset", "fast", "--error-map").err == ""
    if suffix == "h5":
        with h5py.File(out) as file:
            stored = file["error"][()]
    else:
        stored = read(beside).image
    np.testing.assert_allclose(stored, expected, atol=1e-4 * expected.max())
    assert "predicted NMSE" in cli("info", out).out
    cli("recon", scan, "-o", out, "--solver", "zero-filled")
    assert not list(tmp_path.glob("out.error*"))


def test_a_png_shows_the_error_beside_the_image_and_a_folder_lists_the_worst(cli, head, tmp_path):
    for rate in (2, 5):
        simulate(head, acceleration=rate).save(tmp_path / "in" / f"r{rate}.h5")
    result = cli("recon", tmp_path / "in", "-o", tmp_path / "out", "--format", "png", "--error-map")
    assert [line.split()[0] for line in result.out.splitlines()[-3:-1]] == ["r5.png", "r2.png"]
    picture = np.asarray(Image.open(tmp_path / "out" / "r5.png"))
    assert picture.shape == (64, 128) and picture[:, 64:].max() > 20


@pytest.mark.parametrize(
    "scan",
    [
        {"acceleration": 2, "snr": 40},
        {"acceleration": 6, "snr": 40},
        {"acceleration": 4, "coils": 8, "snr": 30, "phase": "random"},
        {"acceleration": 5, "coils": 4, "pattern": "radial"},
    ],
)
def test_the_predicted_error_is_the_true_one_and_changes_no_image(scan):
    scan = simulate(head_slice()[:, ::2, ::2], **scan)
    with warnings.catch_warnings(action="error"):
        result, plain = (
            reconstruct(
                1e-6 * scan.kspace, scan.mask, trajectory=scan.trajectory, error_map=each, device="cpu"
            )
            for each in (True, False)
        )
    assert torch.equal(result.image, plain.image) and plain.error is None
    misses = result.reconstruction - 1e-6 * scan.image.abs()
    assert abs(20 * torch.log10(result.error.norm() / misses.norm())) < 3
    assert (misses.abs() < 2 * result.error).float().mean() > 0.88


def test_the_error_map_shows_the_ghosts_of_a_pulsing_vessel_that_the_image_lacks():
    generator, rows = torch.Generator().manual_seed(0), slice(26, 38)
    vessel = torch.zeros_like(HEAD)
    vessel[..., rows, 26:38] = 1
    pulse = 0.15 * torch.randn(64, dtype=torch.complex64, generator=generator)
    full = measure(MAPS * HEAD) + pulse * to_kspace(MAPS * vessel)
    result = solve(full, regular(3, 16), error_map=True)
    misses = result.reconstruction[0] - to_image(full).norm(dim=0)
    for columns in (slice(None), slice(6)):  # the second lie in the air
        assert abs(20 * torch.log10(result.error[0, rows, columns].norm() / misses[rows, columns].norm())) < 3


def test_a_full_scan_has_no_error_and_another_solver_is_owned_up_to():
    assert not solve(measure(MAPS * HEAD), error_map=True).error.any()
    for solver in ("l1-wavelet", "zero-filled"):
        with pytest.warns(ScanWarning, match="calibrated only"):
            assert solve(measure(MAPS * HEAD), regular(3, 12), solver=solver, error_map=True).error.min() > 0


def test_a_preset_whose_run_with_coils_has_changed_is_no_longer_calibrated(monkeypatch):
    monkeypatch.setitem(PRESETS["quality"].with_coils, "dd-vamp++", {"iterations": 3})
    with pytest.warns(ScanWarning, match="calibrated only"):
        Reconstructor(error_map=True)


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("is_spike", [False, True])
def test_a_patterns_peak_is_no_spike_where_the_mask_skips_its_twin(coils, is_spike):
    stripes = 1 + 0.8 * (not is_spike) * torch.cos(2 * torch.pi * 17 * torch.arange(96) / 96)
    kspace = to_kspace(
        coil_maps(np.random.default_rng(0), coils, (96, 96)) * (radius((96, 96)) < 0.84) * stripes
    )
    kspace[:, 48, 48 + 17] += is_spike * 0.4 * kspace[:, 48, 48]
    offsets = torch.arange(96) - 48
    mask = ((offsets % 4 == 1) | (offsets.abs() <= 8)).expand(1, 96, 96)
    assert find_spikes((kspace * mask)[None], mask).any() == is_spike
