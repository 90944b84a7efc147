import pickle
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode

import vamp_torch
from tests.blocks import block_of
from tests.engine.test_coils import HEAD, MAPS, error, folded, measure, regular
from tests.io.builders import acquisitions, mrd_header, write_mrd
from vamp_torch import InputError, Reconstructor, SingleCoil, devices, reconstruct
from vamp_torch.denoisers import loading
from vamp_torch.engine import memory

MASK = regular(3, 16)
KSPACE = (measure(MAPS * HEAD, noise=0.01) * MASK)[None]


class Transfers(TorchFunctionMode):
    """Counts the calls that would take values off a device, and the values."""

    calls = values = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in (
            "numpy",
            "cpu",
            "tolist",
            "item",
            "__bool__",
            "__int__",
            "__float__",
            "nonzero",
        ):
            self.calls, self.values = self.calls + 1, self.values + args[0].numel()
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("coils", [1, 8])
def test_tensors_stay_on_their_device(coils):
    solve, counts = Reconstructor(iterations=2, batch_size=12), []
    for slices in (6, 12):
        with Transfers() as counter:
            solve(KSPACE[:, :coils].expand(slices, -1, -1, -1), MASK)
        counts.append(counter)
    assert counts[0].calls == counts[1].calls < 20
    assert counts[1].values - counts[0].values < 100


@settings(max_examples=12)
@given(st.permutations("schw"), st.sampled_from([None, MASK, MASK.expand(2, 64, 64).float()]), st.booleans())
def test_tensors_and_numpy_give_one_image(letters, mask, with_maps):
    kspace = torch.cat([KSPACE, 0 * KSPACE]).permute(["schw".index(letter) for letter in letters])
    arrays, options = (kspace, mask), {"axes": "".join(letters), "solver": "l1-wavelet", "iterations": 2}
    ours = reconstruct(*arrays, maps=MAPS.permute(1, 2, 0) if with_maps else None, **options)
    theirs = reconstruct(
        *(None if a is None else a.numpy() for a in arrays),
        maps=MAPS.numpy() if with_maps else None,
        **options,
    )
    np.testing.assert_allclose(ours.image, theirs.image, atol=1e-5)


def test_weights_are_loaded_once_but_a_users_own_copy_is_not_shared():
    first = reconstruct(KSPACE, MASK, iterations=2).image
    for module in (vamp_torch.load_denoiser(), vamp_torch.load_solver()):
        next(module.parameters()).zero_()
    with mock.patch.object(loading, "load_network", side_effect=AssertionError):
        assert torch.equal(reconstruct(KSPACE, MASK, iterations=2).image, first)


def test_a_presets_solver_is_what_reconstruct_runs(head):
    kspace = SingleCoil(MASK)(head)
    image = vamp_torch.load_solver("fast")(kspace, SingleCoil(MASK, real=True))
    torch.testing.assert_close(
        image + 0j, reconstruct(kspace, MASK, preset="fast", real=True).image, atol=0.05, rtol=0
    )


def test_maps_and_noise_on_their_own_and_in_the_result():
    result, maps = reconstruct(KSPACE, MASK, device="cpu"), vamp_torch.estimate_maps(KSPACE, MASK)
    torch.testing.assert_close(result.maps, maps)
    assert (maps[0] * result.image - MAPS * HEAD).norm() < 0.1 * HEAD.norm()
    for variance in (result.noise_variance, vamp_torch.estimate_noise_variance(KSPACE, MASK)):
        assert 2e-4 < variance < 4e-4
    assert torch.equal(pickle.loads(pickle.dumps(result)).maps, result.maps)
    assert reconstruct(KSPACE[:, 0], iterations=1).maps is None


def test_two_sets_of_maps_can_be_given_back():
    images, mask = folded()[0], regular(2, 14, 40)
    maps = vamp_torch.estimate_maps(measure(images)[None].numpy(), mask)
    assert maps.shape == (1, 2, 8, 64, 40)
    assert error(reconstruct(measure(images)[None], mask, maps=maps).image, images.norm(dim=0)) < -27


def test_what_read_gives_reconstructs_as_the_file_does(cli, tmp_path):
    records = [
        r
        for echo in range(2)
        for r in acquisitions(KSPACE[0].mT.numpy(), MASK.nonzero()[:, 0].tolist(), contrast=echo)
    ]
    path = write_mrd(tmp_path / "a.mrd", mrd_header((64, 64, 1), recon=(48, 64, 1)), records)
    cli("recon", path, "-o", tmp_path / "out.h5", "--iterations", 2)
    contents = vamp_torch.read(path)
    assert (contents.kspace.shape, contents.stack) == ((2, 8, 64, 64), {"contrast": 2, "slice": 1})
    image = reconstruct(contents, iterations=2).image
    np.testing.assert_allclose(image[:, 0], vamp_torch.read(tmp_path / "out.h5").image, atol=1e-5)


def with_double_default(call):
    torch.set_default_dtype(torch.float64)
    try:
        return call(KSPACE, MASK)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.filterwarnings("ignore:ComplexHalf")
@pytest.mark.parametrize(
    "habit",
    [
        lambda call: torch.autocast("cpu")(call)(KSPACE, MASK),
        lambda call: torch.inference_mode()(call)(KSPACE, MASK),
        with_double_default,
        lambda call: call(torch.view_as_real(KSPACE).bfloat16(), MASK.bfloat16()),
        lambda call: call(KSPACE.to(torch.complex32), MASK.half()),
        lambda call: call(KSPACE.cdouble().requires_grad_(), MASK.tolist()),
        lambda call: call(KSPACE.conj().resolve_conj().conj(), MASK),
    ],
)
def test_any_float_type_and_autocast(habit):
    def call(*arrays):
        return reconstruct(*arrays, preset="fast").image

    assert error(habit(call), call(KSPACE, MASK)) < -35


