"""ISMRMRD (MRD) files. Fields are read by name with h5py, since real files vary in their packing."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import SLICE
from vamp_torch.io.arrays.stored import join_parts
from vamp_torch.io.formats import hdf5
from vamp_torch.io.formats.mrd_header import Header, parse_header
from vamp_torch.io.guards import MAX_READOUTS, check_limit, damaged, quoted
from vamp_torch.io.readouts.recording import (
    READOUT_TYPE,
    TICK_MS,
    Habits,
    Load,
    Recording,
    Space,
    noise_covariance,
)

NOISE, _REFERENCE, _REFERENCE_AND_IMAGE, _REVERSED = 19, 20, 21, 22
_COIL_CORRECTION = 29
# Navigator, phase correction, feedback, dummy and phase stabilisation.
_NOT_KSPACE = (NOISE, 23, 24, 26, 27, 28, 30, 31)
_COUNTERS = ("repetition", "set", "phase", "contrast", SLICE)
_FREE_COUNTERS = {"ide": 4, "idd": 3, "idc": 2, "idb": 1, "ida": 0}  # where Siemens' converter puts twix's
_STEPS = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2"}
_CHOPS = {"line": "ChopY", "partition": "ChopZ"}
_MODES = {"separate": True, "external": True, "embedded": False, "interleaved": False}
LABELS = (
    *("measurement_uid", "patient_table_position", "acquisition_time_stamp", "physiology_time_stamp"),
    *("user_int", "user_float"),
)
_BLOCK, _PROBES = 256, 7

# Gives readouts, each with its values of the field "data" or "traj".
Fields = Callable[[np.ndarray, str], Iterator[tuple[np.ndarray, np.ndarray]]]


def mrd_groups(file: h5py.File) -> list[str]:
    groups = ((name, item) for name, item in hdf5.members(file) if isinstance(item, h5py.Group))
    return [name for name, group in groups if hdf5.member(group, "xml") is not None]


def read_mrd(path: Path, variable: str | None) -> Recording:
    with hdf5.open_hdf5(path) as file:
        name = _group_name(mrd_groups(file), variable)
        header = parse_header(hdf5.text(hdf5.member(file, f"{name}/xml")))
        heads = _heads(hdf5.member(file, f"{name}/data"))
    return recording_of(header, heads, partial(_fields, path, f"{name}/data"))


def recording_of(header: Header, heads: np.ndarray, fields: Fields) -> Recording:
    """From a file or a stream. A readout's address is its index in `heads`."""
    load, acquisition, is_siemens = partial(_load, fields), header.acquisition(), header.is_siemens()
    readouts = _readouts(heads, is_siemens)
    # MRD leaves the unit of its stamps open. Its tools assume Siemens', which other vendors need not follow.
    if is_siemens or not acquisition.manufacturer:
        readouts["clock_time"] = TICK_MS * heads["acquisition_time_stamp"]
        readouts["trigger_time"] = TICK_MS * heads["physiology_time_stamp"][:, 0]
    if not readouts["image"].any():
        raise InputError(
            "The file has only noise or calibration readouts. Give the file of the imaging scan."
        )

    spaces = heads["encoding_space_ref"]
    main = int(np.bincount(spaces[readouts["image"]]).argmax())
    encoding = header.encoding(main)
    encoded = _space(encoding, "encodedSpace")
    notes = ("only the largest of several encodings is read",) if np.ptp(spaces[readouts["image"]]) else ()
    readouts["reference"] &= (spaces == main) | ~readouts["image"]
    readouts["image"] &= spaces == main
    reference_space = None
    for index in np.unique(spaces[readouts["image"] | readouts["reference"]]):
        other = header.encoding(int(index))
        _state_centres(readouts, spaces == index, other)
        space = _space(other, "encodedSpace")
        if np.allclose(space.field_of_view[:2], encoded.field_of_view[:2], rtol=0.02):
            continue
        # Its samples lie on another grid, and serve only if there are no others.
        if (readouts["reference"] & (spaces != index)).any():
            readouts["reference"] &= spaces != index
        else:
            reference_space = space

    first = np.flatnonzero(readouts["image"])[0]
    noise = flagged(heads, NOISE) & (readouts["coils"] == readouts["coils"][first])
    scale = _noise_scale(header, heads["sample_time_us"][noise], float(heads["sample_time_us"][first]))
    kept = readouts["image"] | readouts["reference"]
    load_points = partial(_load_points, fields)
    has_points = (heads["trajectory_dimensions"][readouts["image"]] >= 2).all()
    counters = counters_of(heads, is_siemens)
    return Recording(
        readouts=readouts[kept],
        counters={name: counter[kept].astype(np.uint16) for name, counter in counters.items()},
        load=load,
        encoded=encoded,
        recon=_space(encoding, "reconSpace"),
        separate_reference=has_separate_reference(encoding),
        noise_covariance=noise_covariance(readouts[noise], load, scale),
        acquisition=acquisition,
        is_siemens=is_siemens,
        is_pulseq=header.is_pulseq(),
        is_multiband=encoding.text("parallelImaging/multiband/multiband_factor") not in ("", "0", "1"),
        pattern=encoding.pattern(),
        load_points=load_points
        if has_points and _is_non_cartesian(readouts, load_points, encoding)
        else None,
        labels={name: heads[name][kept] for name in LABELS if name in (heads.dtype.names or ())},
        reference_space=reference_space,
        habits=habits_of(header, encoding),
        notes=notes,
    )


