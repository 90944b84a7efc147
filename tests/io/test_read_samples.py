"""Files that other tools wrote."""

import numpy as np
import pytest
import twixtools
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.builders import centred_ifft, read_all
from vamp_torch.io.readers import open_scan


@pytest.mark.parametrize(
    ("name", "axes", "shape", "points", "peak"),
    [
        ("acqDataBrainSim100.h5", None, (256, 256), 256 * 256, 256),
        ("cartesian_ksp.npy", "chw", (230, 180), 5148, 1),
        ("se_t1_sag_data.mat", None, (256, 256), 256 * 256, 152),
        ("gre.dat", None, (160, 160), 160 * 320, 3.6e-5),
    ],
)
def test_sample(data_folder, name, axes, shape, points, peak):
    scan = open_scan(data_folder / "formats" / name, axes=axes)
    planes = read_all(scan)
    assert (scan.layout.image_shape, planes.mask.sum()) == (shape, points)
    assert np.linalg.norm(centred_ifft(planes.kspace[0]), axis=0).max() == pytest.approx(peak, rel=0.02)


def test_twix_sample_agrees_with_twixtools(data_folder):
    path = data_folder / "formats" / "gre.dat"
    scan, theirs = open_scan(path), twixtools.read_twix(str(path), verbose=False)[-1]
    assert_array_equal(read_all(scan).kspace[0], np.stack([block.data for block in theirs["mdb"]], axis=1))
    geometry = theirs["geometry"][0]
    assert_allclose(scan.layout.affine[:3, [1, 2, 0]] / [1.25, 1.25, 4], geometry.prs_to_pcs(), atol=1e-5)
    assert_allclose((scan.layout.affine @ [0, 80, 80, 1])[:3], geometry.offset, atol=1e-3)
