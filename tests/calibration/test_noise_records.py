"""A file's noise records decide the whitening, whatever the scan's own samples suggest."""

import numpy as np
import pytest

from tests.io.builders import acquisition, acquisitions, mrd_header, random_complex, write_mrd
from vamp_torch import calibrate, read
from vamp_torch.simulation.scans import simulate


@pytest.mark.parametrize("pattern", ["equispaced", "radial"])
def test_the_virtual_coils_whiten_the_recorded_noise(head, tmp_path, pattern):
    scan = simulate(head[:, ::2, ::2], coils=3, acceleration=2, pattern=pattern)
    noise, kspace = (
        np.array([[4, 0, 0], [2j, 1, 0], [0, 1, 1]]) @ random_complex(3, 256),
        scan.kspace[0].numpy(),
    )
    if pattern == "radial":
        points = scan.trajectory.numpy()[..., ::-1]
        records = [acquisition(kspace[:, shot], shot, points=each) for shot, each in enumerate(points)]
    else:
        records = acquisitions(kspace.transpose(0, 2, 1), np.flatnonzero(kspace.any((0, 1))))
    header = mrd_header((32, 32, 1), trajectory="radial" if pattern == "radial" else "cartesian")
    path = write_mrd(tmp_path / "scan.mrd", header, [acquisition(noise, flags=[19]), *records])
    calibration = calibrate(read(path))
    covariance = np.cov(calibration.compression[0] @ calibration.whitening[0] @ noise)
    np.testing.assert_allclose(covariance / covariance[0, 0], np.eye(3), atol=0.03)
