"""A whole solve as one graph."""

import shutil

import pytest
import torch

from tests.solvers.phantoms import cartesian, measure, nmse_db, phantom
from vamp_torch import DivergenceWarning, NonCartesian, load_denoiser, reconstruct
from vamp_torch.operators import line_mask
from vamp_torch.simulation.trajectories import radial
from vamp_torch.solvers import DDVAMPPlusPlus

SHAPE = (16, 24)
pytestmark = pytest.mark.filterwarnings("error::vamp_torch.DivergenceWarning")


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


class Solve(torch.nn.Module):
    """Both phases of DD-VAMP++, with the handover, a probe and the final fit."""

    def __init__(self, denoiser, coils, **options):
        super().__init__()
        self.solver = DDVAMPPlusPlus(denoiser, iterations=2, switch=1, final_fit=True, **options)
        self.operator = cartesian(line_mask(SHAPE[1], 2), SHAPE, coils=coils)
        self.operator.cg_steps, self.operator.lanczos_steps = 2, 3

    def forward(self, kspace):
        return self.solver(kspace, self.operator)

    def scans(self):
        """One to trace with, and another, which shows that no value was baked in."""
        kspace = measure(self.operator, phantom(SHAPE, batch=4), 1e-4)
        return kspace[:2], 50 * kspace[2:]


def smooth(noisy, sigma):
    return (noisy + noisy.roll(1, -1) + noisy.roll(-1, -1)) / 3


@pytest.mark.parametrize(("coils", "precision"), [(1, "fp32"), (3, "auto")])
def test_an_exported_solve_gives_the_eager_image(coils, precision, tmp_path):
    solve = Solve(load_denoiser("small-unet", precision=precision), coils)
    example, other = solve.scans()
    torch.export.save(torch.export.export(solve, (example,)), tmp_path / "solve.pt2")
    torch.testing.assert_close(torch.export.load(tmp_path / "solve.pt2").module()(other), solve(other))


@pytest.mark.parametrize(("coils", "precision"), [(1, "auto"), (3, "fp32")])
def test_a_solve_compiles_as_one_graph(coils, precision):
    solve = Solve(load_denoiser("small-unet", precision=precision), coils)
    compiled, (example, other) = torch.compile(solve, fullgraph=True, backend="aot_eager"), solve.scans()
    compiled(example)
    with torch.compiler.set_stance("fail_on_recompile"):
        assert (nmse_db(compiled(other), solve(other)) < -50).all()


@pytest.mark.skipif(not shutil.which("g++"), reason="the default backend needs a C++ compiler")
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_the_default_backend_gives_the_eager_image():
    solve = Solve(smooth, 3)
    problem = solve.solver.prepare(solve.scans()[0], solve.operator)
    compiled = torch.compile(solve.solver.run, fullgraph=True)
    assert (nmse_db(compiled(problem).image, solve.solver.run(problem).image) < -90).all()


def test_the_denoiser_compiles_where_int16_is_not_used():
    denoiser, image = load_denoiser("small-unet"), phantom(SHAPE).requires_grad_()
    compiled = torch.compile(denoiser, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(image, 0.1), denoiser(image, 0.1))


def test_a_prepared_non_cartesian_problem_compiles_even_with_a_tolerance():
    operator = NonCartesian(radial(SHAPE, 12), SHAPE, cg_steps=2)
    solver = DDVAMPPlusPlus(smooth, iterations=5, switch=1, tolerance=0.5)
    problem = solver.prepare(measure(operator, phantom(SHAPE), 1e-4), operator)
    eager, compiled = solver.run(problem), torch.compile(solver.run, fullgraph=True, backend="eager")(problem)
    assert eager.iteration < compiled.iteration
    torch.testing.assert_close(compiled.image, eager.image)


def test_a_graph_reports_divergence_in_its_state_and_eager_use_warns():
    solve = Solve(lambda noisy, sigma: 100 * noisy, 1)
    kspace = solve.scans()[0]
    run = torch.compile(solve.solver.run, fullgraph=True, backend="eager")
    assert run(solve.solver.prepare(kspace, solve.operator)).diverged.all()
    with pytest.warns(DivergenceWarning):
        solve(kspace)


def test_a_compiled_denoiser_runs_compiled_and_still_gets_its_hints(head):
    graphs, denoiser = [], load_denoiser("small-unet", precision="fp32")
    compiled = torch.compile(denoiser, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    kspace = cartesian(line_mask(64, 3), (64, 64))(head + 0j)
    ours, plain = (reconstruct(kspace, iterations=2, denoiser=each) for each in (compiled, denoiser))
    assert graphs and ours.record["denoiser"] == "custom"
    torch.testing.assert_close(ours.image, plain.image)
