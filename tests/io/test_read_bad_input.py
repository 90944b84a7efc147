import contextlib
import gzip
import os
import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

from tests.io.builders import (
    acquisitions,
    mrd_header,
    random_complex,
    read_all,
    write_cfl,
    write_hdf5,
    write_mat73,
    write_mrd,
    write_twix,
)
from tests.io.test_read_twix import KSPACE, SETTINGS, blocks
from vamp_torch.errors import InputError
from vamp_torch.io.readers import open_scan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PLANE = random_complex(4, 6)
WRITERS = {
    "fastmri.h5": lambda path: write_hdf5(path, kspace=PLANE),
    "mrd.h5": lambda path: write_mrd(path, mrd_header((16, 8, 1)), acquisitions(KSPACE)),
    "v73.mat": lambda path: write_mat73(path, y=PLANE),
    "v6.mat": lambda path: scipy.io.savemat(path, {"a": {"y": PLANE}, "mask": np.ones(6)}),
    "v7.mat": lambda path: scipy.io.savemat(path, {"y": PLANE}, do_compression=True),
    "a.npy": lambda path: np.save(path, PLANE),
    "a.npz": lambda path: np.savez_compressed(path, y=PLANE),
    "a.cfl": lambda path: write_cfl(path, PLANE),
    "ve.dat": lambda path: write_twix(path, SETTINGS, blocks()),
    "vb.dat": lambda path: write_twix(path, SETTINGS, blocks(vb=True), vb=True),
}


def refused(path, message):
    with pytest.raises(InputError, match=message) as caught:
        read_all(open_scan(path))
    assert len(str(caught.value).splitlines()) <= 2


def read_or_refuse(path):
    with contextlib.suppress(InputError):
        assert np.isfinite(open_scan(path).read(0, 1).kspace).all()


def mutations(content, count, start=0):
    random = np.random.default_rng(0)
    for _ in range(count):
        changed = np.frombuffer(content, np.uint8).copy()
        changed[random.integers(start, len(content), 3)] = random.choice([0, 1, 8, 14, 57, 127, 255], 3)
        yield changed.tobytes()


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_files(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    content = path.read_bytes()
    assert read_all(open_scan(path)).kspace.any()
    for fraction in (0, 0.02, 0.5, 0.9):
        path.write_bytes(content[: int(fraction * len(content))])
        refused(path, "truncated|empty")


@pytest.mark.parametrize("name", ["v6.mat", "v7.mat", "a.npy", "a.npz", "a.cfl", "ve.dat", "vb.dat"])
def test_fuzzed_files_are_read_or_refused(tmp_path, name):
    WRITERS[name](tmp_path / name)
    path = tmp_path / name.replace(".cfl", ".hdr")
    for content in mutations(path.read_bytes(), 60, start=10240 * (name == "ve.dat")):
        path.write_bytes(content)
        read_or_refuse(path)


def test_fuzzed_mrd_heads_and_header(tmp_path):
    path = WRITERS["mrd.h5"](tmp_path / "a.h5")
    with h5py.File(path) as file:
        records, xml = file["dataset/data"][:], file["dataset/xml"][0]
    random = np.random.default_rng(0)
    for heads in mutations(records["head"].tobytes(), 40):
        records["head"] = np.frombuffer(heads, records["head"].dtype)
        with h5py.File(path, "r+") as file:
            file["dataset/data"][:] = records
            number = random.choice([b"8", b"0", b"-3", b"nan", b"1e30", b"", b"<"])
            file["dataset/xml"][0] = xml.replace(b">8<", b">" + number + b"<", random.integers(5))
        read_or_refuse(path)


def test_declared_sizes_are_refused_before_any_sample_is_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("kspace", (200_000, 200_000), "c8", chunks=(64, 64))
    (write_cfl(tmp_path / "a.cfl", PLANE).with_suffix(".hdr")).write_text("# Dimensions\n200000 200000\n")
    scipy.io.savemat(tmp_path / "a.mat", {"y": PLANE})
    content = (tmp_path / "a.mat").read_bytes()
    packed = zlib.compress(
        content[128:].replace(struct.pack("<2i", 4, 6), struct.pack("<2i", 200_000, 200_000))
    )
    (tmp_path / "a.mat").write_bytes(content[:128] + struct.pack("<2I", 15, len(packed)) + packed)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("y.npy", "w") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (200_000, 200_000)}
        np.lib.format.write_array_header_1_0(file, header)
    for name in ("a.h5", "a.cfl", "a.mat", "a.npz"):
        refused(tmp_path / name, "Too large")


