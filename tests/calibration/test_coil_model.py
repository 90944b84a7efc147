import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from vamp_torch.batch import power_of_two, times
from vamp_torch.calibration.centre import calibration_shape
from vamp_torch.calibration.coil_model import fit_coil_models
from vamp_torch.calibration.coils import mix_coils, unit_maps
from vamp_torch.calibration.phase import _fit_slopes, smooth_phase
from vamp_torch.calibration.smooth import smooth_basis
from vamp_torch.operators import line_mask, point_mask
from vamp_torch.operators.fft import radius, to_kspace
from vamp_torch.simulation.synthesis import add_noise, coil_maps, smooth_field, white_noise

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


def models_of(kspace, masks, covariance=None):
    kspace = times(1 / power_of_two(kspace), kspace)
    return fit_coil_models(
        kspace[:, None], masks[:, None], None, covariance, with_maps=[True] * len(masks), lost_signal=0.25
    )


def maps_of(kspace, mask):
    """The first set. With ample central lines, an object that does not fold pays for no second one."""
    (model,) = models_of(kspace[None], mask[None])
    assert len(model.maps) == 1 or min(model.centre) < 12
    return unit_maps(model.scanners_maps()[0])


def lattice(size, step, centre):
    index = torch.arange(size) - size // 2
    return (index % step == 0) | ((index >= -centre // 2) & (index < centre // 2))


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
        pytest.param(point_mask(SHAPE, 8)[0], {}, -28, id="points"),
        pytest.param(lines(24, 2) & (torch.arange(96) > 43), {}, -32, id="partial Fourier"),
        pytest.param(torch.ones(21, 18, dtype=torch.bool), {}, -32, id="small grid"),
    ],
)
def test_maps_span_the_true_coil_images(mask, options, limit):
    kspace, coil_images = scan(mask, **options)
    assert unexplained(maps_of(kspace, mask), coil_images) < limit


