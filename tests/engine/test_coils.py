"""Multi-coil scans as people have them, through the whole pipeline."""

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.blocks import block_of
from tests.io.builders import acquisitions, mrd_header, write_mrd
from tests.solvers.test_devices import HostTransfers
from vamp_torch import InputError, reconstruct
from vamp_torch.engine.solve import Engine
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.operators.fft import centre_crop, to_image, to_kspace
from vamp_torch.settings import Settings
from vamp_torch.simulation.scans import square_at_resolution
from vamp_torch.simulation.synthesis import coil_maps, white_noise

SIZE = 64
HEAD = square_at_resolution(head_slice(), SIZE)[0] * torch.exp(1j * torch.linspace(-1, 1, SIZE))
MAPS = coil_maps(np.random.default_rng(0), 8, (SIZE, SIZE))


def measure(coil_images, noise=0.001, seed=0):
    return to_kspace(coil_images) + noise * white_noise(np.random.default_rng(seed), coil_images)


def regular(step, centre, size=SIZE, first=0):
    offsets = torch.arange(size) - size // 2
    return (offsets % step == first) | ((offsets >= -(centre // 2)) & (offsets < centre // 2))


def solve(kspace, mask, **options):
    return reconstruct(kspace * mask, mask, axes="chw", **{"preset": "fast"} | options).image


def error(image, truth):
    return 20 * torch.log10((image.abs() - truth.abs()).norm() / truth.norm())


def folded(width=40):
    """Coil images in a field of view that is narrower than the head, and their two true sets of maps."""
    places, inner = (torch.arange(SIZE) - (SIZE - width) // 2) % width, (SIZE - width) // 2
    images = torch.zeros(8, SIZE, width).to(MAPS).index_add(2, places, MAPS * HEAD)
    outer = MAPS * ((torch.arange(SIZE) < inner) | (torch.arange(SIZE) >= inner + width))
    return images, torch.stack(
        [MAPS[..., inner:-inner], torch.zeros_like(images).index_add(2, places, outer)]
    )


@pytest.mark.parametrize("solver", ["dd-vamp++", "dd-vamp", "pnp-admm", "pnp-admm-pr", "l1-wavelet"])
def test_a_head_wider_than_the_field_of_view_comes_out_right(solver):
    images, _ = folded()
    image = solve(measure(images), regular(2, 14, 40), solver=solver, iterations=16)
    assert error(image, images.norm(dim=0)) < -27


@pytest.mark.parametrize("solver", ["amp", "d-amp", "bm3d-amp-mri"])
def test_amp_takes_two_sets(solver):
    (images, _), mask = folded(), regular(2, 14, 40)
    options = {"iterations": 6, "options": {} if solver == "bm3d-amp-mri" else {"beta": 1}}
    plain, image = (
        solve(measure(images), mask, **each)
        for each in ({"solver": "zero-filled"}, options | {"solver": solver})
    )
    assert error(image, images.norm(dim=0)) < error(plain, images.norm(dim=0)) - 1


def test_both_given_sets_are_used():
    (images, maps), mask = folded(), regular(2, 0, 40)
    one, two = (
        error(solve(measure(images), mask, maps=each), images.norm(dim=0)) for each in (maps[0], maps)
    )
    assert two < -27 < -20 < one


@settings(max_examples=8)
@given(
    st.sampled_from([1, 8]),
    st.tuples(st.integers(-12, 12), st.integers(-6, 6)),
    st.tuples(st.integers(0, SIZE), st.integers(0, SIZE)),
    st.permutations(range(8)),
)
def test_what_loses_no_information_changes_no_magnitudes(coils, echo, shift, order):
    images, mask = (MAPS * HEAD)[:coils], regular(3, 16).expand(SIZE, SIZE)
    order = [coil for coil in order if coil < coils]
    expected = solve(to_kspace(images), mask)
    moved = to_kspace(images[order].roll(shift, (1, 2))).roll(echo, (1, 2))
    assert error(solve(moved, mask.roll(echo, (0, 1))), expected.roll(shift, (0, 1))) < -38


@pytest.mark.parametrize("coils", [1, 8])
def test_alternating_signs_only_move_the_image(coils):
    kspace, mask = measure((MAPS * HEAD)[:coils]), regular(3, 16)
    signs = (-1) ** (torch.arange(SIZE)[:, None] + torch.arange(SIZE))
    assert error(solve(kspace * signs, mask), torch.fft.fftshift(solve(kspace, mask))) < -38


@pytest.mark.parametrize("coils", [1, 8])
def test_the_phase_ramp_of_an_echo_off_centre_goes_to_the_maps_if_there_are_any(coils):
    kspace, mask = measure((MAPS * HEAD)[:coils]), regular(3, 16)
    ramp = torch.exp(2j * torch.pi * 5 * (torch.arange(SIZE)[:, None] - SIZE // 2) / SIZE)
    expected = solve(kspace, mask) * (ramp if coils == 1 else 1)
    assert (solve(kspace.roll(5, 1), mask) - expected).norm() < 0.02 * expected.norm()


def frames_through_a_file(cli, folder, frames, masks, counter):
    records = [
        record
        for index, (frame, mask) in enumerate(zip(frames, masks, strict=True))
        for record in acquisitions(
            measure(frame, seed=index).mT.numpy(), mask.nonzero()[:, 0].tolist(), **{counter: index}
        )
    ]
    write_mrd(folder / "scan.mrd", mrd_header((SIZE, SIZE, 1)), records)
    assert cli("recon", folder / "scan.mrd", "-o", folder / "out.h5", "--preset", "fast").status == 0
    with h5py.File(folder / "out.h5") as file:
        return torch.from_numpy(file["image"][()]).view(-1, SIZE, SIZE).mT


@pytest.mark.parametrize(
    "masks", [[regular(3, 16)] * 2, [regular(1, 0), regular(3, 16)], [regular(1, 0)] * 2]
)
def test_the_phase_between_echoes_survives(cli, tmp_path, masks):
    echoes = [MAPS * HEAD, 0.7 * np.exp(0.86j) * MAPS * HEAD]
    first, second = frames_through_a_file(cli, tmp_path, echoes, masks, "contrast")
    assert (second * first.conj()).sum().angle() == pytest.approx(0.86, abs=0.01)


def test_frames_that_only_together_fill_the_centre(cli, tmp_path):
    masks = [regular(3, 0, first=first) for first in range(3)]
    images = frames_through_a_file(cli, tmp_path, [MAPS * HEAD] * 3, masks, "repetition")
    assert max(error(image, HEAD) for image in images) < -24


def test_a_frame_with_too_few_lines_never_costs_the_others(cli, tmp_path):
    masks = [regular(32, 0), regular(3, 16)]
    images = frames_through_a_file(cli, tmp_path, [-MAPS * HEAD.flip(0), MAPS * HEAD], masks, "repetition")
    assert error(images[1], HEAD) < error(solve(measure(MAPS * HEAD, seed=1), masks[1]), HEAD) + 0.5


@pytest.mark.parametrize("centre", [0, 4])
def test_a_separate_reference_of_another_contrast_decides_the_maps(centre):
    reference = 50j * centre_crop(measure(MAPS * HEAD.abs().sqrt(), seed=1), (32, 24))
    assert error(solve(measure(MAPS * HEAD), regular(3, centre), reference=reference), HEAD) < -25


def test_the_reference_flag(cli, tmp_path):
    np.save(tmp_path / "scan.npy", (measure(MAPS * HEAD) * regular(2, 0)).permute(1, 2, 0))
    np.save(tmp_path / "centre.npy", centre_crop(measure(MAPS * HEAD), (24, 24)).permute(1, 2, 0))
    command = (
        "recon",
        tmp_path / "scan.npy",
        "--axes",
        "hwc",
        "-o",
        tmp_path / "out.npy",
        "--preset",
        "fast",
    )
    assert "--reference" in cli(*command).err
    assert cli(*command, "--reference", tmp_path / "centre.npy").status == 0
    assert error(torch.from_numpy(np.load(tmp_path / "out.npy")), HEAD) < -30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": to_kspace(MAPS[:5])}, "5 coils"),
        ({"reference": MAPS, "maps": MAPS}, "not both"),
        ({"maps": MAPS[:5]}, "do not fit"),
        ({"maps": 0 * MAPS}, "zero everywhere"),
    ],
)
def test_references_and_maps_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(measure(MAPS * HEAD), regular(2, 16), **options)


@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.parametrize("coils", [1, 8])
def test_given_maps_set_the_phase(step, coils):
    image = solve(measure((MAPS * HEAD)[:coils]), regular(step, 16), maps=1j * MAPS[:coils])
    assert (image * (-1j * HEAD).conj()).sum().sgn().real > 0.999
    assert (image * (-1j * HEAD).conj()).sum().abs() > 0.99 * (image * HEAD).abs().sum()


def test_one_more_slice_adds_few_operations_and_no_wait():
    class Launches(HostTransfers):
        launches = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.launches += not function.is_view
            return super().__torch_dispatch__(function, types, args, kwargs)

    engine, counters = Engine(Settings(iterations=2, device="cpu")), []
    for slices in (1, 2, 5):  # the first call prepares the weights
        planes = block_of(measure(MAPS * HEAD).expand(slices, -1, -1, -1), regular(2, 16))
        with Launches() as counter:
            engine(planes)
        counters.append(counter)
    assert counters[2].launches - counters[1].launches < 3 * 10
    assert counters[2].count == counters[1].count


def test_smooth_maps_that_give_a_small_vial_ghosts_are_not_chosen():
    rng, fine = np.random.default_rng(24), torch.linspace(-1, 1, 2 * SIZE)
    place, maps = complex(*rng.uniform(-0.6, 0.6, 2)), coil_maps(rng, 8, (SIZE, SIZE))
    vial = ((fine + 1j * fine[:, None] - place).abs() < rng.uniform(0.1, 0.3)) + 0j
    kspace = measure(maps * to_image(centre_crop(to_kspace(vial), (SIZE, SIZE))) / 2, 0.0007)
    assert error(solve(kspace, regular(4, 10), preset="quality"), to_image(kspace).norm(dim=0)) < -28


def test_a_broken_coils_noise_stays_out_of_the_solution():
    deviations = 0.003 * torch.tensor([1, 1, 30, 1, 1, 1, 1, 1])[:, None, None]
    assert error(solve(measure(MAPS * HEAD, deviations), regular(3, 14), noise_reduction=1), HEAD.abs()) < -27


@pytest.mark.parametrize(
    ("coils", "chosen", "iterations"),
    [(1, {}, 20), (8, {}, 8), (8, {"iterations": 15}, 15), (8, {"options": {"switch": 4}}, 8)],
)
def test_several_coils_take_a_shorter_run_unless_its_length_is_chosen(coils, chosen, iterations):
    planes, steps = block_of(measure(MAPS[:coils] * HEAD)[None], regular(2, 16)), []
    Engine(choices := Settings(**chosen)).reconstruct(planes, lambda *_: steps.append(1))
    record = choices.record()
    recorded = record["options"] | (record.get("options_when_easy", {}) if coils > 1 else {})
    assert len(steps) == recorded["iterations"] == iterations


@pytest.mark.parametrize(
    ("maps", "mask", "is_easy"),
    [
        (MAPS, regular(3, 16), True),
        (MAPS, regular(8, 8), False),
        (MAPS[:2], regular(4, 12), False),
        (MAPS[:1].sgn() * torch.arange(1.0, 9)[:, None, None] / 14, regular(3, 12), False),
    ],
    ids=["narrow gaps", "wide gaps", "two coils", "coils that are all alike"],
)
def test_the_short_run_is_only_for_scans_that_the_coils_resolve(maps, mask, is_easy):
    planes, steps = block_of(measure(maps * HEAD)[None], mask), []
    for preset in ("fast", "quality"):
        Engine(Settings(preset=preset)).reconstruct(planes, lambda *_, preset=preset: steps.append(preset))
    assert (steps.count("fast"), steps.count("quality")) == ((5, 8) if is_easy else (8, 11))
