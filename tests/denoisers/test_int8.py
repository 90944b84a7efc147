"""The int8 path: its arithmetic, when it is taken, and what it costs an image."""

from functools import partial

import h5py
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from tests.solvers.phantoms import nmse_db, seeded
from vamp_torch import load_denoiser, reconstruct
from vamp_torch.denoisers import int8
from vamp_torch.denoisers.checkpoint import save_network
from vamp_torch.denoisers.int8 import has_int8_kernels, int8_convolution
from vamp_torch.denoisers.loading import find_network
from vamp_torch.io.outputs import stored_record
from vamp_torch.simulation.scans import simulate

pytestmark = pytest.mark.skipif(
    torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"), reason="int8 needs an x86 with AVX2"
)
GEOMETRIES = [(3, 1, False), (2, 2, False), (2, 2, True)]  # kernel, stride, and whether transposed
CPU = torch.device("cpu")


def layer(geometry, inputs=5, outputs=7, seed=0):
    side, _, transposed = geometry
    shape = (inputs, outputs) if transposed else (outputs, inputs)
    return (torch.randn(size, generator=seeded(seed)) for size in ((*shape, side, side), outputs))


def exactly(features, weight, bias, stride, transposed):
    convolve = functional.conv_transpose2d if transposed else functional.conv2d
    return convolve(features, weight, bias, stride, padding=int(stride == 1))


@pytest.fixture
def no_kernels(monkeypatch):
    def missing(*_):
        raise AttributeError("qconv_prepack")

    monkeypatch.setattr(int8, "_packed", missing)
    for cached in (has_int8_kernels, int8._slot):
        cached.cache_clear()
    yield
    for cached in (has_int8_kernels, int8._slot):
        cached.cache_clear()


@given(
    st.sampled_from(GEOMETRIES), st.integers(1, 20), st.integers(1, 20), st.integers(-6, 6), st.floats(-3, 3)
)
def test_it_is_the_convolution_at_any_size_and_offset(geometry, inputs, outputs, exponent, offset):
    weight, bias = layer(geometry, inputs, outputs)
    features = 10.0**exponent * (offset + torch.randn(2, inputs, 6, 10, generator=seeded(1)))
    arguments = (features, weight, 10.0**exponent * bias, *geometry[1:])
    assert (nmse_db(int8_convolution(*arguments), exactly(*arguments)) < -28).all()


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_an_image_does_not_see_its_batch_and_a_broken_one_stays_broken(geometry):
    (weight, bias), features = layer(geometry), torch.randn(1, 5, 4, 6, generator=seeded())
    batch = torch.cat([1e6 * features, features, torch.nan * features, 0 * features])
    together = int8_convolution(batch, weight, bias, *geometry[1:])
    assert torch.equal(together[1:2], int8_convolution(features, weight, bias, *geometry[1:]))
    assert together[2].isnan().all()
    torch.testing.assert_close(together[3], bias[:, None, None].expand_as(together[3]))


def test_weights_that_are_edited_in_place_take_effect():
    (weight, _), features = layer(GEOMETRIES[0]), torch.randn(1, 5, 4, 6, generator=seeded())
    before = int8_convolution(features, weight, None)
    weight.data.neg_()
    torch.testing.assert_close(int8_convolution(features, weight, None), -before)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_training_gets_the_gradients_of_the_exact_convolution(geometry):
    inputs = [
        each.requires_grad_() for each in (torch.randn(2, 5, 4, 6, generator=seeded()), *layer(geometry))
    ]
    rounded, exact = (convolve(*inputs, *geometry[1:]) for convolve in (int8_convolution, exactly))
    direction = torch.randn(exact.shape, generator=seeded(3))
    assert not torch.allclose(rounded, exact, atol=1e-4)
    torch.testing.assert_close(*(torch.autograd.grad(each, inputs, direction) for each in (rounded, exact)))


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_operator_works_without_the_kernels(geometry, no_kernels):
    arguments = (torch.randn(2, 5, 4, 6, generator=seeded()), *layer(geometry), *geometry[1:])
    torch.testing.assert_close(int8_convolution(*arguments), exactly(*arguments))


def test_kernels_that_compute_wrongly_are_not_used(monkeypatch):
    by_onednn = int8._by_onednn
    monkeypatch.setattr(int8, "_by_onednn", lambda *arguments: by_onednn(*arguments).clamp(max=2**15))
    assert not has_int8_kernels.__wrapped__()


