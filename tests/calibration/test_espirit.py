import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from vamp_torch.calibration.centre import calibration_shape
from vamp_torch.calibration.coils import unit_maps
from vamp_torch.calibration.espirit import espirit_maps
from vamp_torch.calibration.phase import smooth_phase
from vamp_torch.calibration.refit import maps_are_uncertain, refit_maps
from vamp_torch.errors import InputError
from vamp_torch.evaluation.synthesis import add_noise, coil_maps, smooth_field
from vamp_torch.operators import line_mask, point_mask
from vamp_torch.operators.fft import radius, to_kspace

SHAPE = (75, 96)


def lines(count, acceleration=4, shape=SHAPE):
    return line_mask(shape[1], acceleration, centre_fraction=count / shape[1]).expand(shape).clone()


def scan(mask, coils=6, snr=40, extent=0.85):
    """Noisy k-space of a textured ellipse with a phase of its own, and the true coil images."""
    rng, shape = np.random.default_rng(0), tuple(mask.shape)
    texture = (0.3 * smooth_field(rng, shape, 4) + 0.7j * smooth_field(rng, shape, 40)).exp()
    coil_images = coil_maps(rng, coils, shape) * texture * (radius(shape) < extent)
    measured = mask.expand(1, coils, *shape)
    return add_noise(rng, to_kspace(coil_images) * measured, measured, snr)[0][0], coil_images


def maps_of(kspace, mask):
    return espirit_maps(kspace[None], mask[None])[0]


def decibels(error, truth):
    return 20 * torch.log10(error.norm() / truth.norm())


def unexplained(maps, coil_images):
    return decibels(coil_images - maps * (maps.conj() * coil_images).sum(0), coil_images)


@pytest.mark.parametrize(
    ("mask", "options", "limit"),
    [
        pytest.param(lines(24), {}, -40, id="24 lines"),
        pytest.param(lines(8), {}, -32, id="8 lines"),
        pytest.param(lines(8).T, {}, -32, id="8 rows"),
        pytest.param(lines(4, 8), {}, -22, id="4 lines"),
        pytest.param(lines(8), {"snr": 20}, -30, id="noisy"),
        pytest.param(lines(12), {"coils": 2}, -30, id="2 coils"),
        pytest.param(lines(8), {"coils": 32}, -32, id="32 coils"),
        pytest.param(lines(16), {"extent": 2}, -32, id="object meets the edges"),
        pytest.param(point_mask(SHAPE, 8)[0], {}, -32, id="points"),
        pytest.param(lines(24, 2) & (torch.arange(96) > 43), {}, -32, id="partial Fourier"),
        pytest.param(torch.ones(21, 18, dtype=torch.bool), {}, -32, id="small grid"),
    ],
)
def test_maps_span_the_true_coil_images(mask, options, limit):
    kspace, coil_images = scan(mask, **options)
    maps = maps_of(kspace, mask)
    assert unexplained(maps, coil_images) < limit
    torch.testing.assert_close(maps.norm(dim=0), torch.ones(mask.shape))


def test_maps_too_rough_for_the_smooth_fit_come_from_espirit():
    mask = torch.ones(64, 64, dtype=torch.bool)
    wave = torch.exp(2j * torch.pi * torch.arange(64) / 64)
    _, (image,) = scan(mask, coils=1)
    coil_images = image * torch.stack([wave**-2 * wave[:, None] ** 2, wave**2 * wave[:, None] ** -2])
    assert unexplained(maps_of(to_kspace(coil_images), mask), coil_images) < -25


def test_the_combined_image_is_real_and_positive():
    kspace, coil_images = scan(lines(16))
    image = (maps_of(kspace, lines(16)).conj() * coil_images).sum(0)
    assert decibels(image - image.abs(), image) < -25


def test_phase_is_unwrapped_across_two_separate_objects():
    rows, columns = torch.meshgrid(torch.linspace(-1, 1, 48), torch.linspace(-1, 1, 48), indexing="ij")
    inside = torch.hypot(rows / 2, columns.abs() - 0.55) < 0.35
    truth = 9 * rows + 4 * rows**2 + 2 * (columns > 0)
    phase = smooth_phase(inside * torch.exp(1j * truth))
    assert torch.exp(1j * (phase - truth)).angle()[inside].abs().mean() < 0.1
    assert max(phase.diff(dim=0).abs().max(), phase.diff(dim=1).abs().max()) < 1.5


