"""The one type that every reader of k-space returns and every writer takes its layout from."""

import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

# Along these axes the coils see other anatomy. Along any other they see a slice again.
_SEPARATE_SLICES = ("slice", "slab", "batch")
_TIME_AXES = ("phase", "time", "repetition")  # the fastest first
TOLERANCE_MM = 0.05


def time_axis(stack_axes: Sequence[str]) -> int | None:
    """The axis along which a stack plays as a film."""
    return next((stack_axes.index(name) for name in _TIME_AXES if name in stack_axes), None)


@dataclass(frozen=True)
class Acquisition:
    """What a header says of the measurement. Times are in milliseconds."""

    thickness: float | None = None  # of a 2-D slice, in millimetres
    echo_times: tuple[float, ...] = ()
    inversion_times: tuple[float, ...] = ()
    repetition_time: float | None = None
    flip_angle: float | None = None
    patient_position: str = ""  # such as HFS
    manufacturer: str = ""
    frequency: float | None = None  # of the proton resonance, in hertz
    field_strength: float | None = None  # in tesla
    protocol: str = ""
    is_3d: bool | None = None
    # Digests that the scans of one exam share, and those in one frame of reference. Empty if unknown.
    exam: str = field(default="", repr=False)
    frame: str = field(default="", repr=False)
    personal: Mapping[str, str] = field(default_factory=dict)  # patient and study fields, by DICOM's names


@dataclass(frozen=True)
class Layout:
    """How a flat run of reconstructed planes forms the output.

    Planes are numbered in C order over `stack`, whose last axis is always the slice.
    """

    stack: tuple[int, ...]
    stack_axes: tuple[str, ...]  # such as ("repetition", "contrast", "slice")
    image_shape: tuple[int, int]  # rows and columns after the centre crop that the file asks for
    spacing: tuple[float, float, float] | None = None  # millimetres between slices, rows and columns
    affine: np.ndarray | None = None  # 4 x 4, from (slice, row, column, 1) to LPS millimetres
    acquisition: Acquisition = field(default_factory=Acquisition)
    # The next three have an entry for each 2-D slice or 3-D slab of each frame, in the order of the planes.
    affines: np.ndarray | None = None  # like `affine`, which is None unless one serves all slices
    clock_times: np.ndarray | None = None  # milliseconds since midnight at the first readout, or NaN
    trigger_times: np.ndarray | None = None  # of a cine: milliseconds since the R wave, or NaN
    # Likewise: the counters and other fields that an MRD image copies from its readouts, by MRD's names.
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)
    along_readout: bool = False  # how the planes of a 3-D scan follow one another, if not along partitions
    # Outputs that share it, as an image and its error map do, form one DICOM study even with no `exam`.
    identity: uuid.UUID = field(default_factory=uuid.uuid4, compare=False, repr=False)

    @property
    def count(self) -> int:
        return math.prod(self.stack)

    def series(self) -> np.ndarray:
        """(slices, frames): the planes that show each slice. The longest axis of frames is innermost."""
        axes = range(len(self.stack))
        separate = [axis for axis in axes if self.stack_axes[axis].startswith(_SEPARATE_SLICES)]
        frames = sorted((axis for axis in axes if axis not in separate), key=self.stack.__getitem__)
        planes = np.arange(self.count).reshape(self.stack).transpose(*separate, *frames)
        return planes.reshape(math.prod(self.stack[axis] for axis in separate), -1)

    def slice_of_plane(self) -> np.ndarray:
        """The row of `series` that each plane is in."""
        series = self.series()
        return series.ravel().argsort() // series.shape[1]

    def patient_affine(self) -> np.ndarray:
        """The scan's own, or else one that is axial and centred."""
        if self.affine is not None:
            return np.asarray(self.affine, float)
        affine = np.eye(4)
        affine[:3, :3] = np.diag(self.spacing or (1, 1, 1))[::-1]
        affine[:3, 3] = -affine[:3, :3] @ (np.array([self.stack[-1], *self.image_shape]) // 2)
        return affine

    def plane_affine(self, number: int) -> np.ndarray:
        """From (0, row, column, 1) of this plane to LPS millimetres."""
        affines = self.patient_affine()[None] if self.affines is None else self.affines
        depth = self.stack[-1] if self.affines is None else self.count // len(affines)
        affine = np.array(affines[number // depth % len(affines)])
        affine[:, 3] += number % depth * affine[:, 0]
        return affine

    def time_step(self) -> float | None:
        """The mean milliseconds from one frame to the next, if the scan's times run forwards."""
        axis = time_axis(self.stack_axes)
        for times in (self.trigger_times, self.clock_times):
            if axis is not None and times is not None:
                steps = np.diff(times.reshape(*self.stack[:-1], -1), axis=axis)
                if (steps := steps[~np.isnan(steps)]).size and steps.min() > 0:
                    return float(steps.mean())
        return None

    def steps(self) -> np.ndarray:
        """Millimetres between slices, rows and columns, or ones if the scan does not say."""
        return np.linalg.norm(self.patient_affine()[:3, :3], axis=0)


@dataclass(frozen=True)
class Planes:
    """Consecutive 2-D problems of a scan. All values are finite, and zero where not measured.

    In a non-Cartesian scan, H and W count the shots and the samples of each.
    """

    kspace: np.ndarray  # (planes, coils, H, W) complex64, centred on (H // 2, W // 2)
    mask: np.ndarray  # (planes, H, W) bool
    calibration: np.ndarray | None = None  # like `kspace`: the file's reference lines, for coil maps
    trajectory: np.ndarray | None = None  # (planes, H, W, 2) float32, in cycles per field of view


@dataclass(frozen=True)
class ScanReader:
    """A scan whose samples stay on disk until `read(start, stop)` asks for them."""

    format: str
    layout: Layout
    coils: int
    grid: tuple[int, int]  # (H, W) of k-space
    read: Callable[[int, int], Planes]
    matrix: tuple[int, int] | None = None  # with a trajectory: the image's rows and columns before any crop
    noise_covariance: np.ndarray | None = None  # (coils, coils), of one k-space sample, from noise records
    probabilities: np.ndarray | None = None  # (H, W): the chance with which each point was sampled
    notes: tuple[str, ...] = ()  # what `info` should tell the user, such as "partial Fourier 6/8"
    warnings: tuple[str, ...] = ()  # signs that the file is being misread, each with its remedy
    array_axes: tuple[tuple[str, ...], ...] = ()  # how a Cartesian array's axes were named, and its mask's

    def middle(self) -> Planes:
        """The middle slice of the first volume."""
        return self.read(self.layout.stack[-1] // 2, self.layout.stack[-1] // 2 + 1)
