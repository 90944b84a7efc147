"""Siemens twix files. The scan is the last measurement; earlier ones are adjustments and may hold noise."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from vamp_torch.errors import InputError
from vamp_torch.io.readers.axes import SLICE
from vamp_torch.io.readers.guards import non_cartesian
from vamp_torch.io.readers.readouts import READOUT_TYPE, Recording, Space, noise_covariance
from vamp_torch.io.readers.twix_file import Measurement, flag_bits, measurements

_NOT_KSPACE = (
    *("NOISEADJSCAN", "RTFEEDBACK", "HPFEEDBACK", "PHASCOR", "PHASESTABSCAN", "REFPHASESTABSCAN"),
    *("RETRO_DUMMYSCAN", "noname60"),
)
_COUNTERS = {name.lower(): name for name in ("Ide", "Idd", "Idc", "Idb", "Ida")}
_COUNTERS |= {"repetition": "Rep", "set": "Set", "phase": "Phs", "contrast": "Eco", SLICE: "Sli"}
_CARTESIAN, _THREE_D = 1, 4
_SEPARATE_BY_MODE = {2.0: False, 4.0: True}
_READOUT_OVERSAMPLING = 2
# As the ISMRMRD project's converter has them: noise readouts state no dwell time of their own.
_NOISE_READOUT_NS, _ADJUSTMENT_DWELL_NS, _NOISE_BANDWIDTH = 7.68e6, 5000, 0.793


def read_twix(path: Path) -> Recording:
    *adjustments, scan = measurements(path)
    settings = scan.settings()
    blocks, addresses = scan.blocks()
    readouts = _readouts(blocks, addresses)
    image = readouts["image"]
    if not image.any():
        raise InputError("The last measurement has no imaging readouts. Give the imaging scan's file.")
    if settings.get("sKSpace.ucTrajectory", _CARTESIAN) != _CARTESIAN:
        raise non_cartesian("its protocol names a radial, spiral or blade trajectory")
    if _is_epi(blocks[image]):
        raise non_cartesian("its lines alternate in direction, as in EPI")
    if settings.get("sSliceAcceleration.lMultiBandFactor", 1) > 1:
        raise InputError("Simultaneous multi-slice scans are not supported. Separate the slices first.")

    coils, dwell = int(readouts["coils"][image][0]), settings.get("sRXSPEC.alDwellTime[0]")
    covariance = _noise(scan, blocks, addresses, coils, dwell, None)
    while covariance is None and adjustments:
        earlier = adjustments.pop()
        covariance = _noise(earlier, *earlier.blocks(), coils, dwell, _ADJUSTMENT_DWELL_NS)
    kept = image | readouts["reference"]
    return Recording(
        readouts[kept],
        {name: blocks["Counter"][field][kept] for name, field in _COUNTERS.items()},
        scan.load,
        *_spaces(settings, int(readouts["samples"][image].max())),
        _SEPARATE_BY_MODE.get(settings.get("sPat.ucRefScanMode", 0)),
        covariance,
    )


def _flagged(blocks: np.ndarray, *names: str) -> np.ndarray:
    return blocks["EvalInfoMask"] & np.uint64(flag_bits(*names)) != 0


def _is_epi(blocks: np.ndarray) -> bool:
    """Bipolar echoes are each read one way; EPI reads one echo both ways."""
    echoes, backwards = blocks["Counter"]["Eco"], _flagged(blocks, "REFLECT")
    return bool(np.intersect1d(echoes[backwards], echoes[~backwards]).size)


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
        counter, centre = blocks["Counter"][field].astype(int), blocks["Center" + field]
        # Research sequences may leave the centre at 0.
        readouts[axis] = counter - (centre if centre.any() else (counter[is_kspace].max(initial=0) + 1) // 2)
    position = blocks["SliceData"]["SlicePos"]
    readouts["position"] = np.stack([position[name] for name in ("Sag", "Cor", "Tra")], axis=1)
    readouts["directions"] = _directions(blocks["SliceData"]["Quaternion"])
    if not readouts["partition"][readouts["image"]].any():  # 2-D slices are ordered along the normal itself
        readouts["directions"][:, 2] *= -1
    return readouts


def _directions(quaternions: np.ndarray) -> np.ndarray:
    """Each rotation's columns are the phase, read and slice gradients; image indices run against them."""
    directions = np.zeros((len(quaternions), 3, 3))
    with np.errstate(invalid="ignore"):
        valid = np.abs(np.linalg.norm(quaternions.astype(float), axis=1) - 1) < 1e-2
    if valid.any():
        rotations = Rotation.from_quat(quaternions[valid][:, [1, 2, 3, 0]]).as_matrix()
        directions[valid] = -rotations.transpose(0, 2, 1)[:, [1, 0, 2]]
    return directions


def _spaces(settings: dict[str, float], samples: int) -> tuple[Space, Space]:
    """The encoded space, and the one without oversampling."""
    is_3d = settings.get("sKSpace.ucDimension") == _THREE_D
    matrix = (
        settings.get("sKSpace.lBaseResolution", 0) * _READOUT_OVERSAMPLING or samples,
        settings.get("sKSpace.lPhaseEncodingLines", 0),
        settings.get("sKSpace.lPartitions", 0) if is_3d else 1,
    )
    factors = (
        _READOUT_OVERSAMPLING,
        1 + settings.get("sKSpace.dPhaseOversamplingForDialog", 0),
        1 + settings.get("sKSpace.dSliceOversamplingForDialog", 0) if is_3d else 1,
    )
    names = ("dReadoutFOV", "dPhaseFOV", "dThickness")
    view = tuple(settings.get(f"sSliceArray.asSlice[0].{name}", 0) for name in names)
    encoded = Space(matrix, tuple(np.multiply(view, factors).tolist()))
    return encoded, Space(tuple(np.round(np.divide(matrix, factors)).tolist()), view)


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
