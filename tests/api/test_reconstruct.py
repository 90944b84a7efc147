import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.io.builders import centred_fft, centred_ifft
from tests.solvers.phantoms import nmse_db
from vamp_torch import DivergenceWarning, InputError, MultiCoil, SingleCoil, reconstruct
from vamp_torch.engine.solve import Engine
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.operators import line_mask
from vamp_torch.settings import SOLVERS
from vamp_torch.simulation.scans import simulate, square_at_resolution
from vamp_torch.simulation.synthesis import coil_maps


def gain(scan, **options):
    """How many dB the magnitudes are better than zero-filled ones."""
    ours, plain = (
        nmse_db(reconstruct(scan.kspace, scan.mask, **chosen).reconstruction, scan.image.abs())
        for chosen in (options, {"solver": "zero-filled"})
    )
    return (plain - ours).min()


def test_the_shipped_weights_reconstruct_the_demo_slice():
    scan = simulate(head_slice())
    assert nmse_db(SingleCoil(scan.mask).adjoint(scan.kspace), scan.image) > -17
    assert nmse_db(reconstruct(scan.kspace, scan.mask).image, scan.image) < -24


@pytest.mark.parametrize("solver", [name for name in SOLVERS if name not in ("zero-filled", "d-vamp")])
def test_every_solver_beats_zero_filling(head, solver):
    scan = simulate(head, acceleration=2.5, pattern="points")
    options = {"beta": 1} if solver in ("amp", "d-amp") else {}
    assert gain(scan, solver=solver, iterations=25, real=True, options=options) > 1


@pytest.mark.parametrize("preset", ["quality", "fast"])
def test_units_and_neighbours_do_not_matter(head, preset):
    scan, other = simulate(head, phase="random"), simulate(head.mT, seed=1)
    alone = reconstruct(scan.kspace, scan.mask, preset=preset).image
    units = torch.tensor([1e-7, 1e5, 0, 1e-25, 1e25])[:, None, None]
    kspace = torch.cat([1000 * other.kspace, units * scan.kspace])
    masks = torch.stack([other.mask, *[scan.mask] * 5])[:, None].expand(kspace.shape)
    together = reconstruct(kspace, masks, preset=preset)
    assert not together.image[3].any()
    assert not together.diverged.any()
    assert (nmse_db((together.image[1:] / units)[[0, 1, 3, 4]], alone) < -35).all()


@settings(max_examples=12)
@given(
    st.integers(33, 64), st.integers(33, 64), st.sampled_from([1, 1, 4]), st.booleans(), st.integers(0, 99)
)
def test_any_size_and_phase_improves_on_zero_filling(rows, columns, coils, along_rows, seed):
    image = square_at_resolution(head_slice(), 64)[:, -rows:, :columns]
    scan = simulate(image, acceleration=2.5, coils=coils, phase="random", along_rows=along_rows, seed=seed)
    assert gain(scan, preset="fast") > 1


def test_a_phase_that_wraps_is_recovered(head):
    scan = simulate(head * torch.exp(1j * torch.linspace(-np.pi, np.pi, 64)[:, None]), acceleration=2)
    assert nmse_db(reconstruct(scan.kspace, scan.mask, preset="fast").image, scan.image) < -20


def test_fully_sampled_input_gives_its_inverse_fft():
    image = np.zeros((63, 65), np.complex64)
    image[11, 40] = 3 * np.exp(1j)
    result = reconstruct(centred_fft(image))
    assert isinstance(result.image, np.ndarray)
    np.testing.assert_allclose(result.image, image, atol=1e-5)


def test_zero_padding_is_not_extrapolated(head):
    kspace = centred_fft(head.numpy()) * (np.abs(np.arange(64) - 31.5) < 28)
    np.testing.assert_allclose(reconstruct(kspace).image, centred_ifft(kspace), atol=1e-5)


def test_equivalent_inputs_give_one_image(head):
    scan = simulate(head)
    kspace, mask = scan.kspace[0], scan.mask
    expected = reconstruct(kspace, mask, iterations=3).image
    assert expected.shape == (64, 64)
    for arguments in [
        (kspace,),
        (torch.view_as_real(kspace), mask),
        (kspace + 1e9 * ~mask, mask.expand(64, 64)),
    ]:
        torch.testing.assert_close(reconstruct(*arguments, iterations=3).image, expected)


