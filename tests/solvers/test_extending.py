"""Solvers and operators of a user's own."""

import warnings
from dataclasses import replace

import pytest
import torch

from tests.solvers.phantoms import cartesian, phantom
from vamp_torch import DivergenceWarning
from vamp_torch.operators import Operator, line_mask
from vamp_torch.solvers import ZeroFilled

SHAPE = (16, 16)
OPERATOR = cartesian(line_mask(16, 2), SHAPE)
KSPACE = OPERATOR(phantom(SHAPE))


def test_a_call_is_prepare_and_then_run():
    class Scaling(ZeroFilled):
        def prepare(self, kspace, operator, **levels):
            return super().prepare(2 * kspace, operator, **levels)

        def run(self, problem):
            state = super().run(problem)
            return replace(state, image=3 * state.image)

    plain = ZeroFilled()(KSPACE, OPERATOR)
    torch.testing.assert_close(Scaling()(KSPACE, OPERATOR), 6 * plain)
    torch.testing.assert_close(next(Scaling().iterate(KSPACE, OPERATOR)).image, 2 * plain)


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
