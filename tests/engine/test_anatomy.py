"""The default neither cuts, ghosts nor erases anatomy, and finds no fault with air."""

import warnings

import numpy as np
import pytest
import torch

from tests.engine import test_series as series
from tests.engine.test_coils import HEAD, MAPS, SIZE, error, folded, measure, regular
from vamp_torch import Flag, NonCartesian, ScanWarning, load_solver, reconstruct
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.operators import SingleCoil, line_mask
from vamp_torch.operators.fft import centre_crop, crop_image, radius, to_image
from vamp_torch.simulation.synthesis import coil_maps, irregular_coil_maps
from vamp_torch.simulation.trajectories import radial
from vamp_torch.solvers import PnPADMMPR, Problem

pytestmark = pytest.mark.filterwarnings("error::vamp_torch.ScanWarning")

COLUMNS = torch.linspace(-1, 1, SIZE)
ROWS = COLUMNS[:, None]


def solve(kspace, axes="chw", **options):
    return reconstruct(kspace, axes=axes, preset="fast", **options)


@pytest.mark.parametrize("step", [3, 4])
def test_a_neck_that_fades_out_at_the_edge_is_not_cut(step):
    skull = torch.hypot((COLUMNS - 0.3) / 0.65, ROWS / 0.7)
    head = (skull < 1) * (0.6 + 0.4 * (skull > 0.88))
    image = head + (skull >= 1) * (ROWS.abs() < 0.4) * (COLUMNS < 0) * 0.4 * (COLUMNS + 1)
    kspace = measure(MAPS * image, 0.002) * regular(step, 20)
    assert error(solve(kspace).image, image) < error(solve(kspace, maps=MAPS).image, image) + 3


@pytest.mark.parametrize(("step", "limit"), [(2, -36), (3, -29)])
def test_a_folded_head_with_six_central_lines_has_no_ghost(step, limit):
    full = measure(folded(48)[0], 0.002)
    assert error(solve(full * regular(step, 6, 48)).image, to_image(full).norm(dim=0)) < limit


@pytest.mark.parametrize(("seed", "coils"), [(1, 8), (8, 4)])
def test_one_set_of_maps_does_not_win_a_near_tie_with_a_ghost(seed, coils):
    filling = crop_image(head_slice()[:, ::2, ::2], (80, 80))
    full = measure(irregular_coil_maps(np.random.default_rng(seed), coils, (80, 80)) * filling, 0.004)
    assert error(solve(full * regular(4, 16, 80)).image, to_image(full).norm(dim=0)) < -25.5


@pytest.mark.parametrize(("seed", "limit"), [(24, -23.9), (26, -24.2)])
def test_smooth_maps_from_few_lines_are_fitted_until_they_settle(seed, limit):
    filling = crop_image(head_slice()[:, ::2, ::2], (64, 64))
    full = measure(irregular_coil_maps(np.random.default_rng(seed), 2, (64, 64)) * filling, 0.002)
    assert error(solve(full * regular(3, 8, 64)).image, to_image(full).norm(dim=0)) < limit


@pytest.mark.parametrize(("centre", "reference"), [(4, None), (0, 8)])
def test_too_few_calibration_lines_are_flagged(centre, reference):
    full = measure(MAPS * HEAD)
    with pytest.warns(ScanWarning, match="too few calibration lines"):
        result = solve(full * regular(3, centre), reference=reference and centre_crop(full, (32, reference)))
    assert result.flags == Flag.unreliable_maps


@pytest.mark.parametrize("fault", ["dead", "repeated"])
def test_a_coil_that_adds_nothing_does_no_harm(fault):
    kspace = measure(MAPS[:3] * HEAD) * regular(2, 16)
    extra, truth = kspace[:1] * (fault == "repeated"), MAPS[:3] * HEAD
    truth = torch.cat([truth, truth[:1] * (fault == "repeated")]).norm(dim=0)
    assert error(solve(torch.cat([kspace, extra])).image, truth) < -27