def habits_of(header: Header, encoding: Header) -> Habits:
    vendor = header.text("acquisitionSystemInformation/systemVendor").upper()
    listed = map(Header, header.element.findall("{*}userParameters/*"))
    parameters = {each.text("name"): each.number("value") for each in listed}
    is_ge = bool(re.match(r"GE(MS|HC)?\b|GENERAL ELECTRIC", vendor)) or "ChopY" in parameters
    return Habits(
        is_ge=is_ge,
        states_echo=not is_ge and "PHILIPS" not in vendor,
        # GE's 0 says that the scanner has not undone the chopping.
        chopped=tuple(axis for axis, name in _CHOPS.items() if parameters.get(name) == 0),
        last_line=int(encoding.number("encodingLimits/kspace_encoding_step_1/maximum") or 0),
    )


def has_separate_reference(encoding: Header) -> bool | None:
    return _MODES.get(encoding.text("parallelImaging/calibrationMode").lower())


def counters_of(heads: np.ndarray, is_siemens: bool) -> dict[str, np.ndarray]:
    """What keeps images apart, with the slice last."""
    free = {name: heads["idx"]["user"][:, index] for name, index in _FREE_COUNTERS.items() if is_siemens}
    return free | {name: heads["idx"][name] for name in _COUNTERS}


def roles_of(heads: np.ndarray, is_siemens: bool) -> tuple[np.ndarray, np.ndarray]:
    """Which readouts are image data, and which reference data."""
    others = _NOT_KSPACE if is_siemens else (*_NOT_KSPACE, _COIL_CORRECTION)  # there it marks image lines
    is_kspace, is_both = (
        ~flagged(heads, *others) & (heads["number_of_samples"] > 0),
        flagged(heads, _REFERENCE_AND_IMAGE),
    )
    is_reference = flagged(heads, _REFERENCE)
    return is_kspace & (~is_reference | is_both), is_kspace & (is_reference | is_both)