@pytest.mark.parametrize("axis", [1, 2])
@pytest.mark.parametrize("width", [96, 112])
def test_an_object_that_folds_gets_two_sets_that_span_it(width, axis):
    _, wide = scan(torch.ones(75, 128, dtype=torch.bool), coils=8, extent=0.95)
    coil_images = (
        torch.zeros(8, 75, width).to(wide).index_add(2, (torch.arange(128) - 64 + width // 2) % width, wide)
    )
    mask = lines(24, 3, (75, width))
    coil_images, mask = coil_images.transpose(2, axis), mask.transpose(1, axis - 1)
    kspace = (to_kspace(coil_images) + 0.003 * white_noise(np.random.default_rng(1), coil_images)) * mask
    first, second = models_of(kspace[None], mask[None])[0].scanners_maps()
    basis = torch.linalg.qr(torch.stack([first, second], -1).movedim(0, 2)).Q
    pixels = coil_images.movedim(0, 2)[..., None]
    assert decibels(pixels - basis @ (basis.mH @ pixels), pixels) < -30
    assert unexplained(unit_maps(first), coil_images) > -24
    # Maps whose phase jumps between pixels would hand the denoiser an image that is not one.
    assert second.narrow(3 - axis, 20, 36).diff(dim=3 - axis).norm(dim=0).quantile(0.998) < 0.8
    # Nor may the sets swap where both are equally good, since maps are interpolated.
    assert first.narrow(3 - axis, 20, 36).diff(dim=axis).norm(dim=0).max() < 0.2
    assert second.select(axis, width // 2).norm(dim=0).median() == 0


@pytest.mark.parametrize(("centre", "snr"), [(6, 40), (16, 15)])
def test_a_fold_is_found_on_a_lattice_with_few_central_lines_or_much_noise(centre, snr):
    _, wide = scan(torch.ones(75, 128, dtype=torch.bool), coils=8, extent=0.95)
    coil_images = torch.zeros(8, 75, 96).to(wide).index_add(2, (torch.arange(128) - 16) % 96, wide)
    measured = lattice(96, 4, centre).expand(1, 8, 75, 96)
    kspace, _ = add_noise(np.random.default_rng(1), to_kspace(coil_images) * measured, measured, snr)
    (model,) = models_of(kspace, measured[:, 0])
    assert len(model.maps) == 2 and not model.is_unreliable


@pytest.mark.parametrize(("centre", "is_unreliable"), [(6, True), (8, True), (16, False)])
def test_a_flat_object_that_fills_the_view_needs_more_than_eight_central_lines(centre, is_unreliable):
    """Its aliases are smooth too, so they can pass for a part of the maps."""
    y, x = torch.meshgrid(2 * [torch.linspace(-1, 1, 64)], indexing="ij")
    apart = x + 1j * y - 1.5 * torch.exp(2j * torch.pi * torch.arange(8) / 8)[:, None, None]
    image = 1 + 0.3 * torch.sin(3 * x) * torch.cos(5 * y) + ((x - 0.2) ** 2 + y**2 < 0.05)
    mask = lattice(64, 4, centre).expand(1, 64, 64)
    kspace = to_kspace(unit_maps(1 / apart.conj() / apart.abs()) * image)[None]
    kspace = (kspace + 1e-3 * white_noise(np.random.default_rng(0), kspace)) * mask
    assert models_of(kspace, mask)[0].is_unreliable == is_unreliable


def test_a_dark_line_beside_the_edge_does_not_move_the_border_of_the_maps():
    mask = lines(16, 2, (128, 48))
    _, coil_images = scan(mask, extent=2)
    coil_images[:, -6:] = 0
    (model,) = models_of(to_kspace(coil_images)[None] * mask, mask[None])
    assert model.alignment.offset.tolist() == [0, 0]


def test_a_clean_scan_keeps_more_virtual_coils_than_a_noisy_one():
    counts = []
    for snr in (10, 60):
        kspace, coil_images = scan(lines(24), coils=32, snr=snr)
        (model,) = models_of(kspace[None], lines(24)[None])
        restored = mix_coils(model.restoring @ model.mixing, coil_images[None])[0]
        assert decibels(restored - coil_images, coil_images) < (-42 if snr == 60 else -24)
        counts.append(len(model.mixing))
    assert counts[0] < counts[1] < 32


@pytest.mark.parametrize("recorded", [False, True])
def test_the_virtual_coils_have_white_noise(recorded):
    rng, (kspace, _) = np.random.default_rng(2), scan(lines(24), coils=4, snr=80)
    colour = torch.tensor([[3, 0, 0, 0], [2, 1, 0, 0], [0, 1j, 1, 0], [0, 0, 1, 2]])
    noisy = (kspace + 0.05 * mix_coils(colour, white_noise(rng, kspace)[None])) * lines(24)
    (model,) = models_of(noisy, lines(24)[None], (colour @ colour.mH)[None] if recorded else None)
    assert torch.linalg.cond(colour) > 5
    assert torch.linalg.cond(model.mixing @ colour) < (1.01 if recorded else 3.5)


def test_maps_too_rough_for_the_smooth_fit_come_from_espirit():
    mask = torch.ones(64, 64, dtype=torch.bool)
    wave = torch.exp(2j * torch.pi * torch.arange(64) / 64)
    _, (image,) = scan(mask, coils=1)
    coil_images = image * torch.stack([wave**-2 * wave[:, None] ** 2, wave**2 * wave[:, None] ** -2])
    maps = models_of(to_kspace(coil_images)[None], mask[None])[0].scanners_maps()[0]
    assert unexplained(unit_maps(maps), coil_images) < -25


def test_the_combined_image_is_real_and_positive():
    kspace, coil_images = scan(lines(16))
    image = (maps_of(kspace, lines(16)).conj() * coil_images).sum(0)
    assert decibels(image - image.abs(), image) < -25


def test_phase_is_unwrapped_across_two_separate_objects():
    rows, columns = torch.meshgrid(torch.linspace(-1, 1, 48), torch.linspace(-1, 1, 48), indexing="ij")
    inside = torch.hypot(rows / 2, columns.abs() - 0.55) < 0.35
    truth = 9 * rows + 4 * rows**2 + 2 * (columns > 0)
    phase = smooth_phase(inside * torch.exp(1j * truth)[None])[0]
    assert torch.exp(1j * (phase - truth)).angle()[inside].abs().mean() < 0.1
    assert max(phase.diff(dim=0).abs().max(), phase.diff(dim=1).abs().max()) < 1.5


def test_a_dead_coil_gets_an_empty_map():
    kspace, coil_images = scan(lines(12))
    kspace[2] = coil_images[2] = 0
    maps = maps_of(kspace, lines(12))
    assert maps[2].abs().max() < 1e-5
    assert unexplained(maps, coil_images) < -30


def test_maps_ignore_units_and_the_batch():
    mask = lines(10)
    kspace, coil_images = scan(mask)
    batch = torch.stack([1e-25 * kspace, 0 * kspace, 0 * kspace, 1e25 * kspace])
    models = models_of(batch, torch.stack([mask, mask, torch.zeros_like(mask), mask]))
    alone, magnitude = maps_of(kspace, mask), coil_images.norm(dim=0)
    for model in (models[0], models[3]):
        assert decibels((unit_maps(model.scanners_maps()[0]) - alone) * magnitude, magnitude) < -45


def test_noise_alone_and_a_single_sample_give_finite_maps():
    batch = torch.randn(2, 4, 16, 16, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    batch[1] *= radius((16, 16)) == 0
    assert all(model.maps.isfinite().all() for model in models_of(batch, torch.ones(2, 16, 16, dtype=bool)))


@pytest.mark.parametrize(
    "columns", [torch.arange(96) % 3 == 0, (torch.arange(96) < 10) | (torch.arange(96) == 48)]
)
def test_a_scan_with_no_full_centre_gets_no_maps(columns):
    mask = columns.expand(SHAPE)
    assert models_of(scan(mask)[0][None], mask[None])[0].maps is None


@given(st.integers(31, 40), st.integers(31, 40), st.lists(st.integers(1, 11), min_size=4, max_size=4))
def test_the_block_is_found_among_isolated_lines(height, width, reach):
    row, column = height // 2, width // 2
    mask = torch.zeros(height, width, dtype=torch.bool)
    mask[row] = mask[:, column] = True
    mask[row - reach[0] : row + reach[1] + 1, column - reach[2] : column + reach[3] + 1] = True
    assert calibration_shape(mask[None]).tolist() == [[reach[0] + reach[1] + 1, reach[2] + reach[3] + 1]]


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu():
    kspace, coil_images = scan(lines(10))
    difference = maps_of(kspace.cuda(), lines(10).cuda()).cpu() - maps_of(kspace, lines(10))
    assert decibels(difference * coil_images.norm(dim=0), coil_images) < -40


def test_a_phase_is_finite_where_its_image_is_denormal():
    images = torch.ones(1, 37, 25, dtype=torch.complex64)
    images[:, 12:] = 2e-20 + 1e-20j
    assert _fit_slopes(images[:, None], smooth_basis(images)).isfinite().all()