def test_hdf5_never_reads_another_file(tmp_path):
    other = write_hdf5(tmp_path / "other.h5", kspace=PLANE)
    refused(write_hdf5(tmp_path / "link.h5", kspace=h5py.ExternalLink(other, "kspace")), "another file")
    hidden = write_hdf5(
        tmp_path / "soft.h5", g=h5py.ExternalLink(other, "/"), kspace=h5py.SoftLink("g/kspace")
    )
    refused(hidden, "another file")
    layout = h5py.VirtualLayout((4, 6), "c8")
    layout[:] = h5py.VirtualSource(other, "kspace", (4, 6))
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("kspace", layout)
    refused(tmp_path / "virtual.h5", "another file")
    with h5py.File(tmp_path / "external.h5", "w") as file:
        file.create_dataset("kspace", (4, 6), "c8", external=[(other, 0, 192)])
    refused(tmp_path / "external.h5", "another file")


def test_xml_entities_are_not_expanded(tmp_path):
    xml = b'<!DOCTYPE a [<!ENTITY x "cartesian">]><a>&x;</a>'
    refused(write_hdf5(tmp_path / "a.h5", kspace=PLANE, ismrmrd_header=xml), "entities")
    refused(write_mrd(tmp_path / "b.h5", xml, acquisitions(KSPACE)), "entities")


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", kspace=np.array([Trap()]))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "a.npz", "b.npy"):
        refused(tmp_path / name, "pickle")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    "content",
    [b"\x89PNG\r\n", bytes(128) + b"DICM", bytes(344) + b"n+1\0", gzip.compress(bytes(344) + b"n+1\0")],
    ids=["png", "dicom", "nifti", "gzipped nifti"],
)
def test_images(tmp_path, content):
    (tmp_path / "a.dat").write_bytes(content)
    refused(tmp_path / "a.dat", "image, not k-space")


def test_files_without_cartesian_kspace(tmp_path):
    refused(tmp_path / "missing.h5", "no such file")
    refused(write_hdf5(tmp_path / "a.h5", image=PLANE), "no complex k-space")
    np.savez(tmp_path / "a.npz", y=PLANE, traj=np.ones((5, 7, 2)))
    refused(tmp_path / "a.npz", "trajectory of shape")


@pytest.mark.parametrize(
    ("names", "way_on"),
    [
        (["fid", "acqp"], "Bruker.*brukerapi"),
        (["rawdata.job0", "acqp"], "Bruker"),
        (["fid", "procpar"], "Agilent.*nmrglue"),
        (["P01536.7"], "GE.*ge_to_ismrmrd"),
        (["scan.data", "scan.list"], "Philips"),
        (["scan.raw", "scan.lab"], "philips_to_ismrmrd"),
    ],
)
def test_other_vendors_formats_are_named(tmp_path, names, way_on):
    for name in names:
        (tmp_path / name).write_bytes(bytes(range(256)))
    refused(tmp_path / names[0], way_on)


def test_archives_and_streams_are_named(tmp_path):
    refused(write_hdf5(tmp_path / "ScanArchive_1.h5", Data=np.ones(3)), "GE")
    (tmp_path / "a.mrd").write_bytes(b"yardl\1\0\0\0")
    refused(tmp_path / "a.mrd", "MRD version 2")
