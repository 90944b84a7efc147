"""Open files and the objects of `ismrmrd` give what their files give."""

import gc
import io
import tempfile

import ismrmrd
import numpy as np
import pytest
import scipy.io

from tests.io import builders
from tests.io.builders import acquisition, acquisitions, mrd_header, random_complex, read_all
from tests.io.streams import AXIAL, NOISE, write_stream
from vamp_torch.errors import InputError
from vamp_torch.io.readers import open_scan, open_source

KSPACE = random_complex(2, 6, 8)
HEADER = mrd_header((8, 6, 1), view=(160, 120, 5))


class Pipe:
    def __init__(self, content):
        self.read = io.BytesIO(content).read


def records():
    noise = acquisition(random_complex(2, 64, seed=1), flags=[NOISE])
    return [noise, *acquisitions(KSPACE, [0, 2, 3, 5], position=(1, 2, 3), **AXIAL)]


def assert_same(scan, expected):
    assert scan.format == expected.format
    np.testing.assert_array_equal(read_all(scan).kspace, read_all(expected).kspace)
    np.testing.assert_array_equal(read_all(scan).mask, read_all(expected).mask)
    np.testing.assert_array_equal(scan.noise_covariance, expected.noise_covariance)
    np.testing.assert_array_equal(scan.layout.affine, expected.layout.affine)


WRITERS = {
    "scan.mrd": lambda path: builders.write_mrd(path, HEADER, records()),
    "scan.bin": lambda path: write_stream(path, ismrmrd.xsd.CreateFromDocument(HEADER), records()),
    "scan.h5": lambda path: builders.write_hdf5(path, kspace=KSPACE[None]),
    "scan.npy": lambda path: np.save(path, KSPACE[None]),
    "scan.npz": lambda path: np.savez_compressed(path, kspace=KSPACE[None]),
    "scan.mat": lambda path: scipy.io.savemat(path, {"kspace": KSPACE[0]}),
    "scan.cfl": lambda path: builders.write_cfl(path, KSPACE[0]),
    "scan.dat": lambda path: builders.write_twix(
        path, {}, [builders.twix_block(KSPACE[:, line], Lin=line, centre_line=3) for line in range(6)]
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_an_open_file_reads_like_its_path(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    with path.open("rb") as file:
        file.read(4)
        scan = open_source(file)
    assert_same(scan, open_scan(path))
    if path.suffix != ".cfl":
        assert_same(open_source(Pipe(path.read_bytes())), open_scan(path))


def test_the_objects_of_ismrmrd_read_like_their_file(tmp_path):
    expected = open_scan(path := builders.write_mrd(tmp_path / "scan.h5", HEADER, records()))
    assert expected.noise_covariance is not None
    assert expected.layout.affine is not None
    with ismrmrd.Dataset(str(path), mode="r") as dataset:
        scan = open_source(dataset)
    assert_same(scan, expected)
    with pytest.raises(InputError, match="closed"):
        open_source(dataset)
    for header in (HEADER, HEADER.decode(), ismrmrd.xsd.CreateFromDocument(HEADER)):
        assert_same(open_source((header, iter(records()))), expected)


def test_the_copy_lives_as_long_as_its_reader(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    np.save(buffer := io.BytesIO(), KSPACE)
    read = open_source(buffer, axes="chw").read
    gc.collect()
    np.testing.assert_array_equal(read(0, 1).kspace[0], KSPACE)
    del read
    with pytest.raises(InputError, match="supported format"):
        open_source(io.BytesIO(b"no scan"))
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_what_is_no_source_is_refused():
    (closed := io.BytesIO()).close()
    for source, message in [
        (closed, "closed"),
        (io.StringIO("text"), "'rb'"),
        (KSPACE, "`read` takes"),
        ((KSPACE, KSPACE), "`read` takes"),
        ((HEADER, KSPACE), "one acquisition is of the type ndarray"),
        ((HEADER, []), "no acquisitions"),
        (("no header", records()), "header is broken"),
    ]:
        with pytest.raises(InputError, match=message):
            open_source(source)
