"""What programs built on the public classes may rely on."""

import functools
import warnings

import pytest
import torch

from tests.solvers.phantoms import cartesian, nmse_db, phantom
from vamp_torch import DivergenceWarning, load_denoiser
from vamp_torch.operators import Operator, line_mask
from vamp_torch.solvers import DDVAMPPlusPlus, ZeroFilled

SHAPE = (16, 16)
OPERATOR = cartesian(line_mask(16, 2), SHAPE)
KSPACE = OPERATOR(phantom(SHAPE))


def test_a_call_goes_through_iterate_and_not_through_a_subclasses_own_prepare_or_run():
    class Doubling(ZeroFilled):
        prepare = run = None

        def iterate(self, kspace, *arguments, **options):
            return super().iterate(2 * kspace, *arguments, **options)

    torch.testing.assert_close(Doubling()(KSPACE, OPERATOR), 2 * ZeroFilled()(KSPACE, OPERATOR))


def test_wrappers_of_two_arguments_are_plain_denoisers():
    network = load_denoiser("small-unet")

    class Proxy:
        def __getattr__(self, name):
            return getattr(network, name)

        def __call__(self, noisy, sigma):
            return network(noisy, sigma)

    wrappers = (
        network.forward,
        Proxy(),
        functools.wraps(network)(lambda noisy, sigma: network(noisy, sigma)),
    )
    plain, *others = (DDVAMPPlusPlus(each, iterations=2)(KSPACE, OPERATOR) for each in wrappers)
    assert all(torch.equal(plain, image) for image in others)


def test_an_operator_converted_to_double_precision_still_works(recwarn):
    operator, image = cartesian(line_mask(16, 2), SHAPE, coils=2), phantom(SHAPE)
    expected = operator.normal(image)
    assert nmse_db(operator.to(torch.complex128).normal(image.to(torch.complex128)), expected) < -100


class Modulated(Operator):
    def __init__(self, norm="ortho", conjugate=torch.conj):
        super().__init__()
        self.norm, self.conjugate, self.phase = norm, conjugate, torch.exp(1j * torch.arange(16.0))

    def forward(self, image):
        return torch.fft.fft2(image * self.phase, norm="ortho")

    def adjoint(self, data):
        return torch.fft.ifft2(data, norm=self.norm) * self.conjugate(self.phase)


@pytest.mark.parametrize("slip", [{"norm": "backward"}, {"conjugate": torch.clone}])
def test_an_adjoint_that_does_not_match_is_named(slip):
    data = Modulated()(phantom(SHAPE))
    with warnings.catch_warnings(action="error"):
        ZeroFilled()(data, Modulated(), noise_variance=0)
    with pytest.warns(DivergenceWarning, match="`adjoint` of Modulated does not match"):
        ZeroFilled()(data, Modulated(**slip), noise_variance=0)


def test_a_missing_adjoint_is_named():
    with pytest.raises(NotImplementedError, match="Operator has no `adjoint`"):
        ZeroFilled()(KSPACE, Operator(), noise_variance=0)