@pytest.mark.parametrize("solver", ["dd-vamp++", "pnp-admm", "l1-wavelet"])
def test_several_coils_with_a_dead_one(head, solver):
    scan = simulate(head, coils=5, acceleration=3, centre_fraction=0.2, phase="random")
    scan = type(scan)(**vars(scan) | {"kspace": torch.cat([scan.kspace, 0 * scan.kspace[:, :1]], 1)})
    assert gain(scan, solver=solver, iterations=24) > 4


def test_without_a_centre_maps_are_asked_for_and_then_used(head):
    maps, mask = coil_maps(np.random.default_rng(0), 14, (64, 64)), torch.arange(64) % 3 == 2
    kspace = MultiCoil(mask, maps)(head + 0j)
    with pytest.raises(InputError, match="`maps`"):
        reconstruct(kspace, mask)
    assert nmse_db(reconstruct(kspace, mask, maps=7 * maps).reconstruction, head) < -20


def test_several_coils_keep_their_measured_samples(head):
    scan = simulate(head, coils=4, acceleration=1.02, snr=10)
    plain = np.linalg.norm(centred_ifft(scan.kspace.numpy()), axis=1)
    # Noise survives only if the samples are put back.
    assert (
        nmse_db(reconstruct(scan.kspace, scan.mask, preset="fast").reconstruction, torch.tensor(plain)) < -28
    )


def test_a_given_noise_variance_is_in_the_inputs_units(head):
    scan = simulate(head, snr=20)
    variance = scan.noise_variance.item()
    first = reconstruct(scan.kspace, scan.mask, preset="fast", noise_variance=variance).image
    second = reconstruct(1e3 * scan.kspace, scan.mask, preset="fast", noise_variance=1e6 * variance).image
    third = reconstruct(scan.kspace, scan.mask, preset="fast", noise_variance=100 * variance).image
    assert nmse_db(second / 1e3, first) < -35 < nmse_db(third, first)


def test_divergence_is_a_warning_and_a_finite_image(head):
    scan = simulate(head)
    with pytest.warns(DivergenceWarning, match="d-amp diverged on slices 0"):
        result = reconstruct(scan.kspace, scan.mask, solver="d-amp")
    assert result.diverged.all()
    assert result.image.isfinite().all()


def test_running_out_of_memory_halves_the_batch(head, monkeypatch):
    scan, sizes, original = simulate(head.expand(7, -1, -1)), [], Engine.reconstruct
    expected = reconstruct(scan.kspace, scan.mask, solver="l1-wavelet", iterations=3).image

    def cramped(self, planes, _watcher):
        sizes.append(len(planes))
        if len(planes) > 2:
            raise torch.OutOfMemoryError
        return original(self, planes)

    monkeypatch.setattr(Engine, "reconstruct", cramped)
    result = reconstruct(scan.kspace, scan.mask, solver="l1-wavelet", iterations=3, batch_size=7)
    torch.testing.assert_close(result.image, expected)
    assert sizes == [7, 3, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "magic"}, "dd-vamp"),
        ({"preset": "best"}, "quality"),
        ({"denoiser": "nowhere"}, "no denoiser"),
        ({"device": "cuda:99"}, "no usable device"),
        ({"precision": "fp8"}, "bf16"),
        ({"options": {"zeat": 1}}, "no option 'zeat'"),
        ({"options": {"sigma": "big"}}, "sigma"),
        ({"options": {"iterations": 2.5}}, "iterations"),
        ({"noise_variance": -1}, "noise variance"),
        ({"solver": "l1-wavelet", "denoiser": "unet"}, "takes no denoiser"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        reconstruct(torch.ones(8, 8, dtype=torch.complex64), line_mask(8, 2), **options)


def test_a_3d_array_keeps_every_plane(head):
    volume = (head[0, ::4, ::4] * torch.arange(1, 7)[:, None, None]).numpy()
    np.testing.assert_allclose(
        reconstruct(centred_fft(volume, (0, 1, 2)), axes="dhw").image, volume, atol=1e-4
    )
