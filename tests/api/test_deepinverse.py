"""DeepInverse's denoisers and physics, through their adapters."""

import deepinv
import pytest
import torch

from tests.solvers.phantoms import cartesian, measure, nmse_db, phantom, seeded
from vamp_torch import InputError, reconstruct
from vamp_torch.denoisers import DeepInverseDenoiser
from vamp_torch.operators import DeepInverseOperator, line_mask
from vamp_torch.solvers import BM3DAMPMRI, DDVAMPPlusPlus

SHAPE = (32, 32)
MASK = line_mask(32, 2.5, centre_fraction=0.15)
pytestmark = pytest.mark.filterwarnings("error::vamp_torch.DivergenceWarning")


def total_variation(**options):
    return DeepInverseDenoiser(deepinv.models.TVDenoiser(n_it_max=10, crit=0), **options)


@pytest.mark.parametrize(("real", "channels"), [(True, 1), (False, 1), (False, 2)])
def test_a_model_with_state_beats_zero_filling_under_the_default_solver(real, channels):
    truth, operator = phantom(SHAPE, real=real), cartesian(MASK, SHAPE, real=real)
    kspace = measure(operator, truth, 1e-4)
    image = reconstruct(kspace, MASK, denoiser=total_variation(channels=channels), real=real).image
    assert nmse_db(image, truth) < nmse_db(operator.adjoint(kspace), truth) - 2


def test_each_part_of_each_image_is_denoised_at_its_own_level_whatever_came_before():
    noisy, sigma = torch.randn(2, *SHAPE, dtype=torch.complex64, generator=seeded()) / 4, [0.02, 0.1]
    denoiser = total_variation()
    denoiser(noisy.flip(1), 0.3)
    denoised = torch.view_as_real(denoiser(noisy, torch.tensor(sigma)))
    for item, part in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        expected = total_variation().model(
            torch.view_as_real(noisy)[None, None, item, ..., part], sigma[item]
        )
        torch.testing.assert_close(denoised[item, ..., part], expected[0, 0])


def test_a_network_sees_its_own_range_and_gets_gradients():
    model, seen = deepinv.models.DRUNet(1, 1, nc=(4, 4, 4, 4), nb=1, pretrained=None), []
    model.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    noisy = torch.polar(torch.ones(2, *SHAPE), 7 * torch.rand(2, *SHAPE, generator=seeded()))
    DeepInverseDenoiser(model)(noisy, 0.1).abs().sum().backward()
    assert 0 <= seen[0].min() < 0.01 and 0.99 < seen[0].max() <= 1
    assert all(parameter.grad.any() for parameter in model.parameters())


@pytest.mark.parametrize("coils", [1, 3])
@pytest.mark.parametrize("solver", [DDVAMPPlusPlus, BM3DAMPMRI])
def test_their_mri_gives_the_image_that_ours_does(coils, solver):
    ours, mask = cartesian(MASK, SHAPE, coils=coils), MASK.expand(SHAPE).float()
    physics = deepinv.physics.MRI(mask) if coils == 1 else deepinv.physics.MultiCoilMRI(mask, ours.maps)
    theirs, kspace = DeepInverseOperator(physics, channels=2), measure(ours, phantom(SHAPE, batch=2), 1e-3)
    solve, known = solver(total_variation(), iterations=2), {"noise_variance": 1e-3, "scale": 4}
    image = solve(torch.view_as_real(kspace).movedim(-1, 1), theirs, **known)
    assert (nmse_db(image, solve(kspace, ours, **known)) < -35).all()


def test_a_grey_image_is_deblurred():
    physics = deepinv.physics.Blur(torch.ones(1, 1, 3, 3) / 9, padding="circular")
    operator, truth = DeepInverseOperator(physics), phantom(SHAPE, real=True)
    blurred = measure(operator, truth, 1e-4)
    image = DDVAMPPlusPlus(total_variation(), iterations=8)(blurred, operator, noise_variance=2e-4)
    assert nmse_db(image, truth) < nmse_db(blurred[:, 0], truth) - 6


def test_what_cannot_be_adapted_is_refused():
    with pytest.raises(InputError, match="LinearPhysics"):
        DeepInverseOperator(deepinv.physics.Physics())
    with pytest.raises(InputError, match="channels=2"):
        DeepInverseOperator(deepinv.physics.MRI(img_size=SHAPE)).adjoint(torch.ones(1, 2, *SHAPE))
    with pytest.raises(InputError, match="instance"):
        DeepInverseDenoiser(deepinv.models.TVDenoiser)
    with pytest.raises(InputError, match="channels is 3"):
        total_variation(channels=3)
