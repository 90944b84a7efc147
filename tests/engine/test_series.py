"""Frames and echoes through the whole engine."""

import shutil

import numpy as np
import pytest
import torch

import vamp_torch
from tests.engine.test_coils import error, measure, regular
from vamp_torch import ScanWarning, reconstruct
from vamp_torch.denoisers.loading import shipped_path
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.operators import line_mask
from vamp_torch.operators.fft import radius, to_kspace
from vamp_torch.sampling import reading
from vamp_torch.simulation.scans import simulate, square_at_resolution
from vamp_torch.simulation.synthesis import coil_maps

SIZE = 48
HEAD = square_at_resolution(head_slice(), SIZE)[0] * torch.exp(1j * torch.linspace(-1, 1, SIZE))
MAPS = coil_maps(np.random.default_rng(0), 4, (SIZE, SIZE))
TIMES = torch.arange(9.0)[:, None, None]
pytestmark = pytest.mark.filterwarnings("error::vamp_torch.ScanWarning")


def beating(frames):
    """The head, with a disc that swells and shrinks."""
    radii = 0.22 + 0.08 * torch.arange(float(frames)).mul(0.8).sin()[:, None, None]
    return HEAD * (1 + 0.8 * torch.sigmoid(40 * (radii - radius((SIZE, SIZE)))))


def drawn(frames, acceleration=4, centre=4):
    masks = [
        line_mask(SIZE, acceleration, centre_fraction=centre / SIZE, decay=1, seed=each)
        for each in range(frames)
    ]
    return torch.stack(masks)[:, None, None]


def in_turn(frames, step=3):
    return torch.stack([regular(step, 0, SIZE, frame % step) for frame in range(frames)])[:, None, None]


def solve(images, masks, maps=MAPS, **options):
    return reconstruct(measure(maps * images[:, None]) * masks, axes="tchw", **{"preset": "fast"} | options)


def gain_on_alone(images, run):
    return error(run(frames="alone").image, images) - error(run().image, images)


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("pattern", ["variable-density", "radial"])
def test_a_simulated_series_gains_from_a_joint_solve(cli, tmp_path, pattern, coils):
    np.save(tmp_path / "cine.npy", truth := beating(8).abs())
    scan, errors = tmp_path / "scan.h5", {}
    flags = ["--series", "--phase", "random", "--pattern", pattern, "--coils", coils, "--acceleration", 5]
    assert cli("simulate", tmp_path / "cine.npy", "--axes", "shw", "-o", scan, *flags).status == 0
    for frames in ("joint", "alone"):
        output = tmp_path / f"{frames}.h5"
        assert cli("recon", scan, "-o", output, "--preset", "fast", "--frames", frames).status == 0
        errors[frames] = error(torch.from_numpy(vamp_torch.read(output).image), truth)
    assert errors["joint"] < min(errors["alone"] - 1.5, -19)
    assert cli("evaluate", tmp_path / "joint.h5", scan).status == 0
    assert "on 8 frames together" in cli("info", scan).out


def test_alone_is_each_frames_own_solve():
    kspace = measure(beating(3)[:, None]) * drawn(3)
    alone, slices = (
        reconstruct(kspace, axes=axes, preset="fast", frames="alone").image for axes in ("tchw", "schw")
    )
    assert torch.equal(alone, slices)


def test_a_users_denoiser_sees_plain_images_and_the_series_gains():
    shapes, network = set(), vamp_torch.load_denoiser("small-unet")

    def mine(noisy, sigma):
        shapes.add((noisy.shape[1:], sigma.shape == noisy.shape[:1]))
        return network(noisy, sigma)

    assert (
        gain_on_alone(
            beating(8), lambda **how: solve(beating(8), drawn(8), MAPS[:1].sgn(), denoiser=mine, **how)
        )
        > 2
    )
    assert shapes == {((SIZE, SIZE), True)}


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        (torch.stack([HEAD, HEAD.T.flip(0).roll(9, 1), HEAD.flip(0).roll(-13, 0)]), drawn(3, 3, 8)),
        (torch.stack([HEAD.roll(5 * (frame % 2), 0) for frame in range(4)]), drawn(1, 3, 8)),
    ],
    ids=["nothing in common", "much motion and one mask"],
)
def test_frames_that_cannot_help_each_other_lose_nothing(images, masks):
    assert abs(gain_on_alone(images, lambda **how: solve(images, masks, **how))) < 0.05


def test_frames_whose_aliasing_hides_their_likeness_are_solved_together():
    across = torch.linspace(-1, 1, SIZE)
    images = HEAD * (1 - 0.05 * TIMES[:6]) * torch.exp(14j * (across + across**2))
    with pytest.warns(ScanWarning, match="The peak of k-space"):
        assert gain_on_alone(images, lambda **how: solve(images, drawn(6), MAPS[:1].sgn(), **how)) > 1.5


def test_a_spot_in_one_frame_stays_there():
    spot, images = (radius((SIZE, SIZE)) < 0.1).roll((8, 6), (0, 1)), beating(9)
    spotted = images.clone()
    spotted[4] += 0.3 * spot * HEAD.sgn()
    change = solve(spotted, drawn(9)).reconstruction - solve(images, drawn(9)).reconstruction
    before, kept, after = change[3:6, spot].mean(1) / 0.3
    assert kept > 0.6 and max(abs(before), abs(after)) < 0.15