def test_without_the_kernels_the_record_names_the_plain_path(no_kernels, head):
    scan = simulate(head)
    result = reconstruct(scan.kspace, scan.mask, denoiser=load_denoiser(), preset="fast", device="cpu")
    assert result.record["arithmetic"] in ("float32", "bfloat16")
    assert nmse_db(result.image, scan.image) < -14


@pytest.mark.parametrize(
    ("choices", "expected"),
    [({}, "int8"), ({"denoiser": "small-unet"}, "int8"), ({"precision": "fp32"}, "float32")],
)
def test_the_record_says_which_path_ran(head, choices, expected):
    scan = simulate(head)
    with torch.profiler.profile() as profile:
        result = reconstruct(scan.kspace, scan.mask, iterations=2, device="cpu", **choices)
    assert result.record["arithmetic"] == expected
    assert any("int8_convolution" in event.name for event in profile.events()) == (expected == "int8")


def test_a_folder_that_another_machine_began_is_not_done_again(cli, head, tmp_path):
    simulate(head).save(tmp_path / "in" / "scan.h5")
    command, output = ("recon", tmp_path / "in", "-o", tmp_path / "out"), tmp_path / "out" / "scan.h5"
    cli(*command, "--iterations", 2)
    with h5py.File(output, "r+") as file:
        file.attrs["settings"] = file.attrs["settings"].replace("int8", "bfloat16")
    assert cli(*command, "--iterations", 2).status == 0
    assert stored_record(output)["settings"]["arithmetic"] == "bfloat16"


def test_gradients_and_fp32_take_the_plain_path(head):
    noisy, sigma = head + 0j, torch.tensor([0.05])
    exact = find_network("unet").eval()(noisy, sigma)
    assert nmse_db(load_denoiser(precision="fp32")(noisy, sigma), exact) < -110
    denoiser = load_denoiser()
    assert denoiser.arithmetic(CPU, noisy) == torch.int8
    assert denoiser.arithmetic(CPU, noisy.clone().requires_grad_()) != torch.int8
    assert denoiser.requires_grad_().arithmetic(CPU, noisy) != torch.int8


@pytest.mark.parametrize(("factor", "is_rounded"), [(1, True), (1000, False)])
def test_a_checkpoint_is_rounded_only_if_that_does_it_no_harm(tmp_path, factor, is_rounded):
    """One channel is made much larger, which leaves the function as it was."""
    network = find_network("small-unet")
    with torch.no_grad():
        for block in (network.encoders[0][0], network.decoders[0][0]):
            block.first.weight[:4] *= factor
            block.first.bias[:4] *= factor
            block.second.weight[:, :4] /= factor
    save_network(network, tmp_path / "own.safetensors")
    assert (load_denoiser(tmp_path / "own.safetensors").arithmetic(CPU) == torch.int8) == is_rounded


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("spot", [0, 30])
def test_clean_and_bright_scans_lose_next_to_nothing(head, coils, spot):
    image = head.clone()
    image[0, 30:32, 20:22] += spot
    scan = simulate(image, coils=coils, snr=80, acceleration=3)
    rounded, exact = (
        nmse_db(reconstruct(scan.kspace, scan.mask, precision=precision).reconstruction, scan.image.abs())
        for precision in ("auto", "fp32")
    )
    assert rounded < exact + 0.25


@pytest.mark.parametrize("coils", [1, 4])
def test_units_and_batch_change_only_the_rounding(head, coils):
    scan = simulate(torch.cat([head, head.flip(1).square()]), coils=coils)
    alone = reconstruct(scan.kspace[:1], scan.mask, preset="fast").image
    units = torch.tensor([3e-9, 7e5]).view(2, *(1,) * (scan.kspace.ndim - 1))
    together = reconstruct(units * scan.kspace, scan.mask, preset="fast").image[:1] / 3e-9
    assert nmse_db(together, alone) < -40
    assert nmse_db(together.abs(), scan.image[:1].abs()).item() == pytest.approx(
        nmse_db(alone.abs(), scan.image[:1].abs()).item(), abs=0.1
    )


def test_forward_mode_derivatives_take_the_plain_path(head):
    noisy, direction = head + 0j, torch.randn(head.shape, dtype=torch.complex64, generator=seeded())
    auto, exact = (
        torch.func.jvp(partial(load_denoiser(precision=precision), sigma=0.05), (noisy,), (direction,))[1]
        for precision in ("auto", "fp32")
    )
    assert nmse_db(auto, exact) < -15