@pytest.mark.parametrize(
    "call",
    [
        lambda: reconstruct(KSPACE, noise_variance=np.ones(2)),
        lambda: reconstruct(KSPACE[0, :2], noise_variance=[1, -1]),
        lambda: reconstruct(KSPACE[0, :2], noise_variance=["a", "b"]),
        lambda: reconstruct(KSPACE, settings={"sigma": 1}),
        lambda: reconstruct(KSPACE, options=["sigma"]),
        lambda: reconstruct(KSPACE, denoiser=lambda noisy, sigma: noisy[:, None]),
        lambda: reconstruct(KSPACE, denoiser=3),
        lambda: vamp_torch.load_denoiser(None),
        lambda: vamp_torch.load_denoiser(3),
        lambda: vamp_torch.load_denoiser(precision=["fp32"]),
        lambda: vamp_torch.DDVAMPPlusPlus("unet")(KSPACE[:, 0], SingleCoil(MASK)),
        lambda: reconstruct(KSPACE, batch_size=1.5),
        lambda: reconstruct(KSPACE, axes=("c", "h", "w")),
        lambda: reconstruct(KSPACE, solver=None),
        lambda: reconstruct(KSPACE * torch.nan),
        lambda: reconstruct(KSPACE, MASK / 2),
        lambda: reconstruct("scan.h5"),
        lambda: reconstruct(None),
        lambda: reconstruct([[1j], [1j, 2j]]),
        lambda: vamp_torch.read(KSPACE),
        lambda: vamp_torch.estimate_maps(KSPACE[:, 0]),
        lambda: vamp_torch.load_solver("best"),
        lambda: vamp_torch.load_solver()(KSPACE[0, 0], SingleCoil(MASK)),
        lambda: vamp_torch.load_solver()(KSPACE[0].numpy(), SingleCoil(MASK)),
    ],
)
def test_wrong_arguments_raise_input_error(call):
    with pytest.raises(InputError):
        call()


@pytest.mark.parametrize("solver", ["dd-vamp++", "pnp-admm", "d-amp"])
@pytest.mark.parametrize(
    "denoiser", [lambda noisy, sigma: noisy.cpu().numpy(), lambda noisy: noisy, torch.nn.Tanh()]
)
def test_a_denoiser_of_the_wrong_form_is_refused(solver, denoiser):
    with pytest.raises(InputError, match="denoiser"):
        reconstruct(KSPACE[:, 0], solver=solver, denoiser=denoiser)


def test_a_denoisers_own_error_passes_unchanged():
    with pytest.raises(TypeError, match="len"):
        reconstruct(KSPACE[:, 0], denoiser=lambda noisy, sigma: len(3))


@pytest.mark.parametrize("name", ["bm3d", "nowhere"])
def test_only_networks_are_offered_for_training(name):
    with pytest.raises(InputError, match="dncnn, a checkpoint"):
        loading.find_network(name)


@pytest.mark.filterwarnings("ignore:ComplexHalf")
@pytest.mark.parametrize("dtype", [torch.complex32, torch.complex128])
def test_a_solver_takes_any_float_type(dtype):
    solver, kspace = vamp_torch.load_solver("fast", options={"iterations": 2}), KSPACE[:, 0]
    assert error(solver(kspace.to(dtype), SingleCoil(MASK)), solver(kspace, SingleCoil(MASK))) < -35


@pytest.mark.parametrize(
    "message", ["CUDA error: out of memory", "CUBLAS_STATUS_ALLOC_FAILED", "cuFFT error: CUFFT_ALLOC_FAILED"]
)
def test_every_kind_of_full_gpu_halves_the_batch(message):
    def cramped(noisy, sigma):
        if len(noisy) > 1:
            raise RuntimeError(message)
        return noisy

    assert reconstruct(KSPACE[0, :2], denoiser=cramped, iterations=2, batch_size=2).image.any()


def test_auto_names_an_unusable_gpu_and_falls_back(monkeypatch):
    zeros = torch.zeros

    def too_old(*args, device, **options):
        if device.type == "cuda":
            raise RuntimeError("no kernel image is available")
        return zeros(*args, **options)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "zeros", too_old)
    with pytest.warns(UserWarning, match="no kernel image.*CPU"):
        assert devices.choose_device().type == "cpu"


def test_batches_follow_the_free_memory_and_what_cannot_fit_is_refused(monkeypatch):
    plane, gpu = block_of(torch.zeros(1, 15, 320, 368) + 0j, torch.ones(368) > 0), torch.device("cuda")
    suited = [memory.blocks_that_suit(plane, coils, gpu, 16 * 2**30) for coils in (15, 8)]
    assert 16 < suited[0] < suited[1] < 64
    oversampled = replace(
        block_of(torch.zeros(1, 15, 640, 368) + 0j, torch.ones(368) > 0), image_shape=(320, 368)
    )
    assert len({memory.blocks_that_suit(each, 8, gpu, 2**36) for each in (plane, oversampled)}) == 1
    monkeypatch.setattr("vamp_torch.engine.solve.free_memory", lambda _: 2**20)
    with pytest.raises(InputError, match="needs about"):
        reconstruct(KSPACE)
