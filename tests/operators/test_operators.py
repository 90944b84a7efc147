import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.io.builders import centred_fft
from tests.solvers.phantoms import cartesian, seeded
from vamp_torch import InputError
from vamp_torch.batch import inner
from vamp_torch.operators import DenseMatrix, MultiCoil, Operator, SingleCoil

KINDS = ["single", "single real", "multi", "multi real", "dense", "dense real"]
shapes = st.tuples(st.integers(2, 7), st.integers(2, 7))


def build(kind, shape, seed):
    """An operator, and two images for it."""
    real, generator = "real" in kind, seeded(seed)
    dtype = torch.float32 if real else torch.complex64
    images = torch.randn(2, *shape, dtype=dtype, generator=generator)
    if "dense" in kind:
        return DenseMatrix(
            torch.randn(5, shape[0] * shape[1], dtype=dtype, generator=generator) / 3, shape
        ), images
    mask = torch.rand(2, *shape, generator=generator) < 0.5
    operator = cartesian(mask, shape, coils=3 if "multi" in kind else 1, real=real)
    operator.cg_steps, operator.cg_tolerance = 60, 1e-6
    return operator, images


def gram_matrices(operator, images):
    """Each item's A^H A, from the forward map alone."""
    pixels = images[0].numel()
    basis = torch.eye(pixels, dtype=images.dtype).view(pixels, 1, *images.shape[1:]).expand(-1, 2, -1, -1)
    matrix = torch.stack([operator(vector).flatten(1) for vector in basis], -1).to(torch.complex128)
    gram = matrix.mH @ matrix
    return gram if images.is_complex() else gram.real


@pytest.mark.parametrize("kind", KINDS)
@given(shapes, st.integers(0, 999))
def test_adjoint_identity(kind, shape, seed):
    operator, x = build(kind, shape, seed)
    y = torch.randn(operator(x).shape, dtype=operator(x).dtype, generator=seeded(1))
    torch.testing.assert_close(inner(operator(x), y), inner(x, operator.adjoint(y)), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(operator.normal(x), operator.adjoint(operator(x)), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@given(shapes, st.integers(0, 999))
def test_linear_stage_is_a_dense_solve(kind, shape, seed):
    operator, r = build(kind, shape, seed)
    weight, backprojection = torch.tensor([0.03, 2.0]), operator.normal(r.flip(-1))
    gram = gram_matrices(operator, r)
    system = gram + weight[:, None, None] * torch.eye(gram.shape[-1])
    expected = torch.linalg.solve(system, (backprojection + weight[:, None, None] * r).flatten(1).to(gram))
    for guess in (None, 2 * r):
        solved = operator.linear_stage(r, weight, backprojection, guess)
        torch.testing.assert_close(solved.flatten(1).to(gram), expected, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_alpha2_is_a_dense_trace(kind):
    operator, images = build(kind, (23, 24), 0)
    values = torch.linalg.eigvalsh(gram_matrices(operator, images))
    for weight in (0.01, 0.3, 5.0):
        estimate = operator.spectrum(images).mean_derivative(torch.full((2,), weight))
        # One probe of 552 pixels estimates the trace for several coils; the others are exact.
        tolerance = 0.03 if "multi" in kind else 1e-4
        torch.testing.assert_close(
            estimate, (weight / (values + weight)).mean(1).float(), atol=tolerance, rtol=0
        )


def test_alpha2_of_one_coil_is_the_papers_formula():
    operator = SingleCoil(torch.arange(8) < 2)
    alpha2 = operator.spectrum(torch.zeros(1, 5, 8, dtype=torch.complex64)).mean_derivative(
        torch.tensor([0.1])
    )
    assert alpha2.item() == pytest.approx((0.75 + 0.1) / 1.1)


def test_a_tiny_weight_leaves_unsampled_frequencies_alone():
    operator, r = build("single", (16, 15), 0)
    solved = operator.linear_stage(r, torch.full((2,), 1e-9), operator.normal(r.flip(-1)))
    assert SingleCoil(~operator.mask)(solved - r).abs().max() < 1e-5


@given(shapes)
def test_the_transform_is_numpys(shape):
    image = torch.randn(1, *shape, dtype=torch.complex64, generator=seeded())
    np.testing.assert_allclose(SingleCoil(torch.ones(shape[1]))(image), centred_fft(image.numpy()), atol=1e-5)


def test_forward_and_adjoint_are_all_that_an_operator_needs():
    class Halving(Operator):
        def forward(self, image):
            return image / 2

        adjoint = forward

    r, weight = torch.ones(1, 4, 4), torch.tensor([0.25])
    torch.testing.assert_close(Halving().linear_stage(r, weight, 3 * r), r * 3.25 / 0.5)
    assert Halving().spectrum(r).mean_derivative(weight).item() == pytest.approx(0.5, abs=1e-4)


def test_wrong_shapes_are_refused():
    with pytest.raises(InputError, match="does not fit"):
        SingleCoil(torch.ones(7)).adjoint(torch.ones(1, 8, 8, dtype=torch.complex64))
    with pytest.raises(InputError, match="do not fit"):
        MultiCoil(torch.ones(8), torch.ones(2, 8, 8)).adjoint(torch.ones(1, 3, 8, 8, dtype=torch.complex64))
    with pytest.raises(InputError, match="one column per pixel"):
        DenseMatrix(torch.ones(3, 5), (2, 2))


@pytest.mark.parametrize("turned", [False, True])
def test_a_few_readout_positions_give_the_spectrum_of_all(turned):
    shape, lines = (200, 200), torch.arange(200) % 4 == 0
    mask = lines[:, None] if turned else lines[None]
    quick, whole = (cartesian(each, shape, coils=3) for each in (mask, mask.expand(shape)))
    like, weight = torch.zeros(1, *shape, dtype=torch.complex64), torch.tensor([0.03])
    assert quick._probed_part(like)[1].numel() <= like.numel() / 2
    alphas = [operator.spectrum(like).mean_derivative(weight).item() for operator in (quick, whole)]
    assert alphas[0] == pytest.approx(alphas[1], abs=0.01)
