import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.solvers.test_devices import HostTransfers
from vamp_torch import InputError
from vamp_torch.calibration.levels import estimate_series_noise
from vamp_torch.denoisers import SeriesPrior, load_denoiser
from vamp_torch.denoisers.low_rank import low_rank_filter
from vamp_torch.operators import MultiCoil, NonCartesian, Series, SingleCoil
from vamp_torch.operators.fft import radius, to_kspace
from vamp_torch.simulation.synthesis import coil_maps, white_noise
from vamp_torch.simulation.trajectories import radial
from vamp_torch.solvers import DDVAMPPlusPlus, PnPADMM

SHAPE, FRAMES = (6, 8), 3
MASKS = torch.from_numpy(np.random.default_rng(0).random((2 * FRAMES, 1, 8)) < 0.5)
MAPS = coil_maps(np.random.default_rng(0), 3, SHAPE)
OPERATORS = {
    "one coil": lambda: SingleCoil(MASKS),
    "coils": lambda: MultiCoil(MASKS, MAPS, cg_steps=60, cg_tolerance=1e-7),
    "spokes": lambda: NonCartesian(
        radial(SHAPE, 12).unflatten(0, (6, 2)), SHAPE, MAPS, cg_steps=60, cg_tolerance=1e-7
    ),
}


def random(*shape, seed=0):
    return white_noise(np.random.default_rng(seed), torch.zeros(shape) + 0j)


@pytest.mark.parametrize("kind", OPERATORS)
def test_the_linear_stage_is_a_dense_solve_of_each_series(kind):
    operator, size = Series(OPERATORS[kind](), FRAMES), FRAMES * 48
    r, weight = random(2, FRAMES, *SHAPE), torch.tensor([0.3, 2.0])
    data = operator(random(2, FRAMES, *SHAPE, seed=1))
    found = operator.linear_stage(r, weight, operator.adjoint(data))
    units = torch.eye(size).view(size, 1, FRAMES, *SHAPE).expand(-1, 2, -1, -1, -1) + 0j
    for item, matrix in enumerate(torch.stack([operator(each).flatten(1) for each in units], 2)):
        gram = matrix.mH @ matrix + weight[item] * torch.eye(size)
        expected = torch.linalg.solve(
            gram, matrix.mH @ data[item].flatten() + weight[item] * r[item].flatten()
        )
        torch.testing.assert_close(found[item].flatten(), expected, atol=2e-3, rtol=0)


def test_the_spectrum_is_that_of_all_frames():
    spectrum = Series(SingleCoil(MASKS), FRAMES).spectrum(random(2, FRAMES, *SHAPE))
    torch.testing.assert_close(spectrum.mean(), MASKS.view(2, -1).float().mean(1))


def test_the_shared_image_gathers_interleaved_frames():
    truth = random(1, 1, 16, 16).expand(-1, 8, -1, -1)
    operator = Series(SingleCoil((torch.arange(16) % 4 == torch.arange(8)[:, None] % 4)[:, None]), 8)
    assert (operator.shared_image(operator.normal(truth)) - truth).norm() < 0.03 * truth.norm()


def test_another_number_of_frames_is_refused():
    with pytest.raises(InputError, match="3 frames"):
        Series(SingleCoil(MASKS), FRAMES)(random(3, 2, *SHAPE))


def test_what_frames_have_in_common_is_not_taken_for_noise():
    kspace = 3 * random(1, 1, 48, 48) + random(1, 12, 48, 48, seed=1)
    measured = torch.ones_like(kspace, dtype=torch.bool)
    assert float(estimate_series_noise(kspace, measured, radius((48, 48)))) == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("frames", [2, 3])
def test_the_noise_of_few_frames_allows_for_the_mean_that_is_taken_out(frames):
    """Without the factor n / (n - 1), it would be a half or two thirds of the truth."""
    kspace = 3 * random(1, 1, 4, 96, 96) + random(1, frames, 4, 96, 96, seed=1)
    measured = torch.ones_like(kspace, dtype=torch.bool)
    assert float(estimate_series_noise(kspace, measured, radius((96, 96)))) == pytest.approx(2, rel=0.1)


