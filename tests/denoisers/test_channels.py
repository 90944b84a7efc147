"""The quicker forms of torch's own functions."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from vamp_torch.denoisers.channels import to_full_resolution, to_half_resolution
from vamp_torch.denoisers.unet import level_of


@given(st.tuples(*[st.integers(1, 4)] * 4))
def test_changing_resolution_is_the_pixel_shuffle(sizes):
    batch, count, rows, columns = sizes
    planes = torch.arange(4.0 * batch * count * rows * columns).view(batch, count, 2 * rows, 2 * columns)
    channels = to_half_resolution(planes)
    assert torch.equal(channels, functional.pixel_unshuffle(planes, 2))
    assert torch.equal(to_full_resolution(channels), planes)


def test_the_level_is_asinh_with_its_gradient_for_either_sign():
    sizes = torch.cat([torch.zeros(1), torch.logspace(-8, 15, 50)])
    brightness = torch.cat([sizes, -sizes]).requires_grad_()
    found, exact = level_of(brightness), brightness.asinh()
    torch.testing.assert_close(found, exact, rtol=1e-6, atol=1e-6)
    gradients = (torch.autograd.grad(each.sum(), brightness) for each in (found, exact))
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=0)
