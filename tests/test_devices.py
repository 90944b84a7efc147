import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from vamp_torch import DDVAMPPlusPlus, InputError, Scan, SingleCoil, devices, load_denoiser
from vamp_torch.operators import line_mask, point_mask


@pytest.mark.parametrize(
    ("intel", "vector", "matrix", "expected"),
    [
        (False, False, False, torch.float32),
        (False, True, False, torch.bfloat16),
        (True, True, False, torch.float32),
        (True, True, True, torch.bfloat16),
    ],
)
def test_auto_takes_bfloat16_only_on_a_processor_that_is_faster_at_it(
    monkeypatch, intel, vector, matrix, expected
):
    monkeypatch.setattr(devices, "_is_intel", lambda: intel)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: vector)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: matrix)
    assert devices.choose_dtype("auto", torch.device("cpu")) == expected


def in_a_new_process(*arguments):
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    root = Path(__file__).parents[1]
    done = subprocess.run(
        [sys.executable, *arguments], cwd=root, env=environment, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0 and "MKL" not in done.stdout, done.stdout + done.stderr


def test_scans_on_two_pretended_gpus_give_the_cpus_images():
    in_a_new_process("-m", "tests.pretend_cuda")


def test_coils_are_calibrated_after_set_num_threads():
    in_a_new_process(
        "-c",
        "import torch, vamp_torch; from tests.engine.test_coils import *; torch.set_num_threads(2);"
        "kspace = measure(MAPS * HEAD).expand(2, -1, -1, -1);"
        "image = reconstruct(kspace, regular(2, 16), preset='fast', batch_size=2).image;"
        "assert error(image[1], HEAD) < -25",
    )


def test_a_tensor_is_reconstructed_without_the_packages_of_file_formats():
    in_a_new_process(
        "-c",
        "import sys; sys.modules |= dict.fromkeys('fastmri ismrmrd nibabel pydicom pywt defusedxml'.split());"
        "import torch, vamp_torch; vamp_torch.reconstruct(torch.randn(16, 16) + 0j, iterations=1)",
    )


def test_apples_gpu_is_refused_plainly(cli):
    result = cli("demo", "--device", "mps")
    assert result.status == 1 and "Apple's GPU (mps) is not supported" in result.err and "cpu" in result.err
    with FakeTensorMode(), pytest.raises(InputError, match=r"Apple's GPU.*kspace\.cpu\(\)"):
        Scan(torch.empty(8, 8, dtype=torch.complex64, device="mps"), None)


def test_a_module_is_copied_to_another_device_and_still_gets_its_gradients():
    module = torch.nn.Linear(2, 2)
    assert devices.on_device(module, torch.device("cpu")) is module
    copy = devices.on_device(module, torch.device("meta"))
    assert copy.weight.is_meta and module.weight.is_cpu
    assert copy.weight.grad_fn.next_functions[0][0].variable is module.weight


def test_masks_ignore_the_default_device():
    expected = point_mask((16, 16))[0], line_mask(16)
    with torch.device("meta"):
        masks = point_mask((16, 16))[0], line_mask(16)
    assert all(map(torch.equal, masks, expected))


class Convolutions(TorchDispatchMode):
    """For each, whether cuDNN could have used TF32, and whether another thread's could meanwhile."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, switch = function.overloadpacket.__name__, torch.backends.cudnn.allow_tf32
        if "convolution" in name:
            self.seen.append((args[12] if name == "_convolution" else switch, switch))
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", ["unet", "series-unet", "dncnn", "bm3d"])
def test_fp32_forbids_tf32_in_each_convolution_and_leaves_torchs_switch_alone(name):
    denoiser = load_denoiser(name, precision="fp32")
    noisy = torch.rand(1, *[2] * (name == "series-unet"), 16, 16, dtype=torch.complex64)
    with Convolutions() as convolutions:
        denoised = denoiser(noisy, torch.tensor([0.1]))
    assert set(convolutions.seen) == {(False, True)}
    assert name == "bm3d" or torch.equal(denoised, denoiser.network(noisy, torch.tensor([0.1])))


def test_a_solve_compiles_without_tracing_contextlib_as_torch_2_6_must():
    solver, operator = (
        DDVAMPPlusPlus(lambda noisy, _: 0.9 * noisy, iterations=1),
        SingleCoil(line_mask(16, 2)),
    )
    problem = solver.prepare(operator(torch.ones(1, 16, 16, dtype=torch.complex64)), operator)
    with torch._dynamo.config.patch(enable_trace_contextlib=False):
        state = torch.compile(solver.run, fullgraph=True, backend="eager")(problem)
    torch.testing.assert_close(state.image, solver.run(problem).image)
