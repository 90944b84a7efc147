"""Sensitivity maps that serve all frames of a series, or all planes of a volume."""

import warnings

import numpy as np
import pytest
import torch

import vamp_torch
from tests.engine import test_coils
from tests.engine.test_coils import error, folded, measure, regular
from tests.engine.test_series import HEAD, MAPS, SIZE, TIMES, beating, drawn, in_turn, solve
from vamp_torch import Flag, ScanWarning, reconstruct
from vamp_torch.calibration.coils import unit_maps
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.operators import line_mask
from vamp_torch.operators.fft import radius, to_kspace
from vamp_torch.simulation.scans import square_at_resolution
from vamp_torch.simulation.synthesis import coil_maps

pytestmark = pytest.mark.filterwarnings("error::vamp_torch.ScanWarning")


def unexplained_by(kspace, images, maps=MAPS):
    """What one set of estimated maps misses of the coils' images, in dB."""
    found, views = vamp_torch.estimate_maps(kspace, axes="tchw"), maps * images[:, None]
    assert found.numel() == views.numel()
    found = unit_maps(found.view_as(views))
    return 20 * ((views - found * (found.conj() * views).sum(1, keepdim=True)).norm() / views.norm()).log10()


RIM = 0.5 * (radius((SIZE, SIZE)) < 0.12).roll((-18, 19), (0, 1))


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        pytest.param(HEAD * (1 - 2 * torch.exp(-TIMES * (0.1 + HEAD.abs()))), drawn(9), id="inversion"),
        pytest.param(
            HEAD * torch.exp(1j * TIMES * torch.linspace(-0.4, 0.4, SIZE)), drawn(9), id="turning phase"
        ),
        pytest.param(HEAD + RIM * (TIMES > 6), regular(3, 14, SIZE), id="a vial enters"),
        pytest.param(beating(9), in_turn(9), id="interleaved"),
        pytest.param(HEAD * torch.exp(0.3j * TIMES), in_turn(9), id="interleaved and drifting"),
        pytest.param(HEAD * (1 - 0.7 * torch.exp(-TIMES / 2)), in_turn(9), id="interleaved and recovering"),
    ],
)
def test_one_set_of_maps_spans_every_frame(images, masks):
    assert unexplained_by(measure(MAPS * images[:, None]) * masks, images) < -29


def test_frames_that_move_get_maps_that_serve_them():
    images = torch.stack([HEAD.roll(step, 0) for step in (0, 3, 5, 2, -2, -4)])
    assert error(solve(images, drawn(6)).image, images) < -22.5


@pytest.mark.parametrize(
    ("image", "mask", "limit"),
    [
        (square_at_resolution(head_slice(), 96)[0, 24:72, 24:72] + 0j, regular(4, 8, SIZE), -38),
        (HEAD * torch.exp(20j * radius((SIZE, SIZE)) ** 2), regular(3, 12, SIZE), -39),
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
        "`reference`" in str(each.message) for each in caught
    )


@pytest.mark.parametrize("mask", [regular(2, 14, SIZE), regular(1, 0, SIZE)], ids=["undersampled", "full"])
def test_a_volume_has_one_phase_across_its_planes(mask):
    # The phase ramp grows from plane to plane, and so the echo moves.
    volume = HEAD.abs() * torch.exp(1j * TIMES[:6] * (0.7 * torch.linspace(-1, 1, SIZE) + 1))
    kspace = to_kspace(measure(MAPS * volume[:, None]).transpose(0, 1), (1,)) * mask
    result = reconstruct(kspace, axes="cdhw", preset="fast", denoiser="small-unet")
    steps = (result.image[1:] * result.image[:-1].conj()).angle()[:, HEAD.abs() > 0.2]
    assert steps.abs().median(1).values.max() < 0.1
    first_set = result.maps if result.maps.ndim == 4 else result.maps[:, 0]  # the one that gives the phase
    assert (first_set * result.image[:, None] - MAPS * volume[:, None]).norm() < 0.1 * volume.norm()


def test_late_echoes_whose_peak_leaves_the_calibration_lines_have_no_ghosts():
    echoes = torch.arange(1, 7.0)[:, None, None]
    # The last one peaks at line 14.
    images = test_coils.HEAD * torch.exp(echoes * (7j * torch.linspace(-1, 1, 64) - 0.12))
    result = reconstruct(measure(test_coils.MAPS * images[:, None], 0.002) * regular(4, 16), axes="echw")
    assert "frames_alone" not in result.record
    assert error(result.image[4:], images[4:].abs()) < -27
