import numpy as np
import pytest
import twixtools
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.builders import centred_fft, random_complex, read_all, twix_block, write_twix
from vamp_torch.errors import InputError
from vamp_torch.io.readers import open_scan

KSPACE = random_complex(2, 8, 16)
SETTINGS = {
    "sKSpace.lBaseResolution": 8,
    "sKSpace.lPhaseEncodingLines": 8,
    "sKSpace.lPartitions": 4,
    "sKSpace.ucDimension": "0x2",
    "sRXSPEC.alDwellTime[0]": 10000,
    "sSliceArray.asSlice[0].dReadoutFOV": 16.0,
    "sSliceArray.asSlice[0].dPhaseFOV": 24.0,
    "sSliceArray.asSlice[0].dThickness": 4.0,
}


def blocks(kspace=KSPACE, lines=range(8), centre_line=4, **fields):
    return [twix_block(kspace[:, line], Lin=line, centre_line=centre_line, **fields) for line in lines]


@pytest.mark.parametrize("vb", [False, True])
def test_bipolar_echoes_agree_with_twixtools(tmp_path, vb):
    content = blocks(vb=vb) + blocks(2 * KSPACE[..., ::-1], Eco=1, flags=["REFLECT"], vb=vb)
    content += blocks(flags=["PHASCOR"], lines=[4], vb=vb)
    path = write_twix(tmp_path / "a.dat", SETTINGS | {f"lFiller{n}": n for n in range(600)}, content, vb=vb)
    scan = open_scan(path)
    assert_array_equal(read_all(scan).kspace, [KSPACE, 2 * KSPACE])
    assert (scan.layout.image_shape, scan.layout.spacing) == ((8, 8), (4, 3, 2))
    theirs = twixtools.read_twix(str(path), parse_pmu=False, parse_geometry=False, verbose=False)[-1]
    assert_array_equal(theirs["mdb"][3].data, KSPACE[:, 3])


def test_partial_fourier_reference_lines_and_interleaved_slices(tmp_path):
    content = []
    for number, height in enumerate([0, 10, 5]):
        place = {"Sli": number, "height": height, "centre_line": 2}
        content += blocks(KSPACE[:, 2:] + height, [0, 4], **place)
        content += blocks(KSPACE[:, 2:] + height, [2], flags=["PATREFSCAN", "PATREFANDIMASCAN"], **place)
        content += blocks(KSPACE[:, 2:] + height, [1, 3], flags=["PATREFSCAN"], **place)
    scan = open_scan(write_twix(tmp_path / "a.dat", SETTINGS, content))
    found, rows = scan.read(1, 2), np.arange(8)[:, None]
    assert_array_equal(found.kspace[0], (KSPACE + 5) * ((rows >= 2) & (rows <= 6)))
    assert_array_equal(found.calibration[0], (KSPACE + 5) * (abs(rows - 4) <= 1))
    assert_allclose(scan.layout.affine @ [2, 4, 4, 1], [0, 0, 10, 1])


def test_noise_comes_from_an_earlier_measurement(tmp_path):
    noise = random_complex(2, 64, seed=1)
    adjustment = [twix_block(noise, flags=["NOISEADJSCAN"]), *blocks(7 * KSPACE)]
    scan = open_scan(write_twix(tmp_path / "a.dat", SETTINGS, adjustment, blocks()))
    assert_array_equal(read_all(scan).kspace[0], KSPACE)
    assert_allclose(scan.noise_covariance, noise @ noise.conj().T / 64 / (10 / 5 * 0.793), 1e-5)


def test_3d_scan_with_slice_oversampling(tmp_path):
    image = random_complex(2, 8, 4, 16)
    kspace = centred_fft(image, (1, 2, 3))
    content = [block for z in range(4) for block in blocks(kspace[:, :, z], Par=z, centre_partition=2)]
    settings = SETTINGS | {"sKSpace.ucDimension": 4, "sKSpace.dSliceOversamplingForDialog": 1.0}
    scan = open_scan(write_twix(tmp_path / "a.dat", settings, content))
    assert_allclose(read_all(scan).kspace, centred_fft(image.transpose(3, 0, 1, 2))[4:12], atol=1e-5)
    assert (scan.layout.image_shape, scan.layout.spacing) == ((8, 2), (2, 3, 2))


@pytest.mark.parametrize(
    ("settings", "content", "message"),
    [
        ({"sKSpace.ucTrajectory": 2}, blocks(), "not Cartesian"),
        ({}, blocks(lines=[0, 2]) + blocks(lines=[1, 3], flags=["REFLECT"]), "EPI"),
        ({"sSliceAcceleration.lMultiBandFactor": 2}, blocks(), "multi-slice"),
        ({"sKSpace.lBaseResolution": 200000}, blocks(), "Too large"),
        ({}, blocks(flags=["NOISEADJSCAN"]), "no imaging"),
    ],
)
def test_refusals(tmp_path, settings, content, message):
    with pytest.raises(InputError, match=message):
        open_scan(write_twix(tmp_path / "a.dat", SETTINGS | settings, content))
