"""Siemens twix files. The scan is the last measurement; earlier ones are adjustments and may hold noise."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import SLICE
from vamp_torch.io.formats.twix_file import Measurement, flag_bits, measurements
from vamp_torch.io.formats.twix_protocol import acquisition_of
from vamp_torch.io.readouts.recording import READOUT_TYPE, TICK_MS, Recording, Space, noise_covariance

_NOT_KSPACE = (
    *("NOISEADJSCAN", "RTFEEDBACK", "HPFEEDBACK", "PHASCOR", "PHASESTABSCAN", "REFPHASESTABSCAN"),
    *("RETRO_DUMMYSCAN", "noname60"),
)
_COUNTERS = {name.lower(): name for name in ("Ide", "Idd", "Idc", "Idb", "Ida")}
_COUNTERS |= {"repetition": "Rep", "set": "Set", "phase": "Phs", "contrast": "Eco", SLICE: "Sli"}
_THREE_D = 4
_PATTERNS = {2.0: "radial", 4.0: "spiral", 8.0: "blade"}
_SEPARATE_BY_MODE = {2.0: False, 4.0: True}
_USUAL_OVERSAMPLING = 2
# As the ISMRMRD project's converter has them: noise readouts state no dwell time of their own.
_NOISE_READOUT_NS, _ADJUSTMENT_DWELL_NS, _NOISE_BANDWIDTH = 7.68e6, 5000, 0.793


def read_twix(path: Path) -> Recording:
    *adjustments, scan = measurements(path)
    settings = scan.settings()
    blocks, addresses = scan.blocks()
    readouts = _readouts(blocks, addresses)
    image = readouts["image"]
    if not image.any():
        raise InputError("The last measurement has no imaging readouts. Give the file of the imaging scan.")

    coils, dwell = int(readouts["coils"][image][0]), settings.get("sRXSPEC.alDwellTime[0]")
    covariance = _noise(scan, blocks, addresses, coils, dwell, None)
    while covariance is None and adjustments:
        earlier = adjustments.pop()
        covariance = _noise(earlier, *earlier.blocks(), coils, dwell, _ADJUSTMENT_DWELL_NS)
    kept = image | readouts["reference"]
    fields = scan.fields("flReadoutOSFactor", "tSequenceFileName")
    return Recording(
        readouts=readouts[kept],
        counters={name: blocks["Counter"][field][kept] for name, field in _COUNTERS.items()},
        load=scan.load,
        **_spaces(settings, _oversampling(fields), int(readouts["samples"][image].max())),
        separate_reference=_SEPARATE_BY_MODE.get(settings.get("sPat.ucRefScanMode", 0)),
        noise_covariance=covariance,
        acquisition=acquisition_of(scan, settings),
        is_siemens=True,
        is_pulseq="pulseq" in fields["tSequenceFileName"].lower(),
        is_multiband=settings.get("sSliceAcceleration.lMultiBandFactor", 1) > 1,
        pattern=_PATTERNS.get(settings.get("sKSpace.ucTrajectory", 1), ""),
    )


def _oversampling(fields: dict[str, str]) -> float:
    found = re.fullmatch(r"[1-8](\.\d*)?", fields["flReadoutOSFactor"])
    return float(found[0]) if found else _USUAL_OVERSAMPLING


def _flagged(blocks: np.ndarray, *names: str) -> np.ndarray:
    return blocks["EvalInfoMask"] & np.uint64(flag_bits(*names)) != 0


def _readouts(blocks: np.ndarray, addresses: np.ndarray) -> np.ndarray:
    readouts = np.zeros(len(blocks), READOUT_TYPE)
    readouts["address"] = addresses
    readouts["coils"], readouts["samples"] = blocks["UsedChannels"], blocks["SamplesInScan"]
    readouts["first"] = blocks["CutOff"]["Pre"]
    readouts["stop"] = readouts["samples"] - blocks["CutOff"]["Post"]
    readouts["centre"], readouts["reversed"] = blocks["CenterCol"], _flagged(blocks, "REFLECT")
    is_kspace = ~_flagged(blocks, *_NOT_KSPACE)
    readouts["reference"] = is_kspace & _flagged(blocks, "PATREFSCAN", "PATREFANDIMASCAN")
    readouts["image"] = is_kspace & (~_flagged(blocks, "PATREFSCAN") | _flagged(blocks, "PATREFANDIMASCAN"))
    for axis, field in (("line", "Lin"), ("partition", "Par")):
        readouts[axis], readouts[f"centre_{axis}"] = blocks["Counter"][field], blocks["Center" + field]
    readouts["average"] = blocks["Counter"]["Ave"]
    position = blocks["SliceData"]["SlicePos"]
    readouts["position"] = np.stack([position[name] for name in ("Sag", "Cor", "Tra")], axis=1)
    readouts["directions"] = _directions(blocks["SliceData"]["Quaternion"])
    readouts["clock_time"] = TICK_MS * blocks["TimeStamp"]
    readouts["trigger_time"] = TICK_MS * blocks["PMUTimeStamp"]
    return readouts


def _directions(quaternions: np.ndarray) -> np.ndarray:
    """Each rotation's columns are the phase, read and slice gradients."""
    directions = np.zeros((len(quaternions), 3, 3))
    with np.errstate(invalid="ignore"):
        valid = np.abs(np.linalg.norm(quaternions.astype(float), axis=1) - 1) < 1e-2
    if valid.any():
        rotations = Rotation.from_quat(quaternions[valid][:, [1, 2, 3, 0]]).as_matrix()
        directions[valid] = rotations.transpose(0, 2, 1)[:, [1, 0, 2]]
    return directions


def _spaces(settings: dict[str, float], oversampling: float, samples: int) -> dict[str, Any]:
    """The encoded space, and the one without oversampling."""
    is_3d = settings.get("sKSpace.ucDimension") == _THREE_D
    matrix = (
        settings.get("sKSpace.lBaseResolution", 0) * oversampling or samples,
        settings.get("sKSpace.lPhaseEncodingLines", 0),
        settings.get("sKSpace.lPartitions", 0) if is_3d else 1,
    )
    factors = (
        oversampling,
        1 + settings.get("sKSpace.dPhaseOversamplingForDialog", 0),
        1 + settings.get("sKSpace.dSliceOversamplingForDialog", 0) if is_3d else 1,
    )
    names = ("dReadoutFOV", "dPhaseFOV", "dThickness")
    view = tuple(settings.get(f"sSliceArray.asSlice[0].{name}", 0) for name in names)
    encoded = Space(matrix, tuple(np.multiply(view, factors).tolist()))
    return {"encoded": encoded, "recon": Space(tuple(np.round(np.divide(matrix, factors)).tolist()), view)}


def _noise(
    measurement: Measurement,
    blocks: np.ndarray,
    addresses: np.ndarray,
    coils: int,
    dwell: float | None,
    noise_dwell: float | None,
) -> np.ndarray | None:
    chosen = (
        _flagged(blocks, "NOISEADJSCAN") & (blocks["UsedChannels"] == coils) & (blocks["SamplesInScan"] > 0)
    )
    if not chosen.any():
        return None
    noise = _readouts(blocks[chosen], addresses[chosen])
    noise_dwell = noise_dwell or _NOISE_READOUT_NS / int(noise["samples"][0])
    return noise_covariance(noise, measurement.load, noise_dwell / (dwell or noise_dwell) / _NOISE_BANDWIDTH)