@pytest.mark.parametrize("coils", [1, 16])
def test_slices_of_air_raise_no_flag(coils):
    noise = measure(torch.zeros(4, coils, 96, 96, dtype=torch.complex64), 0.01)
    assert not solve(noise * regular(2, 24, 96), "schw").flags.any()


def test_the_planes_of_a_volume_share_one_noise_level():
    volume = torch.stack([0 * HEAD, 0.3 * HEAD, HEAD, HEAD.mT])[None]
    kspace = torch.fft.fftshift(torch.fft.fft(measure(volume, 0.004), dim=1, norm="ortho"), 1)
    variances = solve(kspace * regular(2, 16), "cdhw").noise_variance
    assert variances.max() < 1.0001 * variances.min()


def test_a_structure_as_faint_as_the_noise_keeps_its_signal():
    spot, noise = (radius((SIZE, SIZE)) < 0.12).roll((24, 24), (0, 1)), 0.06
    kspace = measure(HEAD * (radius((SIZE, SIZE)) < 0.6) + noise * spot, noise) * regular(2, 20)
    assert solve(kspace, "hw").image[spot].mean().abs() > 0.85 * to_image(kspace)[spot].mean().abs()


def test_slightly_wrong_maps_are_flagged():
    with pytest.warns(ScanWarning, match="given maps"):
        flags = solve(measure(MAPS * HEAD) * regular(3, 16), maps=MAPS.roll(2, 2)).flags
    assert flags == Flag.unreliable_maps


def test_the_maps_of_a_long_series_cover_what_few_frames_show():
    size, frames = 32, 56
    maps, head = coil_maps(np.random.default_rng(0), 4, (size, size)), HEAD[::2, ::2].roll(-6, 1)
    spot = (radius((size, size)) < 0.12).roll(12, 1)
    images = (head * (torch.arange(size) < 21)).repeat(frames, 1, 1)
    images[11:14] += 0.3 * spot
    kspace = measure(maps * images[:, None]) * regular(3, 10, size)
    long, short = (solve(each, "tchw", frames="alone", iterations=3) for each in (kspace, kspace[9:15]))
    assert error(long.image[12], images[12]) < error(short.image[3], images[12]) + 2


def test_frames_of_three_spokes_are_solved_together():
    size, frames = 32, 12
    recovery = 1 - 2 * torch.exp(-torch.arange(float(frames))[:, None, None] / (2 + 6 * HEAD[::2, ::2].abs()))
    images, maps = HEAD[::2, ::2] * recovery, coil_maps(np.random.default_rng(0), 4, (size, size))
    points = radial((size, size), 3 * frames).view(frames, 3, -1, 2)
    kspace = NonCartesian(points, (size, size), maps)(images)
    with warnings.catch_warnings(action="ignore"):  # a frame alone has too few samples
        joint, alone = (
            error(solve(kspace, "tchw", trajectory=points, matrix=size, maps=maps, frames=each).image, images)
            for each in ("joint", "alone")
        )
    assert joint < alone - 2


def test_the_faintest_echo_is_solved_as_well_as_alone():
    images = series.HEAD * torch.exp(-0.55 * torch.arange(7.0))[:, None, None]
    full = measure(series.MAPS * images[:, None], 0.001)
    truth, kspace = to_image(full[-1]).norm(dim=0), full * regular(3, 16, series.SIZE)
    joint, alone = (error(solve(kspace, "echw", frames=each).image[-1], truth) for each in ("joint", "alone"))
    assert joint < alone + 1


def test_the_first_level_follows_what_is_missing_near_the_centre():
    solver = PnPADMMPR(load_solver().denoiser, sigma=15 / 255, first_sigma="auto")

    def first_level(mask):
        problem = Problem(SingleCoil(mask)(HEAD[None]), SingleCoil(mask))
        return 255 * (0.5 / solver.start(problem).gamma1).sqrt().item() / problem.scale.item()

    assert first_level(line_mask(SIZE, 2, centre_fraction=0.3)) == pytest.approx(15)
    assert first_level(regular(2, 0)) > 30
