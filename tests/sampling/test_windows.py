"""A long series, solved in overlapping windows and put together again."""

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.engine.test_coils import error, measure
from tests.engine.test_series import MAPS, beating, drawn
from vamp_torch.engine.assembly import Assembly
from vamp_torch.engine.images import Images
from vamp_torch.sampling import reading
from vamp_torch.sampling.block import Place

pytestmark = pytest.mark.filterwarnings("error::vamp_torch.ScanWarning")


@given(st.integers(1, 400), st.integers(8, 40))
def test_windows_cover_each_frame_once_in_all(count, longest):
    totals, windows = np.zeros(count), list(reading._windows(count, longest))
    for frames, shares in windows:
        totals[frames] += shares
    lengths = [len(shares) for _, shares in windows]
    np.testing.assert_allclose(totals, 1)
    assert max(lengths) <= longest and sum(lengths) <= 1.15 * count


def test_a_long_series_of_two_slices_is_solved_in_windows_with_no_seam(monkeypatch, cli, tmp_path):
    monkeypatch.setattr(reading, "_MOST_FRAMES", 16)
    monkeypatch.setattr("vamp_torch.jobs.run.EARLY_BYTES", 0)
    images = torch.stack([beating(28), 2 * beating(28).flip(1)], 1)
    np.save(tmp_path / "scan.npy", measure(MAPS * images[:, :, None]) * drawn(28)[:, None])
    assert (
        cli(
            "recon", tmp_path / "scan.npy", "--axes", "tschw", "-o", tmp_path / "out.h5", "--preset", "fast"
        ).status
        == 0
    )
    with h5py.File(tmp_path / "out.h5") as file:
        found = torch.from_numpy(file["image"][()]).view(images.shape)
    assert max(map(error, found.flatten(0, 1), images.flatten(0, 1))) < -19
    # The complex error, but for the phase that the maps take up, changes no more at the seam than elsewhere.
    turn = (found * images.conj()).sum(0).sgn()
    steps = (found - images * turn).diff(dim=0).flatten(1).norm(dim=1)
    assert steps[12:16].max() < 1.5 * steps.median()


@given(st.permutations(range(5)), st.sampled_from([0, 100, 1e9]))
def test_planes_come_out_in_order_and_blended(order, room):
    def plane(value):
        return Images(
            {"image": (ones := torch.full((1, 2, 2), value)) + 0j, "reconstruction": ones},
            torch.tensor([int(value)]),
            torch.ones(1),
            torch.tensor([False]),
        )

    parts, assembly = [(0, 1, 8.0), (1, 0.25, 4.0), (1, 0.75, 8.0), (2, 1, 2.0), (3, 1, 1.0)], Assembly(room)
    done = [
        each
        for number, share, value in (parts[i] for i in order)
        for each in assembly.add(Place(0, [number], [share]), plane(value))
    ]
    assembly.close()
    assert [(each.image.real.mean().item(), each.flags.item()) for each in done] == [
        (8, 8),
        (7, 12),
        (2, 2),
        (1, 1),
    ]
