"""The one way in. A file is told by its content, opened read-only, and gives k-space or images."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.array_files import MATLAB, refuse_output, scan_of_array_file
from vamp_torch.io.arrays.axes import bart_axes, has_frequencies
from vamp_torch.io.arrays.maps import given_maps, map_readings
from vamp_torch.io.arrays.pictures import as_volume, check_image_size, read_stored
from vamp_torch.io.arrays.scans import Conventions
from vamp_torch.io.arrays.stored import Stored
from vamp_torch.io.arrays.variables import image_name
from vamp_torch.io.detect import PICTURES, Format, detect, looks_like_data
from vamp_torch.io.formats import dicom, mrd, nifti, png
from vamp_torch.io.formats.mrd_stream.scans import read_slices, read_whole
from vamp_torch.io.formats.sources import TemporaryCopy
from vamp_torch.io.guards import NotKspaceError, blaming, parsing
from vamp_torch.io.listing import ARRAY_FORMATS, list_arrays, side_array
from vamp_torch.io.outputs import read_reconstruction, stored_record
from vamp_torch.io.paths import files_below
from vamp_torch.io.readouts.cartesian import recorded_scan
from vamp_torch.io.readouts.converters import unchopped, with_partitions, without_calibration_echoes
from vamp_torch.io.readouts.non_cartesian import recorded_non_cartesian_scan
from vamp_torch.io.readouts.recording import Recording
from vamp_torch.io.readouts.repeats import with_true_averages
from vamp_torch.io.readouts.rules import refuse_unsupported
from vamp_torch.io.record import SIDE_OUTPUTS
from vamp_torch.io.scan import Planes, ScanReader

# Single-coil fastMRI files hold the first two, and are scored against the first.
TARGETS = ("reconstruction_esc", "reconstruction_rss", "reconstruction")


def open_scan(
    path: Path | str,
    *,
    variable: str | None = None,
    mask: Path | str | None = None,
    trajectory: Path | str | None = None,
    **conventions: Any,
) -> ScanReader:
    """K-space, or a `NotKspaceError` for a file that holds something else.

    `variable` picks one of several arrays or MRD groups, `mask` and `trajectory` are files that replace the
    stored ones, and the other keywords are those of `Conventions`.
    """
    return _open(Path(path), detect(Path(path)), variable, mask, trajectory, **conventions)


def open_source(source: object, **options: Any) -> ScanReader:
    """Like `open_scan`, for an open binary file, an `ismrmrd.Dataset`, or a pair (header, acquisitions).

    The source is copied to temporary space, so it may be closed at once.
    """
    copy = TemporaryCopy(source)
    try:
        scan = _open(copy.path, detect(copy.path) if copy.is_of_file else Format.MRD_STREAM, **options)
    except BaseException:
        copy.remove()
        raise
    name = scan.format if copy.is_of_file else Format.MRD.value
    return replace(scan, format=name, read=partial(_read_copy, copy, scan))


def _read_copy(_kept_alive: TemporaryCopy, scan: ScanReader, start: int, stop: int) -> Planes:
    return scan.read(start, stop)


def _open(
    path: Path,
    found: Format,
    variable: str | None = None,
    mask: Path | str | None = None,
    trajectory: Path | str | None = None,
    **conventions: Any,
) -> ScanReader:
    how = Conventions(**conventions)
    if found in PICTURES:
        raise NotKspaceError(
            "images",
            f"This is a {found} image, not k-space. Give the raw data, or make k-space from the image with "
            "`vamp-torch simulate`.",
        )
    pattern, points = _side_array("mask", mask), _side_array("trajectory", trajectory)
    with parsing():
        if found in ARRAY_FORMATS:
            return scan_of_array_file(path, found, variable, pattern, points, how)
        return _from_readouts(_recording(path, found, variable), found, pattern, points, how)


def open_slices(path: Path, **conventions: Any) -> Iterator[ScanReader]:
    """A scan for each slice or slab of an MRD stream, as soon as its readouts are in."""
    return scans_of_slices(read_slices(path), **conventions)


def scans_of_slices(recordings: Iterator[Recording], **conventions: Any) -> Iterator[ScanReader]:
    how = Conventions(**conventions)
    with parsing():
        for recording in recordings:
            yield _from_readouts(recording, Format.MRD_STREAM, None, None, how)


def read_coil_maps(path: Path | str, scan: ScanReader) -> np.ndarray:
    with blaming(f"--maps {path}"):
        stored, found = side_array(Path(path), "maps")
        array = stored.joined()
        is_bart, planes_first = found is Format.CFL, found in MATLAB
        return given_maps(
            [bart_axes(array)] if is_bart else map_readings(array, planes_first=planes_first), scan
        )


def find_files(path: Path) -> list[Path]:
    """The files of images or k-space in a folder and its subfolders, sorted, or the one that `path` names."""
    if not path.is_dir():
        with blaming(path):
            detect(path)
        return [path]
    if not (found := files_below(path, looks_like_data)):
        raise InputError(f"There are no images or scans in {path}. Check the path.")
    return found


def anatomy_among(
    files: Sequence[Path], named: Sequence[Path], say: Callable[[str], None], *, with_outputs: bool
) -> list[Path]:
    """Without the files whose record or BIDS name says that they hold something else, unless `named`."""

    @cache  # the files of a DICOM output share one record, and it takes them all to read it
    def is_wanted(path: Path) -> bool:
        record = stored_record(path)
        if side := SIDE_OUTPUTS.get(str(record.get("holds"))):
            # Among several names, it is one that a shell pattern has swept up.
            holds = None if list(named) == [path] else f"{side}. Give it as the only input"
        elif path in named:
            holds = None
        elif record:
            holds = None if with_outputs else "an earlier output, not a true image. Name it explicitly"
        else:
            holds = (
                other := nifti.other_contents(path)
            ) and f"{other}, judging by its name. Name it explicitly"
        if holds:
            say(f"skipped {path}: it is {holds} to use it.")
        return not holds

    def whole(file: Path) -> Path:
        is_slice = file.suffix.lower() == file.parent.suffix.lower() == ".dcm" and file not in named
        return file.parent if is_slice else file

    return [
        file
        for file in files
        if list(named) == [file] or (not nifti.is_second_part(file) and is_wanted(whole(file)))
    ]


def open_files(
    paths: Sequence[Path], *, prefers_kspace: bool = False, **options: Any
) -> Iterator[tuple[Path, ScanReader | list[np.ndarray] | InputError]]:
    """Each file's (slices, H, W) volumes, or else its k-space, or why it has neither.

    Volumes are float32, or complex64 where the file has phase, in the file's own units. DICOM files come
    last, as one volume for each series. Of an `image` and a `kspace` in one file, the image wins unless
    `prefers_kspace`. The options are those of `open_scan`.
    """
    series = defaultdict(list)
    for path in paths:
        try:
            with blaming(path):
                found = detect(path)
                content = None if found is Format.DICOM else _contents(path, found, prefers_kspace, options)
            if content is not None:
                yield path, content
            elif header := dicom.read_header(path):
                series[header.series, all(header.is_phase)].append(header)  # some series hold both kinds
            else:
                raise NotKspaceError(
                    "no image", f"{path}: This is a DICOM file without an image. Give another file."
                )
        except InputError as error:
            yield path, error
    for files in series.values():
        try:
            yield files[0].path, [dicom.read_series(files)]
        except InputError as error:
            yield files[0].path, error


def _contents(
    path: Path, found: Format, prefers_kspace: bool, options: dict[str, Any]
) -> ScanReader | list[np.ndarray]:
    if found in PICTURES:
        return nifti.read_nifti(path) if found is Format.NIFTI else png.read_png(path)
    arrays = list_arrays(path, found) if found in ARRAY_FORMATS else {}
    if "image" in arrays and not options.get("variable") and not (prefers_kspace and "kspace" in arrays):
        return _volumes(arrays["image"], found)
    try:
        scan = open_scan(path, **options)
        if found is not Format.NPY or any(options.values()) or has_frequencies(arrays[""].joined()):
            return scan
    except NotKspaceError as error:
        if error.holds not in ("images", "an earlier output"):
            raise
    except InputError:
        # A stack of complex images has no axes to ask about.
        if found is not Format.NPY or options.get("axes") or has_frequencies(arrays[""].joined()):
            raise
    if found in (Format.CFL, Format.MRD_STREAM):
        image, magnitudes = read_reconstruction(path)
        return [magnitudes if image is None else image]
    return _volumes(arrays[image_name(arrays, options.get("variable"), TARGETS)], found)


def _volumes(array: Stored, found: Format) -> list[np.ndarray]:
    if found not in MATLAB:
        return list(read_stored(array))
    check_image_size((*array.shape[2:], *array.shape[:2]))
    return [as_volume(np.moveaxis(array.whole(), (0, 1), (-2, -1)))]


def _side_array(role: str, path: Path | str | None) -> Stored | None:
    if path is None:
        return None
    with blaming(f"--{role} {path}"):
        return side_array(Path(path), role)[0]


def _recording(path: Path, found: Format, variable: str | None) -> Recording:
    if found is Format.MRD:
        return mrd.read_mrd(path, variable)
    if found is Format.MRD_STREAM:
        refuse_output(path)
        return read_whole(path)
    from vamp_torch.io.formats.twix import read_twix  # twixtools imports matplotlib, which is slow

    return read_twix(path)


def _from_readouts(
    recording: Recording, found: Format, mask: Stored | None, points: Stored | None, how: Conventions
) -> ScanReader:
    is_non_cartesian = points is not None or recording.load_points is not None
    if not is_non_cartesian:
        recording = without_calibration_echoes(unchopped(with_partitions(recording)))
    recording = with_true_averages(recording, is_cartesian=not (is_non_cartesian or recording.pattern))
    refuse_unsupported(recording, is_non_cartesian=is_non_cartesian)
    how.refuse_misfits(is_non_cartesian=is_non_cartesian, is_array=False, has_mask=mask is not None)
    if is_non_cartesian:
        return recorded_non_cartesian_scan(found.value, recording, points, how.scaling())
    return recorded_scan(found.value, recording, mask)
