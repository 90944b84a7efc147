"""ISMRMRD (MRD) files. Fields are read by name with h5py, since real files vary in their packing."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.readers import hdf5
from vamp_torch.io.readers.axes import SLICE
from vamp_torch.io.readers.guards import MAX_READOUTS, check_limit, damaged, quoted
from vamp_torch.io.readers.mrd_header import Header, parse_header
from vamp_torch.io.readers.readouts import READOUT_TYPE, Recording, Space, noise_covariance
from vamp_torch.io.readers.stored import join_parts

_NOISE, _REFERENCE, _REFERENCE_AND_IMAGE, _REVERSED = 19, 20, 21, 22
# Navigator, phase correction, feedback, dummy, surface-coil correction and phase stabilisation.
_NOT_KSPACE = (_NOISE, 23, 24, 26, 27, 28, 29, 30, 31)
_COUNTERS = ("repetition", "set", "phase", "contrast", SLICE)
_STEPS = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2"}
_MODES = {"separate": True, "external": True, "embedded": False}
_BLOCK = 256


def mrd_groups(file: h5py.File) -> list[str]:
    groups = ((name, item) for name, item in hdf5.members(file) if isinstance(item, h5py.Group))
    return [name for name, group in groups if hdf5.member(group, "xml") is not None]


def read_mrd(path: Path, variable: str | None) -> Recording:
    with hdf5.open_hdf5(path) as file:
        name = _group_name(mrd_groups(file), variable)
        header = parse_header(hdf5.text(hdf5.member(file, f"{name}/xml")))
        heads = _heads(hdf5.member(file, f"{name}/data"))
    load = partial(_load, path, f"{name}/data")
    readouts = _readouts(heads)
    if not readouts["image"].any():
        raise InputError("The file has noise or calibration records only. Give the imaging scan's file.")

    spaces = heads["encoding_space_ref"]
    main = int(np.bincount(spaces[readouts["image"]]).argmax())
    encoding = header.encoding(main)
    encoding.require_cartesian()
    encoded = _space(encoding, "encodedSpace")
    notes = ("only the largest of several encodings is read",) if np.ptp(spaces[readouts["image"]]) else ()
    readouts["reference"] &= (spaces == main) | ~readouts["image"]
    readouts["image"] &= spaces == main
    for index in np.unique(spaces[readouts["image"] | readouts["reference"]]):
        other = header.encoding(int(index))
        view = _space(other, "encodedSpace").field_of_view
        if np.allclose(view[:2], encoded.field_of_view[:2], rtol=0.02):
            _centre_lines(readouts, spaces == index, other)
        else:  # its samples lie on another grid
            readouts["reference"] &= spaces != index

    first = np.flatnonzero(readouts["image"])[0]
    noise = _flagged(heads, _NOISE) & (readouts["coils"] == readouts["coils"][first])
    scale = _noise_scale(header, heads["sample_time_us"][noise], float(heads["sample_time_us"][first]))
    kept = readouts["image"] | readouts["reference"]
    return Recording(
        readouts[kept],
        {counter: heads["idx"][counter][kept].astype(np.uint16) for counter in _COUNTERS},
        load,
        encoded,
        _space(encoding, "reconSpace"),
        _MODES.get(encoding.text("parallelImaging/calibrationMode").lower()),
        noise_covariance(readouts[noise], load, scale),
        notes,
    )


def _group_name(groups: list[str], variable: str | None) -> str:
    name = variable.strip("/") if variable else groups[0] if len(groups) == 1 else "dataset"
    if name not in groups:
        raise InputError(f"The file holds the MRD groups {quoted(groups)}. Choose one with --variable.")
    return name


def _heads(records: h5py.Dataset | h5py.Group | None) -> np.ndarray:
    if not isinstance(records, h5py.Dataset) or "head" not in (records.dtype.names or ()) or not len(records):
        raise InputError("The MRD file has no acquisitions; it may hold images only. Give the raw data.")
    check_limit(len(records), MAX_READOUTS, "readouts")
    # Whole records, a few at a time: asked for `head` alone, HDF5 still loads the samples and leaks them.
    blocks = (records[start : start + _BLOCK]["head"].copy() for start in range(0, len(records), _BLOCK))
    return np.concatenate([_written(block) for block in blocks])


def _written(heads: np.ndarray) -> np.ndarray:
    if not (heads["number_of_samples"].any() or heads["flags"].any()):
        raise damaged("it declares records that were never written")
    return heads


def _flagged(heads: np.ndarray, *flags: int) -> np.ndarray:
    return heads["flags"].astype(np.uint64) & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0


def _readouts(heads: np.ndarray) -> np.ndarray:
    readouts = np.zeros(len(heads), READOUT_TYPE)
    readouts["address"] = np.arange(len(heads))
    readouts["coils"], readouts["samples"] = heads["active_channels"], heads["number_of_samples"]
    readouts["first"], readouts["stop"] = heads["discard_pre"], readouts["samples"] - heads["discard_post"]
    readouts["centre"], readouts["reversed"] = heads["center_sample"], _flagged(heads, _REVERSED)
    for axis, step in _STEPS.items():
        readouts[axis] = heads["idx"][step]
    is_kspace = ~_flagged(heads, *_NOT_KSPACE) & (readouts["samples"] > 0)
    readouts["reference"] = is_kspace & _flagged(heads, _REFERENCE, _REFERENCE_AND_IMAGE)
    readouts["image"] = is_kspace & (~_flagged(heads, _REFERENCE) | _flagged(heads, _REFERENCE_AND_IMAGE))
    readouts["position"] = heads["position"]
    readouts["directions"] = np.stack([heads[name] for name in ("read_dir", "phase_dir", "slice_dir")], 1)
    return readouts


def _space(encoding: Header, name: str) -> Space:
    return Space(encoding.triple(f"{name}/matrixSize"), encoding.triple(f"{name}/fieldOfView_mm"))


def _centre_lines(readouts: np.ndarray, chosen: np.ndarray, encoding: Header) -> None:
    """Count the chosen readouts' lines and partitions from the centre of k-space."""
    chosen = chosen & (readouts["image"] | readouts["reference"])
    extra = chosen & ~readouts["image"]
    for step, axis in enumerate(_STEPS, start=1):
        counter = readouts[axis]
        size = encoding.triple("encodedSpace/matrixSize")[step]
        size = size if size > 1 else counter[chosen].max() + 1
        # A centre of 0 is what writers leave when they do not know it.
        centre = encoding.number(f"encodingLimits/kspace_encoding_step_{step}/center") or size // 2
        counter[chosen] -= int(min(centre, 2**16))
        # A separate reference scan may count its own lines from 0.
        if extra.any() and counter[extra].max() < -1:
            counter[extra] -= (counter[extra].min() + counter[extra].max() + 1) // 2


