"""`reconstruct` with a `Solver` and with a callback."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import vamp_torch
from tests.io.builders import centred_ifft
from vamp_torch import InputError, Reconstructor, reconstruct
from vamp_torch.simulation.scans import simulate
from vamp_torch.solvers import CGSense, DDVAMPPlusPlus, L1Wavelet, Solver, State


class Halving(Solver):
    def start(self, problem):
        return State(image=2 * problem.backprojection)

    def step(self, problem, state):
        return replace(state, image=state.image / 2)


def smooth(noisy, sigma):
    return (2 * noisy + noisy.roll(1, -1) + noisy.roll(-1, -1)) / 4


@pytest.fixture(scope="module")
def slices(head):
    return torch.cat([head[:, ::2, ::2], 30 * head[:, ::2, ::2].mT])


def test_a_solver_of_ones_own_makes_the_image_and_is_recorded(slices, tmp_path):
    kspace = simulate(slices, acceleration=2).kspace.squeeze().numpy()
    result = reconstruct(kspace, solver=Halving(iterations=1))
    np.testing.assert_allclose(result.image, centred_ifft(kspace), atol=1e-4)
    assert (result.record["solver"], result.record["options"]) == ("Halving", {"iterations": 1})
    result.save(tmp_path / "out.h5")
    np.testing.assert_array_equal(vamp_torch.read(tmp_path / "out.h5").image, result.image)


@pytest.mark.parametrize("kind", [{"coils": 4}, {"pattern": "radial"}])
def test_a_built_solver_gives_the_image_of_its_name(slices, kind):
    scan = simulate(slices[:1], acceleration=2, **kind)
    where = {"trajectory": scan.trajectory, "matrix": 32} if "pattern" in kind else {"mask": scan.mask}
    where["device"] = "cpu"  # CUDA grids in no fixed order
    named = reconstruct(scan.kspace, **where, solver="l1-wavelet", iterations=3, options={"weight": 0.02})
    built = reconstruct(scan.kspace, **where, solver=L1Wavelet(iterations=3, weight=0.02))
    assert torch.equal(built.image, named.image)


@pytest.mark.parametrize(
    "choice",
    [{"iterations": 3}, {"denoiser": "dncnn"}, {"options": {"weight": 1}}, {"precision": "bf16"}],
    ids=str,
)
def test_choices_that_a_built_solver_would_ignore_are_refused(choice):
    with pytest.raises(InputError, match=f"`{next(iter(choice))}` would have no effect"):
        Reconstructor(solver=CGSense(), **choice)


def test_a_class_is_no_solver_and_a_list_no_callback():
    with pytest.raises(InputError, match="Give an instance"):
        Reconstructor(solver=CGSense)
    with pytest.raises(InputError, match="callback"):
        reconstruct(np.ones((8, 8), complex), solver=CGSense(), callback=[])


@pytest.mark.parametrize("choices", [{}, {"noise_variance": [1e-4, 0.3], "noise_reduction": 0.5}], ids=str)
def test_each_step_shows_the_result_of_a_solve_that_ends_there(slices, choices):
    kspace, steps = simulate(slices, coils=3, acceleration=2, centre_fraction=0.3).kspace.numpy(), []
    result = reconstruct(kspace, solver=CGSense(iterations=2), callback=steps.append, **choices)
    assert [(step.planes, step.iteration) for step in steps] == [([0], 1), ([0], 2), ([1], 1), ([1], 2)]
    shorter = reconstruct(kspace, solver=CGSense(iterations=1), **choices)
    for step in steps:
        assert isinstance(step.image, np.ndarray)
        expected = (shorter, result)[step.iteration - 1].image[step.planes]
        assert vamp_torch.metrics.nmse(step.image, expected, with_phase=True) < 1e-8
    assert vamp_torch.metrics.nmse(shorter.image, result.image) > 1e-5


def test_a_step_of_a_series_names_its_frames_and_holds_the_solvers_state(slices):
    kspace = simulate(slices[:1].repeat(3, 1, 1), acceleration=2, series=True).kspace.view(3, 1, 32, 32)
    kspace, steps = torch.cat([kspace, 2 * kspace], 1), []
    result = reconstruct(
        kspace, axes="tshw", solver=DDVAMPPlusPlus(smooth, iterations=2), callback=steps.append
    )
    assert [step.planes for step in steps[1::2]] == [[0, 2, 4], [1, 3, 5]]
    for step in steps[1::2]:
        assert torch.equal(step.image, result.image.reshape(-1, 32, 32)[step.planes])
        assert step.state.gamma1.shape == (1,)


def test_a_callbacks_error_reaches_the_caller(slices):
    with pytest.raises(ZeroDivisionError):
        reconstruct(simulate(slices).kspace, solver=CGSense(), callback=lambda _: 1 / 0)
