"""A phantom of two tissues, under a shading that is known."""

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import vamp_torch
from tests.io.builders import centred_fft, random_complex
from vamp_torch.jobs import run

Y, X = np.mgrid[-1:1:48j, -1:1:40j]
BODY, AIR, SPOT = np.hypot(X, Y) < 0.7, np.hypot(X, Y) > 1.05, np.hypot(X - 0.1, Y) < 0.08
TRUTH = BODY * (1 - 0.4 * (np.sin(14 * X) * np.sin(14 * Y) > 0.3))
SHADED = TRUTH * np.exp(0.6 * X + 0.3 * Y**2)


def corrected(images, axes="hw", **options):
    kspace = centred_fft(images + 1e-3 * abs(images).max() * random_complex(*images.shape))
    return [
        vamp_torch.reconstruct(kspace, axes=axes, solver="zero-filled", intensity_correction=is_on, **options)
        for is_on in (False, True)
    ]


def gain_of(images, axes="hw"):
    before, after = corrected(images, axes)
    return after.image / before.image


def unevenness(image):
    ratio = abs(image[..., BODY]) / TRUTH[BODY]
    return ratio.std() / ratio.mean()


@settings(max_examples=5)
@given(st.floats(0, 6), st.sampled_from([1e-9, 1, 1e6]))
def test_a_known_shading_is_taken_out_and_air_is_not_amplified(angle, unit):
    image = unit * TRUTH * np.exp(0.6 * (X * np.cos(angle) + Y * np.sin(angle)) + 0.3 * Y**2 + 2j * X)
    before, after = corrected(image)
    assert unevenness(before.image) > 0.15 and unevenness(after.image) < 0.03
    gain = after.image / before.image
    assert abs(gain.imag).max() < 1e-5 and gain.real[AIR].max() < 1.001
    assert abs(np.log(gain.real[BODY]).mean()) < 0.03
    assert after.record == before.record | {"intensity_correction": True} != before.record


def test_an_even_image_is_left_alone_and_so_is_an_empty_one():
    np.testing.assert_allclose(gain_of(TRUTH)[BODY], 1, atol=0.03)
    assert not corrected(0 * TRUTH)[1].image.any()


def test_a_spot_keeps_its_contrast():
    change = corrected(SHADED * (1 + 0.2 * SPOT))[1].reconstruction / corrected(SHADED)[1].reconstruction
    assert change[SPOT].mean() / change[BODY & ~SPOT].mean() > 1 + 0.9 * 0.2


def test_frames_share_a_field_that_is_smooth_through_the_volume():
    slices = SHADED * np.exp(0.08 * np.arange(8))[:, None, None]
    gains = gain_of(np.stack([slices, slices * (0.3 + SPOT)]), "tshw").real
    np.testing.assert_allclose(gains[0], gains[1], rtol=1e-4)
    assert abs(np.diff(np.log(gains[0][:, BODY]), 2, axis=0)).max() < 0.02
    assert unevenness(gains[0] * slices) < 0.5 * unevenness(slices)


def test_recon_gives_the_same_with_its_planes_on_disk(cli, tmp_path, monkeypatch):
    kspace = centred_fft(np.stack([SHADED, SHADED[::-1]])) * (np.arange(40) % 8 > 0)
    np.save(tmp_path / "scan.npy", kspace)
    monkeypatch.setattr(run, "EARLY_BYTES", 0)
    saved, save = [], torch.save
    monkeypatch.setattr(torch, "save", lambda *arguments: saved.append(save(*arguments)))
    flags = "--axes", "shw", "--solver", "zero-filled", "--intensity-correction", "--error-map"
    assert cli("recon", tmp_path / "scan.npy", "-o", tmp_path / "out.h5", *flags).status == 0
    assert len(saved) == 2
    with pytest.warns(vamp_torch.ScanWarning):
        before, after = (
            vamp_torch.reconstruct(
                kspace, axes="shw", solver="zero-filled", error_map=True, intensity_correction=is_on
            )
            for is_on in (False, True)
        )
    with h5py.File(tmp_path / "out.h5") as file:
        np.testing.assert_allclose(file["image"], after.image, atol=1e-5)
        np.testing.assert_allclose(
            file["error"] * abs(before.image), before.error * abs(after.image), atol=1e-5
        )