@pytest.mark.parametrize("lines", [0, 1], ids=["empty", "one line"])
def test_a_broken_first_frame_does_not_spoil_the_others(lines):
    images, masks = beating(8), drawn(8)
    broken = masks.clone()
    broken[0] = torch.arange(SIZE) < lines
    with pytest.warns(ScanWarning, match="too few samples in slices 0 ") if lines else np.errstate():
        result = solve(images, broken)
    assert error(result.image[1:], images[1:]) < error(solve(images[1:], masks[1:]).image, images[1:]) + 1
    assert not result.flags[1:].any() and (lines or not result.image[0].any())


def test_a_fully_sampled_frame_keeps_its_inverse_fft():
    images, masks = beating(4), drawn(4, 3)
    masks[1] = True
    result = reconstruct(to_kspace(images[:, None]) * masks, axes="tchw", preset="fast")
    assert error(result.image[1], images[1]) < -100


def test_times_and_echoes_keep_their_places():
    gains = torch.tensor([[1, 0.6], [0.9, 0.5], [0.8, 0.4]])[..., None, None]
    kspace = measure((gains * HEAD)[:, :, None]) * drawn(6, 3).view(3, 2, 1, 1, SIZE)
    image = reconstruct(kspace, axes="techw", preset="fast").image
    assert error(image.transpose(0, 1) if image.shape[0] == 2 else image, gains * HEAD) < -19


def test_the_error_map_of_a_series_has_the_right_level():
    images = beating(8)
    result = solve(images, drawn(8), error_map=True)
    assert abs(20 * (result.error.norm() / images.norm()).log10() - error(result.image, images)) < 4


def test_wrong_maps_are_flagged_in_a_series():
    kspace = measure(MAPS * beating(6)[:, None]) * drawn(6, 3, 8)
    with pytest.warns(Warning, match="the given maps"):
        assert reconstruct(kspace, axes="tchw", maps=MAPS.roll(12, 2), preset="fast").flags.all()


@pytest.mark.parametrize("pattern", ["random", "equispaced", "points", "spiral"])
def test_simulated_frames_have_other_samples_and_one_noise_level(pattern):
    images = beating(4) * torch.tensor([1, 1, 1, 0.01]).view(4, 1, 1)
    scan, clean = (simulate(images, pattern=pattern, snr=snr, series=True) for snr in (30, np.inf))
    where = scan.mask if scan.trajectory is None else scan.trajectory
    assert not any(torch.equal(where[frame], where[frame + 1]) for frame in range(3))
    noise = (scan.kspace - clean.kspace).abs().square().sum((1, 2, 3)) / scan.kspace.ne(0).sum((1, 2, 3))
    torch.testing.assert_close(noise, scan.noise_variance, rtol=0.2, atol=0)


@pytest.mark.parametrize("frames", ["joint", "alone"])
def test_one_echo_with_a_centre_calibrates_the_others(frames):
    images = HEAD * torch.exp(0.6j * TIMES[:4] * (1 + 2 * radius((SIZE, SIZE)) ** 2))
    masks = torch.stack([regular(2, 16 * (echo == 0), SIZE) for echo in range(4)])[:, None, None]
    assert error(solve(images, masks, frames=frames).image[3], HEAD) < -22


def test_a_centre_is_found_in_any_frame_of_a_long_series(monkeypatch):
    monkeypatch.setattr(reading, "_MOST_FRAMES", 8)
    masks = torch.stack([regular(2, 16 * (frame == 9), SIZE) for frame in range(11)])[:, None, None]
    assert error(solve(beating(11), masks).image, beating(11)) < -22


def test_an_empty_first_frame_does_not_choose_the_virtual_coils():
    maps, images = coil_maps(np.random.default_rng(0), 12, (SIZE, SIZE)), beating(2)
    masks = torch.stack([regular(4, 8, SIZE) & False, regular(4, 8, SIZE)])[:, None, None]
    kspace = measure(maps * images[:, None]) * masks
    in_series, alone = (
        reconstruct(each, axes="tchw", maps=maps, preset="fast", frames="alone").image
        for each in (kspace, kspace[1:])
    )
    assert error(in_series[1], images[1]) < error(alone, images[1]) + 0.3


def test_a_noise_level_for_each_frame_may_be_zero():
    result = solve(beating(4), drawn(4, 3, 12), noise_variance=np.array([0, 2e-6, 2e-6, 2e-6]))
    assert error(result.image, beating(4)) < -22


def test_echoes_whose_peaks_differ_are_each_centred():
    kspace = measure(beating(4)[:, None]) * drawn(4, 3, 8)
    moved = torch.stack([each.roll(8 * (echo % 2), 1) for echo, each in enumerate(kspace)])
    still, bipolar = (reconstruct(each, axes="tchw", preset="fast").image for each in (kspace, moved))
    assert error(bipolar, beating(4)) < error(still, beating(4)) + 0.5


def test_a_reconstructor_outlives_its_denoisers_file(tmp_path):
    shutil.copy(shipped_path("small-unet"), path := tmp_path / "mine.safetensors")
    reconstructor = vamp_torch.Reconstructor(denoiser=path, preset="fast")
    path.unlink()
    kspace = measure(MAPS * beating(4)[:, None]) * drawn(4, 2, 12)
    for axes in ("tchw", "schw"):
        assert error(reconstructor(kspace, axes=axes).image, beating(4)) < -22
