"""Reading costs no more than the file's size calls for."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.io.builders import random_complex
from vamp_torch import InputError
from vamp_torch.io.arrays.scans import Conventions, scan_of_array
from vamp_torch.io.arrays.stored import Stored
from vamp_torch.io.formats import hdf5


@pytest.mark.parametrize("chunks", [(1, 1, 40, 6), (2, 3, 40, 6), (1, 2, 32, 4), (5, 1, 40, 1)])
def test_rows_that_cut_across_compressed_chunks_unpack_them_once(tmp_path, monkeypatch, chunks):
    values, reads, read = random_complex(5, 3, 40, 6), [], hdf5._read
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("kspace", data=values, chunks=chunks, compression="gzip")
    monkeypatch.setattr(hdf5, "_read", lambda *given: reads.append(1) or read(*given))
    stored, whole = hdf5.datasets(tmp_path / "scan.h5")["kspace"], slice(None)
    rows = [stored.load((whole, whole, slice(row, row + 1), whole)) for row in range(40)]
    np.testing.assert_array_equal(np.concatenate(rows, 2), values)
    assert len(reads) < 22


@given(
    st.sampled_from(["<c8", ">c8", "<c16", ">f4", "<f2", "<i2", [("real", "<f4"), ("imag", "<f4")]]),
    st.sampled_from([0, 512]),
    st.tuples(*(st.slices(size).filter(lambda part: (part.step or 1) > 0) for size in (4, 3, 5))),
    st.integers(1, 3),
)
def test_any_part_of_a_plain_dataset_is_what_h5py_reads(tmp_path_factory, dtype, user_block, index, cut):
    path, index = tmp_path_factory.mktemp("plain") / "scan.h5", (*index[:cut], *[slice(None)] * (3 - cut))
    with h5py.File(path, "w", userblock_size=user_block) as file:
        file["kspace"] = np.arange(60).reshape(4, 3, 5).astype(dtype)
        expected = file["kspace"][index]
    expected = expected["real"] + 1j * expected["imag"] if expected.dtype.names else expected
    np.testing.assert_array_equal(hdf5.datasets(path)["kspace"].load(index), expected)


def test_slices_are_read_without_the_lock_that_all_of_h5py_shares(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "scan.h5", "w", userblock_size=512) as file:
        file["kspace"] = values = random_complex(5, 3, 8, 6)
    stored = hdf5.datasets(tmp_path / "scan.h5")["kspace"]
    monkeypatch.setattr(h5py, "File", None)
    np.testing.assert_array_equal(stored.load((slice(1, 3), *[slice(None)] * 3)), values[1:3])


def test_too_many_planes_are_refused_before_they_are_read():
    shape = (2**20 + 1, 1, 8, 8)

    def load(index):
        part = np.broadcast_to(np.complex64(1j), shape)[index]
        assert part.size < 10**4
        return part

    with pytest.raises(InputError, match="Too large"):
        scan_of_array(
            "array", Stored(shape, "c", load), Conventions(), usual="schw", mask=None, trajectory=None
        )
