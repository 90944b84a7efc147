"""What makes the solvers right on a GPU, checked without one."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.blocks import block_of
from tests.solvers.phantoms import (
    cartesian,
    check_items_are_independent,
    check_runs_without_the_host,
    nmse_db,
    phantom,
)
from vamp_torch import load_denoiser, reconstruct
from vamp_torch.engine.solve import Engine
from vamp_torch.operators import line_mask
from vamp_torch.settings import Settings
from vamp_torch.simulation.scans import simulate
from vamp_torch.solvers import DAMP, DDVAMP, DVAMP, DDVAMPPlusPlus, L1Wavelet, PnPADMM, PnPADMMPR
from vamp_torch.solvers import problem as problems

SOLVERS = [PnPADMM, PnPADMMPR, DVAMP, DDVAMP, DDVAMPPlusPlus]
SHAPE = (24, 27)


class HostTransfers(TorchDispatchMode):
    """Counts the operations that would make a GPU wait for the host, or the host for a GPU."""

    WAITING = ("_local_scalar_dense", "nonzero", "masked_select", "_linalg_eigh", "lift_fresh", "randint")

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function.overloadpacket.__name__ in self.WAITING
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("coils", [1, 2])
def test_solvers_run_on_tensors_that_have_no_values(solver, coils):
    operator = cartesian(line_mask(SHAPE[1], 2), SHAPE, coils=coils)
    operator.cg_steps = 2
    check_runs_without_the_host(solver(load_denoiser(), iterations=2), operator, SHAPE)


def test_every_tensor_follows_a_fake_gpu():
    """Fake tensors refuse to mix devices, as real ones do."""
    operator = cartesian(line_mask(SHAPE[1], 2), SHAPE)
    kspace, solver = operator(phantom(SHAPE)), DDVAMPPlusPlus(load_denoiser(precision="fp32"), iterations=2)
    with FakeTensorMode(allow_non_fake_inputs=True):
        for module in (*solver.modules(), operator):
            for store in (module._parameters, module._buffers):
                store.update({name: torch.empty_like(value, device="cuda") for name, value in store.items()})
        *_, state = solver.iterate(torch.empty_like(kspace, device="cuda"), operator)
    assert {value.device.type for value in vars(state).values() if torch.is_tensor(value)} == {"cuda"}


@pytest.mark.parametrize(("tolerance", "transfers"), [(0, 0), (1e-9, 1)])
@pytest.mark.parametrize("coils", [1, 2])
def test_host_transfers_per_iteration(tolerance, transfers, coils):
    operator = cartesian(line_mask(SHAPE[1], 2), SHAPE, coils=coils)
    solver = DDVAMPPlusPlus(load_denoiser(), iterations=8, switch=1, tolerance=tolerance, learn_noise=True)
    states = solver.iterate(operator(phantom(SHAPE)), operator)
    for _ in range(3):  # before which it may not stop
        next(states)
    with HostTransfers() as counter:
        for _ in range(4):
            next(states)
    assert counter.count == 4 * transfers


@pytest.mark.parametrize("solver", [*SOLVERS, DAMP, L1Wavelet])
@pytest.mark.parametrize("coils", [1, 2])
def test_no_step_waits_for_the_host_or_prepares_anything(solver, coils, monkeypatch):
    operator = cartesian(line_mask(SHAPE[1], 2), SHAPE, coils=coils)
    solver = solver(*[load_denoiser("small-unet")] * (solver is not L1Wavelet), iterations=4)
    kspace = operator(phantom(SHAPE))
    with HostTransfers() as counter:
        problem = solver.prepare(kspace, operator)
        for owner, name in (
            (operator, "spectrum"),
            (operator, "mean_eigenvalue"),
            (problems, "random_signs"),
        ):
            monkeypatch.setattr(owner, name, None)
        assert solver.run(problem).iteration == 4
    assert counter.count == 0


@pytest.mark.parametrize("solver", [PnPADMM, PnPADMMPR, DDVAMP, DDVAMPPlusPlus])
@pytest.mark.parametrize("real", [False, True])
def test_items_are_independent(solver, real):
    masks = torch.stack([line_mask(SHAPE[1], 2, seed=seed).expand(SHAPE) for seed in (0, 1)])
    check_items_are_independent(solver(load_denoiser(precision="fp32"), iterations=6), masks, real=real)


@pytest.mark.parametrize(
    "scan", [{}, {"coils": 4}, {"coils": 4, "pattern": "radial"}, {"pattern": "spiral", "acceleration": 1}]
)
def test_the_pipeline_makes_every_tensor_on_its_inputs_device(head, scan):
    """One that is made without a device lands on meta here, and then meets the others."""
    scan = simulate(head, **scan)
    planes = block_of(scan.kspace, None, scan.trajectory, None if scan.trajectory is None else (64, 64))
    engine = Engine(Settings(preset="fast", device="cpu", error_map=True))
    with torch.device("meta"):
        images = engine(planes)[0].images
    assert nmse_db(images.arrays["reconstruction"], head) < -10


@pytest.mark.cuda
@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("solver", ["dd-vamp++", "pnp-admm", "l1-wavelet"])
def test_cuda_agrees_with_the_cpu(head, coils, solver):
    scan = simulate(head, coils=coils)
    cpu, cuda = (
        reconstruct(scan.kspace, scan.mask, solver=solver, device=device) for device in ("cpu", "cuda")
    )
    assert nmse_db(cuda.image, cpu.image) < -35
