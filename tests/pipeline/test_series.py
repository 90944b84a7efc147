"""Frames and echoes through the whole engine."""

import shutil
import warnings

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import vamp_torch
from tests.pipeline.test_coils import error, folded, measure, regular
from vamp_torch import Flag, ScanWarning, reconstruct
from vamp_torch.calibration.coils import unit_maps
from vamp_torch.denoisers.loading import shipped_path
from vamp_torch.engine import blocks
from vamp_torch.engine.assembly import Assembly
from vamp_torch.engine.images import Images
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.operators import line_mask
from vamp_torch.operators.fft import radius, to_kspace
from vamp_torch.simulation.scans import simulate, square_at_resolution
from vamp_torch.simulation.synthesis import coil_maps

SIZE = 48
HEAD = square_at_resolution(head_slice(), SIZE)[0] * torch.exp(1j * torch.linspace(-1, 1, SIZE))
MAPS = coil_maps(np.random.default_rng(0), 4, (SIZE, SIZE))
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


def unexplained_by(kspace, images, maps=MAPS):
    """What one set of estimated maps misses of the coils' images, in dB."""
    found, views = vamp_torch.estimate_maps(kspace, axes="tchw"), maps * images[:, None]
    assert found.numel() == views.numel()
    found = unit_maps(found.view_as(views))
    return 20 * ((views - found * (found.conj() * views).sum(1, keepdim=True)).norm() / views.norm()).log10()


TIMES = torch.arange(9.0)[:, None, None]
RIM = 0.5 * (radius((SIZE, SIZE)) < 0.12).roll((-18, 19), (0, 1))


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        pytest.param(HEAD * (1 - 2 * torch.exp(-TIMES * (0.1 + HEAD.abs()))), drawn(9), id="inversion"),
        pytest.param(
            HEAD * torch.exp(1j * TIMES * torch.linspace(-0.4, 0.4, SIZE)), drawn(9), id="turning phase"
        ),
        pytest.param(
            torch.stack([HEAD.roll(step, 0) for step in (0, 3, 5, 2, -2, -4)]), drawn(6), id="moving"
        ),
        pytest.param(HEAD + RIM * (TIMES > 6), regular(3, 14, SIZE), id="a vial enters"),
        pytest.param(beating(9), in_turn(9), id="interleaved"),
        pytest.param(HEAD * torch.exp(0.3j * TIMES), in_turn(9), id="interleaved and drifting"),
        pytest.param(HEAD * (1 - 0.7 * torch.exp(-TIMES / 2)), in_turn(9), id="interleaved and recovering"),
    ],
)
def test_one_set_of_maps_spans_every_frame(images, masks):
    assert unexplained_by(measure(MAPS * images[:, None]) * masks, images) < -29


@pytest.mark.parametrize(
    ("image", "mask", "limit"),
    [
        (square_at_resolution(head_slice(), 96)[0, 24:72, 24:72] + 0j, regular(4, 8, SIZE), -38),
        (HEAD * torch.exp(20j * radius((SIZE, SIZE)) ** 2), regular(3, 12, SIZE), -42),
    ],
    ids=["tissue at every edge", "a phase that wraps many times"],
)
def test_echoes_with_few_central_lines_get_close_maps(image, mask, limit):
    images = image * (1 - 0.1 * TIMES[:4])
    with warnings.catch_warnings(action="ignore"):  # such a phase moves the peak of k-space
        assert unexplained_by(measure(MAPS * images[:, None]) * mask, images) < limit


@pytest.mark.parametrize("frames", [1, 3])
def test_one_set_copes_with_arms_at_the_edges_of_the_view(frames):
    """The widest gap lies between an arm and the body, but the maps jump between the two arms."""
    across = torch.linspace(-1, 1, 2 * SIZE)
    scene = (
        ((across.abs() < 0.5) | (across.abs() > 0.8))
        * (across.abs() < 0.6)[:, None]
        * (1 + 0.3 * (9 * across).sin())
    )
    maps, images = (
        coil_maps(np.random.default_rng(0), 4, (2 * SIZE, 2 * SIZE)),
        (scene + 0j).expand(frames, -1, -1),
    )
    assert unexplained_by(measure(maps * images[:, None]) * regular(3, 16, 2 * SIZE), images, maps) < -28