def test_a_dead_coil_gets_an_empty_map():
    kspace, coil_images = scan(lines(12))
    kspace[2] = coil_images[2] = 0
    maps = maps_of(kspace, lines(12))
    assert maps[2].abs().max() < 1e-5
    assert unexplained(maps, coil_images) < -30


def test_maps_ignore_units_the_batch_and_unmeasured_values():
    mask = lines(10)
    kspace, coil_images = scan(mask)
    batch = torch.stack([1e-25 * kspace, 0 * kspace, 0 * kspace, torch.where(mask, 1e25 * kspace, 1e30)])
    maps = espirit_maps(batch, torch.stack([mask, mask, torch.zeros_like(mask), mask]))
    alone, magnitude = maps_of(kspace, mask), coil_images.norm(dim=0)
    assert max(decibels((maps[index] - alone) * magnitude, magnitude) for index in (0, 3)) < -50
    torch.testing.assert_close(maps.norm(dim=1), torch.ones(4, *SHAPE))


def test_noise_alone_and_a_single_sample_give_finite_maps():
    batch = torch.randn(2, 4, 16, 16, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    batch[1] *= radius((16, 16)) == 0
    assert espirit_maps(batch, torch.ones(2, 16, 16, dtype=torch.bool)).isfinite().all()


@pytest.mark.parametrize("columns", [torch.arange(96) % 3 == 0, torch.arange(96) < 10])
def test_a_scan_with_no_full_centre_is_refused(columns):
    mask = columns.expand(SHAPE)
    assert calibration_shape(mask) is None
    with pytest.raises(InputError, match="--maps FILE"):
        maps_of(scan(mask)[0], mask)


@given(st.integers(31, 40), st.integers(31, 40), st.lists(st.integers(1, 14), min_size=4, max_size=4))
def test_the_block_is_found_among_isolated_lines(height, width, reach):
    row, column = height // 2, width // 2
    mask = torch.zeros(height, width, dtype=torch.bool)
    mask[row] = mask[:, column] = True
    mask[row - reach[0] : row + reach[1] + 1, column - reach[2] : column + reach[3] + 1] = True
    assert calibration_shape(mask) == (reach[0] + reach[1] + 1, reach[2] + reach[3] + 1)


def test_full_lines_are_reported_at_their_whole_length():
    assert calibration_shape(lines(24)) == (75, 24)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_cuda_agrees_with_the_cpu():
    kspace, coil_images = scan(lines(10))
    difference = maps_of(kspace.cuda(), lines(10).cuda()).cpu() - maps_of(kspace, lines(10))
    assert decibels(difference * coil_images.norm(dim=0), coil_images) < -40


def test_a_true_image_repairs_wrong_maps(head):
    rng, image = np.random.default_rng(0), head[0] + 0.2 + 0j
    maps, mask = coil_maps(rng, 6, (64, 64)), line_mask(64, 4).expand(64, 64)
    wrong = unit_maps(maps + 0.1 * torch.stack([smooth_field(rng, (64, 64), 16) for _ in maps]))
    fitted = refit_maps(to_kspace(maps * image) * mask, mask, wrong, image)
    before, after = (1 - (maps.conj() * estimate).sum(0).abs().mean() for estimate in (wrong, fitted))
    assert after < before / 30


def test_a_small_centre_or_a_bright_edge_makes_maps_uncertain():
    wide, narrow = (line_mask(64, rate, centre_fraction=0.7 / rate).expand(64, 64) for rate in (2, 8))
    image = torch.zeros(1, 64, 64)
    image[:, :, 12:52] = 1  # it meets only the edges along the readout
    assert not maps_are_uncertain(to_kspace(image) * wide, wide)
    assert maps_are_uncertain(to_kspace(image) * narrow, narrow)
    assert maps_are_uncertain(to_kspace(image.mT) * wide, wide)