@given(
    st.integers(2, 5), st.integers(3, 9), st.integers(3, 9), st.tuples(st.integers(0, 3), st.integers(0, 3))
)
def test_the_low_rank_filter_is_the_wiener_filter_of_each_block(frames, rows, columns, shift):
    noisy = 3 * random(1, frames, rows, columns)
    first_block = noisy[0, :, : 4 - shift[0], : 4 - shift[1]].flatten(1)
    left, values, right = torch.linalg.svd(first_block, full_matrices=False)
    kept = values**3 / (values**2 + 2 * 0.2 * (4 + frames**0.5) ** 2)
    found = low_rank_filter(noisy, noisy, 4, shift, 0.2)[0, :, : 4 - shift[0], : 4 - shift[1]]
    torch.testing.assert_close(found.flatten(1), (left * kept) @ right, atol=1e-3, rtol=0)


def test_a_plain_denoiser_sees_images_with_the_frames_own_noise(head):
    seen, sigma = [], torch.tensor([0.05])
    noisy = head.expand(6, -1, -1)[None] + sigma * random(1, 6, 64, 64)
    SeriesPrior(lambda images, sigmas: seen.append((images, sigmas)) or images)(noisy, sigma)
    ((images, sigmas),) = seen
    assert images.shape == (6, 64, 64) and sigmas.tolist() == pytest.approx([0.05] * 6)
    assert images[1:].real.std((1, 2)).tolist() == pytest.approx([0.05] * 5, rel=0.07)


def test_the_series_network_removes_more_noise_than_each_frame_alone(head):
    clean = head.expand(8, -1, -1) + 0j
    noisy = clean + 0.1 * random(8, 64, 64)
    together, alone = load_denoiser("series-unet")(noisy[None], 0.1)[0], load_denoiser()(noisy, 0.1)
    assert (together - clean).norm() < 0.95 * (alone - clean).norm()


@pytest.mark.parametrize(
    "prior",
    [lambda: load_denoiser("series-unet", precision="fp32"), lambda: SeriesPrior(lambda noisy, _: noisy / 2)],
)
def test_no_step_waits_for_the_host_and_gradients_reach_the_samples(prior):
    operator = Series(MultiCoil(MASKS, MAPS, cg_steps=2), FRAMES)
    kspace, solver = (
        operator(random(2, FRAMES, *SHAPE)).requires_grad_(),
        DDVAMPPlusPlus(prior(), iterations=3, switch=1),
    )
    problem = solver.prepare(kspace, operator)
    with HostTransfers() as counter:
        state = solver.run(problem)
    state.x1.abs().square().sum().backward()
    assert counter.count == 0 and kspace.grad.isfinite().all() and kspace.grad.any()


@pytest.mark.parametrize("solver", [DDVAMPPlusPlus, PnPADMM])
@pytest.mark.parametrize("name", ["series-unet", "small-unet"])
def test_a_series_does_not_depend_on_its_batch_or_its_units(head, name, solver):
    images = torch.stack([head[0, ::2, ::2].roll(frame, 0) for frame in range(4)]).view(2, 2, 32, 32) + 0j
    masks = torch.from_numpy(np.random.default_rng(0).random((4, 1, 32)) < 0.6) | (radius((1, 32)) < 0.2)
    kspace, solve = (
        to_kspace(images) * masks.view(2, 2, 1, 32),
        solver(load_denoiser(name, precision="fp32"), iterations=4),
    )
    both = solve(kspace * torch.tensor([1, 1024]).view(2, 1, 1, 1), Series(SingleCoil(masks), 2))
    torch.testing.assert_close(
        both[1:] / 1024, solve(kspace[1:], Series(SingleCoil(masks[2:]), 2)), atol=2e-3, rtol=0
    )
