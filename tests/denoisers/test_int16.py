"""The networks on the int16 kernel: when it is taken, and what it costs an image."""

from functools import partial

import h5py
import pytest
import torch

from tests.denoisers.machine import needs_kernel
from tests.solvers.phantoms import nmse_db, seeded
from vamp_torch import load_denoiser, reconstruct
from vamp_torch.denoisers.hints import Hints
from vamp_torch.denoisers.kernel import library
from vamp_torch.denoisers.loading import TunedNetwork, describe_arithmetic, find_network
from vamp_torch.denoisers.recurrent import RecurrentUNet
from vamp_torch.denoisers.series import SeriesUNet
from vamp_torch.denoisers.unet import UNet
from vamp_torch.io.outputs import stored_record
from vamp_torch.simulation.scans import simulate

pytestmark = needs_kernel
CPU = torch.device("cpu")


@pytest.fixture(params=["not built", "AVX2", "does not load"])
def missing_kernel(request, monkeypatch):
    """The words that must then explain it."""
    if request.param == "AVX2":
        monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "DEFAULT")
    else:
        monkeypatch.setattr(
            library, "library_name", lambda _: "build.py" if "load" in request.param else "none.so"
        )
    for cached in (library.why_no_kernel, library._library):
        cached.cache_clear()
    yield request.param
    library.why_no_kernel.cache_clear()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (partial(UNet, (10, 21), 2), (2, 13, 22)),
        (partial(RecurrentUNet, (12, 16, 7), 1, 5), (2, 19, 10)),
        (partial(SeriesUNet, (16, 9)), (2, 3, 11, 17)),
    ],
)
def test_any_unet_gives_what_float32_does_at_every_step(build, shape, dtype):
    network, generator = build(), seeded()
    for parameter in network.parameters():
        parameter.data = 0.05 * torch.randn(parameter.shape, generator=generator)
    rounded, exact = TunedNetwork(network, "auto"), TunedNetwork(network, "fp32")
    noisy, dual = (torch.randn(shape, dtype=dtype, generator=generator) for _ in range(2))
    sigma, memory = torch.tensor([0.5, 2.0]), None
    assert -110 < nmse_db(rounded(noisy, sigma) - noisy, exact(noisy, sigma) - noisy).max() < -40
    for step in range(5 * exact.takes_hints):
        hints = Hints(dual, sigma / 4, step, memory)
        (found, found_memory), (image, memory) = rounded(noisy, sigma, hints), exact(noisy, sigma, hints)
        assert nmse_db(found - noisy, image - noisy).max() < -40
        assert nmse_db(found_memory, memory).max() < -35


@pytest.mark.parametrize("name", ["unet", "small-unet", "series-unet"])
def test_the_shipped_networks_stay_close_to_float32(name, head):
    noisy = head + 0.05 * torch.randn(head.shape, dtype=torch.complex64, generator=seeded())
    assert nmse_db(load_denoiser(name)(noisy, 0.05), load_denoiser(name, precision="fp32")(noisy, 0.05)) < -60


def test_the_description_says_which_path_runs_and_why():
    assert "run in the int16 kernel" in describe_arithmetic(CPU)
    assert "float32 in PyTorch, as --precision fp32" in describe_arithmetic(CPU, "fp32")
    assert "only for CPUs" in describe_arithmetic(torch.device("meta"))


def test_without_the_kernel_the_plain_path_runs_and_is_explained(missing_kernel, head):
    assert missing_kernel in describe_arithmetic(CPU) and "in PyTorch" in describe_arithmetic(CPU)
    scan = simulate(head)
    result = reconstruct(scan.kspace, scan.mask, denoiser=load_denoiser(), preset="fast", device="cpu")
    assert result.record["arithmetic"] in ("float32", "bfloat16")
    assert nmse_db(result.image, scan.image) < -14


