import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.solvers.phantoms import nmse_db, seeded
from vamp_torch import InputError, MultiCoil, load_denoiser
from vamp_torch.operators import NonCartesian, Operator, line_mask
from vamp_torch.simulation.synthesis import coil_maps
from vamp_torch.simulation.trajectories import radial
from vamp_torch.solvers import BM3DAMPMRI, DDVAMP, DDVAMPPlusPlus, L1Wavelet, PnPADMM, PnPADMMPR, ZeroFilled


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex64, generator=seeded(seed))


def exact(images, points):
    """The defining sum, for (batch, coils, H, W) and (batch, shots, samples, 2)."""
    rows, columns = (
        torch.exp(-2j * math.pi * points[..., axis, None].double() * (torch.arange(size) - size // 2) / size)
        for axis, size in enumerate(images.shape[2:])
    )
    total = torch.einsum("bchw,bsnh,bsnw->bcsn", images.cdouble(), rows, columns)
    return total / math.prod(images.shape[2:]) ** 0.5


def relative(estimate, truth):
    return (estimate - truth).norm() / truth.norm()


@given(st.integers(3, 24), st.integers(3, 24), st.sampled_from([1, 2]))
def test_the_transform_its_adjoint_and_the_toeplitz_product(rows, columns, paths):
    points = (torch.rand(paths, 4, 30, 2, generator=seeded()) - 0.5) * torch.tensor([rows, columns])
    maps, image, data = (
        gaussian(2, 3, rows, columns),
        gaussian(2, rows, columns, seed=1),
        gaussian(2, 3, 4, 30),
    )
    operator = NonCartesian(points, (rows, columns), maps)
    assert relative(operator(image), exact(maps * image[:, None], points.expand(2, -1, -1, -1))) < 2e-4
    there, back = (operator(image).conj() * data).sum(), (image.conj() * operator.adjoint(data)).sum()
    assert abs(there - back) < 1e-5 * operator(image).norm() * data.norm()
    for each in (operator, operator.with_density_weights()):
        assert relative(each.normal(image), each.adjoint(each(image))) < 3e-4


@pytest.mark.parametrize("shape", [(12, 16), (11, 9)])
def test_on_a_grid_it_is_multi_coil_with_weights_of_one(shape):
    points = torch.cartesian_prod(*(torch.arange(size) - size // 2 for size in shape)).view(*shape, 2)
    maps, image, mask = gaussian(3, *shape), gaussian(2, *shape), line_mask(shape[1], 2)
    assert relative(NonCartesian(points, shape, maps, mask=mask)(image), MultiCoil(mask, maps)(image)) < 2e-4
    weights = NonCartesian(points, shape).with_density_weights().weights
    torch.testing.assert_close(weights, torch.ones_like(weights), atol=0.04, rtol=0)


def test_density_weights_are_the_areas_of_full_spokes():
    points = radial((32, 32), 80, golden=False)
    weights, radii = NonCartesian(points, (32, 32)).with_density_weights().weights[0], points.norm(dim=-1)
    ring = (radii > 3) & (radii < 13)
    torch.testing.assert_close(weights[ring], radii[ring] * math.pi / 80 * 0.5, rtol=0.03, atol=0)


def test_gradients_reach_the_image_and_the_trajectory():
    points = (torch.rand(1, 2, 9, 2, generator=seeded()).double() * 8 - 4).requires_grad_()
    image, data = gaussian(1, 8, 8).cdouble().requires_grad_(), gaussian(1, 2, 9)
    ours, theirs = (
        torch.autograd.grad((samples - data).abs().square().sum(), (image, points))
        for samples in (NonCartesian(points, (8, 8))(image), exact(image[:, None], points)[:, 0])
    )
    assert max(relative(*pair) for pair in zip(ours, theirs, strict=True)) < 5e-3


@pytest.mark.parametrize("solver", [DDVAMPPlusPlus, DDVAMP, PnPADMM, PnPADMMPR, L1Wavelet])
@pytest.mark.parametrize("coils", [0, 4])
def test_solvers_beat_gridding_on_unweighted_spokes(head, solver, coils):
    maps = coil_maps(np.random.default_rng(0), coils, (64, 64)) if coils else None
    operator = NonCartesian(radial((64, 64), 20), (64, 64), maps, cg_steps=4)
    built = solver(iterations=20) if solver is L1Wavelet else solver(load_denoiser(), iterations=12)
    data = operator(head + 0j)
    assert nmse_db(built(data, operator), head) < nmse_db(ZeroFilled()(data, operator), head) - 1.5


class Scaled(Operator):
    def __init__(self, operator, factor):
        super().__init__()
        self.operator, self.factor = operator, factor

    def forward(self, image):
        return self.factor * self.operator(image)

    def adjoint(self, data):
        return self.factor * self.operator.adjoint(data)


@pytest.mark.parametrize("solver", [DDVAMPPlusPlus, DDVAMP, PnPADMM, PnPADMMPR, BM3DAMPMRI, L1Wavelet])
def test_no_solver_minds_the_operators_norm(head, solver):
    maps, mask = coil_maps(np.random.default_rng(0), 2, (64, 64)), line_mask(64, 2)
    denoiser = () if solver is L1Wavelet else (load_denoiser(precision="fp32"),)
    for build in (lambda by: Scaled(MultiCoil(mask, maps), by), lambda by: MultiCoil(mask, by * maps)):
        images = [
            solver(*denoiser, iterations=5)(build(by)(head + 0j), build(by), noise_variance=1e-4 * by**2)
            for by in (1, 300, 0.002)
        ]
        assert max(nmse_db(image, images[0]) for image in images[1:]) < -33


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NonCartesian(torch.zeros(9, 2), (8, 8)), "shots, samples, 2"),
        (lambda: NonCartesian(torch.zeros(2, 9, 2), (8, 8), gaussian(2, 8, 9)), "maps of shape"),
        (lambda: NonCartesian(torch.zeros(2, 9, 2), (8, 8)).adjoint(gaussian(1, 9, 2)), "does not fit"),
        (lambda: NonCartesian(torch.zeros(2, 9, 2), (8, 8))(gaussian(1, 9, 8)), "do not fit"),
    ],
)
def test_misfits_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