def _noise_scale(header: Header, noise_dwells: np.ndarray, dwell: float) -> float:
    """Noise power grows with bandwidth, and the receiver's filter takes some of it from noise records."""
    bandwidth = header.number("acquisitionSystemInformation/relativeReceiverNoiseBandwidth") or 1.0
    noise_dwell = float(noise_dwells[0]) if len(noise_dwells) else 0.0
    known = all(0 < value < np.inf for value in (noise_dwell, dwell))
    return (noise_dwell / dwell if known else 1.0) / bandwidth


def _load(path: Path, name: str, readouts: np.ndarray) -> Iterator[np.ndarray]:
    for start in range(0, len(readouts), _BLOCK):
        block = readouts[start : start + _BLOCK]
        with hdf5.open_hdf5(path) as file:
            records = file[name][block["address"]]["data"]
        for readout, values in zip(block, records, strict=True):
            if values.dtype.names:
                values = join_parts(*(values[part] for part in values.dtype.names))
            elif values.dtype.kind != "c":
                values = np.ascontiguousarray(values, np.float32).view(np.complex64)
            if values.size != int(readout["coils"]) * int(readout["samples"]):
                raise damaged(f"record {readout['address']} is not of the size that it declares")
            yield values.reshape(readout["coils"], readout["samples"])