def test_a_series_that_wraps_around_gets_two_sets():
    views = folded(28)[0] * (1 + 0.05 * TIMES[:8, None])
    masks = torch.stack([line_mask(28, 2.5, centre_fraction=0.15, decay=1, seed=each) for each in range(8)])
    result = reconstruct(measure(views) * masks[:, None, None], axes="tchw", preset="fast")
    assert result.maps.shape[:3] == (8, 2, 8) and error(result.image, views.norm(dim=1)) < -22


@pytest.mark.parametrize("angles", [1.5 * TIMES, (TIMES * 1.7).square()], ids=["fast", "at random"])
def test_interleaved_frames_whose_phase_jumps_are_flagged(angles):
    with pytest.warns(ScanWarning) as caught:
        result = solve(HEAD * torch.exp(1j * angles), in_turn(9))
    assert (result.flags & Flag.unreliable_maps).all() and any(
        "--reference" in str(each.message) for each in caught
    )


@pytest.mark.parametrize("mask", [regular(2, 14, SIZE), regular(1, 0, SIZE)], ids=["undersampled", "full"])
def test_a_volume_has_one_phase_across_its_planes(mask):
    # The phase ramp grows from plane to plane, and so the echo moves.
    volume = HEAD.abs() * torch.exp(1j * TIMES[:6] * (0.7 * torch.linspace(-1, 1, SIZE) + 1))
    kspace = to_kspace(measure(MAPS * volume[:, None]).transpose(0, 1), (1,)) * mask
    result = reconstruct(kspace, axes="cdhw", preset="fast", denoiser="small-unet")
    steps = (result.image[1:] * result.image[:-1].conj()).angle()[:, HEAD.abs() > 0.2]
    assert steps.abs().median(1).values.max() < 0.1
    assert (result.maps * result.image[:, None] - MAPS * volume[:, None]).norm() < 0.1 * volume.norm()


@given(st.integers(1, 400), st.integers(8, 40))
def test_windows_cover_each_frame_once_in_all(count, longest):
    totals, windows = np.zeros(count), list(blocks._windows(count, longest))
    for frames, shares in windows:
        totals[frames] += shares
    lengths = [len(shares) for _, shares in windows]
    np.testing.assert_allclose(totals, 1)
    assert max(lengths) <= longest and sum(lengths) <= 1.15 * count


def test_a_long_series_of_two_slices_is_solved_in_windows_with_no_seam(monkeypatch, cli, tmp_path):
    monkeypatch.setattr(blocks, "_MOST_FRAMES", 16)
    monkeypatch.setattr("vamp_torch.jobs.run.EARLY_BYTES", 0)
    images = torch.stack([beating(28), 2 * beating(28).flip(1)], 1)
    np.save(tmp_path / "scan.npy", measure(MAPS * images[:, :, None]) * drawn(28)[:, None])
    assert (
        cli(
            "recon", tmp_path / "scan.npy", "--axes", "tschw", "-o", tmp_path / "out.h5", "--preset", "fast"
        ).status
        == 0
    )
    with h5py.File(tmp_path / "out.h5") as file:
        found = torch.from_numpy(file["image"][()]).view(images.shape)
    assert max(map(error, found.flatten(0, 1), images.flatten(0, 1))) < -19
    # The complex error, but for the phase that the maps take up, changes no more at the seam than elsewhere.
    turn = (found * images.conj()).sum(0).sgn()
    steps = (found - images * turn).diff(dim=0).flatten(1).norm(dim=1)
    assert steps[12:16].max() < 1.5 * steps.median()


@given(st.permutations(range(5)), st.sampled_from([0, 100, 1e9]))
def test_planes_come_out_in_order_and_blended(order, room):
    def plane(value):
        return Images(
            {"image": (ones := torch.full((1, 2, 2), value)) + 0j, "reconstruction": ones},
            torch.tensor([int(value)]),
            torch.ones(1),
        )

    parts, assembly = [(0, 1, 8.0), (1, 0.25, 4.0), (1, 0.75, 8.0), (2, 1, 2.0), (3, 1, 1.0)], Assembly(room)
    done = [
        each
        for number, share, value in (parts[i] for i in order)
        for each in assembly.add(blocks.Place([number], [share]), plane(value))
    ]
    assembly.close()
    assert [(each.image.real.mean().item(), each.flags.item()) for each in done] == [
        (8, 8),
        (7, 12),
        (2, 2),
        (1, 1),
    ]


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
    monkeypatch.setattr(blocks, "_MOST_FRAMES", 8)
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