@pytest.mark.parametrize(
    ("choices", "expected"),
    [({}, "int16"), ({"denoiser": "small-unet"}, "int16"), ({"precision": "fp32"}, "float32")],
)
def test_the_record_says_which_path_ran(head, choices, expected):
    scan = simulate(head)
    with torch.profiler.profile() as profile:
        result = reconstruct(scan.kspace, scan.mask, iterations=2, device="cpu", **choices)
    assert result.record["arithmetic"] == expected
    assert any("int16_convolution" in event.name for event in profile.events()) == (expected == "int16")


def test_a_folder_that_another_machine_began_is_not_done_again(cli, head, tmp_path):
    simulate(head).save(tmp_path / "in" / "scan.h5")
    command, output = ("recon", tmp_path / "in", "-o", tmp_path / "out"), tmp_path / "out" / "scan.h5"
    cli(*command, "--iterations", 2)
    with h5py.File(output, "r+") as file:
        file.attrs["settings"] = file.attrs["settings"].replace("int16", "bfloat16")
    assert cli(*command, "--iterations", 2).status == 0
    assert stored_record(output)["settings"]["arithmetic"] == "bfloat16"


def test_gradients_and_fp32_take_the_plain_path(head):
    noisy, sigma = head + 0j, torch.tensor([0.05])
    exact = find_network("unet").eval()(noisy, sigma)
    assert nmse_db(load_denoiser(precision="fp32")(noisy, sigma), exact) < -110
    denoiser = load_denoiser()
    assert denoiser.arithmetic(CPU, noisy) == torch.int16
    assert denoiser.arithmetic(CPU, noisy.clone().requires_grad_()) != torch.int16
    assert denoiser.requires_grad_().arithmetic(CPU, noisy) != torch.int16


def test_a_checkpoint_with_channels_of_very_unequal_size_is_rounded_as_finely(head):
    """Some channels are made much larger, which leaves the function as it was."""
    network = find_network("small-unet")
    with torch.no_grad():
        for block in (network.encoders[0][0], network.decoders[0][0]):
            block.first.weight[:4] *= 1000
            block.first.bias[:4] *= 1000
            block.second.weight[:, :4] /= 1000
    noisy = head + 0.05 * torch.randn(head.shape, dtype=torch.complex64, generator=seeded())
    exact = load_denoiser("small-unet", precision="fp32")(noisy, 0.05)
    assert nmse_db(TunedNetwork(network, "auto")(noisy, 0.05), exact) < -60


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("spot", [0, 30])
def test_clean_and_bright_scans_lose_next_to_nothing(head, coils, spot):
    image = head.clone()
    image[0, 30:32, 20:22] += spot
    scan = simulate(image, coils=coils, snr=80, acceleration=3, centre_fraction=0.25)
    rounded, exact = (
        nmse_db(reconstruct(scan.kspace, scan.mask, precision=precision).reconstruction, scan.image.abs())
        for precision in ("auto", "fp32")
    )
    assert rounded < exact + 0.05


@pytest.mark.parametrize("coils", [1, 4])
def test_units_and_batch_change_only_the_rounding(head, coils):
    scan = simulate(torch.cat([head, head.flip(1).square()]), coils=coils)
    alone = reconstruct(scan.kspace[:1], scan.mask, preset="fast").image
    units = torch.tensor([3e-9, 7e5]).view(2, *(1,) * (scan.kspace.ndim - 1))
    together = reconstruct(units * scan.kspace, scan.mask, preset="fast").image[:1] / 3e-9
    assert nmse_db(together, alone) < -55
    assert nmse_db(together.abs(), scan.image[:1].abs()).item() == pytest.approx(
        nmse_db(alone.abs(), scan.image[:1].abs()).item(), abs=0.02
    )


def test_forward_mode_derivatives_take_the_plain_path(head):
    noisy, direction = head + 0j, torch.randn(head.shape, dtype=torch.complex64, generator=seeded())
    auto, exact = (
        torch.func.jvp(partial(load_denoiser(precision=precision), sigma=0.05), (noisy,), (direction,))[1]
        for precision in ("auto", "fp32")
    )
    assert nmse_db(auto, exact) < -15