def _is_non_cartesian(readouts: np.ndarray, load_points: Load, encoding: Header) -> bool:
    """A filled trajectory may still be a grid, or only zeros."""
    image = readouts[readouts["image"]]
    probes = image[image["first"] < image["stop"]][:: max(1, len(image) // _PROBES)]
    shots = [
        points[each["first"] : each["stop"], :2]
        for each, points in zip(probes, load_points(probes), strict=True)
    ]
    if not any(points.any() for points in shots):
        return False
    spans = np.max([np.ptp(points, axis=0) for points in shots], 0)
    return bool(encoding.pattern()) or not spans.min() <= 1e-3 * spans.max()


def _group_name(groups: list[str], variable: str | None) -> str:
    name = variable.strip("/") if variable else groups[0] if len(groups) == 1 else "dataset"
    if name not in groups:
        raise InputError(f"The file holds the MRD groups {quoted(groups)}. Choose one with --variable.")
    return name


def _heads(records: h5py.Dataset | h5py.Group | None) -> np.ndarray:
    if not isinstance(records, h5py.Dataset) or "head" not in (records.dtype.names or ()) or not len(records):
        raise InputError("The MRD file has no acquisitions, so it may hold only images. Give the raw data.")
    check_limit(len(records), MAX_READOUTS, "readouts")
    # Whole records, a few at a time: asked for `head` alone, HDF5 still loads the samples and leaks them.
    blocks = (records[start : start + _BLOCK]["head"].copy() for start in range(0, len(records), _BLOCK))
    return np.concatenate([_written(block) for block in blocks])


def _written(heads: np.ndarray) -> np.ndarray:
    if not (heads["number_of_samples"].any() or heads["flags"].any()):
        raise damaged("it declares records that were never written")
    return heads


def flagged(heads: np.ndarray, *flags: int) -> np.ndarray:
    return heads["flags"].astype(np.uint64) & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0


def _readouts(heads: np.ndarray, is_siemens: bool) -> np.ndarray:
    readouts = np.zeros(len(heads), READOUT_TYPE)
    readouts["address"] = np.arange(len(heads))
    readouts["coils"], readouts["samples"] = heads["active_channels"], heads["number_of_samples"]
    readouts["first"], readouts["stop"] = heads["discard_pre"], readouts["samples"] - heads["discard_post"]
    readouts["centre"], readouts["reversed"] = heads["center_sample"], flagged(heads, _REVERSED)
    for axis, step in _STEPS.items():
        readouts[axis] = heads["idx"][step]
    readouts["average"], readouts["segment"] = heads["idx"]["average"], heads["idx"]["segment"]
    if is_siemens:  # its converter has uses of its own for these fields
        readouts["centre_line"], readouts["centre_partition"] = heads["idx"]["user"][:, 5:7].T
    readouts["image"], readouts["reference"] = roles_of(heads, is_siemens)
    readouts["position"] = heads["position"]
    readouts["directions"] = np.stack([heads[name] for name in ("read_dir", "phase_dir", "slice_dir")], 1)
    return readouts


def _space(encoding: Header, name: str) -> Space:
    return Space(encoding.triple(f"{name}/matrixSize"), encoding.triple(f"{name}/fieldOfView_mm"))


def _state_centres(readouts: np.ndarray, chosen: np.ndarray, encoding: Header) -> None:
    for step, axis in enumerate(_STEPS, start=1):
        centres = readouts[f"centre_{axis}"]
        stated = encoding.number(f"encodingLimits/kspace_encoding_step_{step}/center") or 0
        centres[chosen & (centres == 0)] = min(stated, 2**16)


def _noise_scale(header: Header, noise_dwells: np.ndarray, dwell: float) -> float:
    """Noise power grows with bandwidth, and the receiver's filter takes some of it from noise records."""
    bandwidth = header.number("acquisitionSystemInformation/relativeReceiverNoiseBandwidth") or 1.0
    noise_dwell = float(noise_dwells[0]) if len(noise_dwells) else 0.0
    known = all(0 < value < np.inf for value in (noise_dwell, dwell))
    return (noise_dwell / dwell if known else 1.0) / bandwidth


def _fields(
    path: Path, name: str, readouts: np.ndarray, field: str
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for start in range(0, len(readouts), _BLOCK):
        block = readouts[start : start + _BLOCK]
        with hdf5.open_hdf5(path) as file:
            records = file[name][block["address"]][field]
        yield from zip(block, records, strict=True)


def _load(fields: Fields, readouts: np.ndarray) -> Iterator[np.ndarray]:
    for readout, values in fields(readouts, "data"):
        if values.dtype.names:
            values = join_parts(*(values[part] for part in values.dtype.names))
        elif values.dtype.kind != "c":
            values = np.ascontiguousarray(values, np.float32).view(np.complex64)
        if values.size != int(readout["coils"]) * int(readout["samples"]):
            raise damaged(f"record {readout['address']} is not of the size that it declares")
        yield values.reshape(readout["coils"], readout["samples"])


def _load_points(fields: Fields, readouts: np.ndarray) -> Iterator[np.ndarray]:
    for readout, values in fields(readouts, "traj"):
        yield values.reshape(readout["samples"], -1) if values.size else np.zeros((readout["samples"], 2))
