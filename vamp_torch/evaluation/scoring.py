"""Scores of files and folders, and their CSV table."""

from collections.abc import Mapping
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.evaluation.metrics import Scores, score
from vamp_torch.io.arrays.pictures import as_volume, read_stored
from vamp_torch.io.detect import Format, detect
from vamp_torch.io.guards import blaming
from vamp_torch.io.listing import list_arrays
from vamp_torch.io.outputs import SUFFIXES, is_output, read_reconstruction, stored_record
from vamp_torch.io.paths import files_below
from vamp_torch.io.readers import TARGETS
from vamp_torch.io.record import PHASE
from vamp_torch.io.tables import write_table
from vamp_torch.jobs.truths import read_images

TITLES = ("file", *(field.name for field in fields(Scores)))


def pair_files(results: Path, truths: Path) -> dict[str, tuple[Path, Path]]:
    """Each truth by its name, as (result, truth). In folders, files pair up by relative path and stem."""
    if not _is_collection(results):
        return {results.name: (results, truths / results.name if _is_collection(truths) else truths)}
    if not truths.is_dir():
        raise InputError(f"{results} is a folder but {truths} is not. Give two files or two folders.")
    pairs = {}
    files = files_below(truths, _is_scorable, leave_out=results)
    # Outputs are truths only where there is nothing else, as after reconstructing fully sampled scans.
    series = set(filter(is_output, {file.parent for file in files}))
    others = [file for file in files if file.parent not in series and not is_output(file)]
    for truth in others or [file for file in files if "holds" not in stored_record(file)]:
        name = truth.relative_to(truths)
        stem = str(name)[: -len(next(s for s in SUFFIXES if name.name.lower().endswith(s)))]
        candidates = [
            results / name,
            *(results / f"{start}{end}" for start in (name, stem) for end in SUFFIXES),
        ]
        pairs[name.as_posix()] = (next((path for path in candidates if path.exists()), candidates[0]), truth)
    if not pairs:
        raise InputError(f"{truths} holds no ground-truth images. Check the path.")
    return pairs


def score_files(result: Path, truth: Path, **how: Any) -> Scores:
    for path in (result, truth):
        if stored_record(path).get("holds") == PHASE:
            raise InputError(
                f"{path} is a phase image. Give the magnitude image beside it, and both will be read."
            )
    image, magnitudes = read_reconstruction(result)
    return score(magnitudes if image is None else image, *read_truth(truth, **how))


def read_truth(path: Path, **how: Any) -> tuple[np.ndarray, np.ndarray]:
    """The true image, complex if the file has its phase, and the magnitudes that fastMRI scores against."""
    if (record := stored_record(path)) and (path.is_dir() or PHASE in record["settings"]):
        image, magnitudes = read_reconstruction(path)
        return magnitudes if image is None else image, magnitudes
    with blaming(path):
        arrays = list_arrays(path, Format.HDF5) if not path.is_dir() and detect(path) is Format.HDF5 else {}
        names = [name for name in ("image", *TARGETS) if name in arrays and not how.get("variable")]
        volumes = [as_volume(read_stored(arrays[name])) for name in names[: 1 + ("image" in names)]]
    if not (volumes := volumes or [np.concatenate(list(read_images([path], **how)) or [np.empty(0)])])[
        0
    ].size:
        raise InputError(f"{path} holds no ground-truth images. Check the path.")
    return volumes[0], np.abs(volumes[-1])


def mean_scores(scores: Mapping[str, Scores]) -> Scores:
    return Scores(*np.mean([astuple(entry) for entry in scores.values()], 0).tolist())


def write_csv(path: Path, scores: Mapping[str, Scores]) -> None:
    write_table(path, TITLES, ([name, *astuple(entry)] for name, entry in scores.items()))


def _is_scorable(path: Path) -> bool:
    return path.name.lower().endswith(SUFFIXES)


def _is_collection(path: Path) -> bool:
    """A DICOM series is a folder too, but one volume."""
    return path.is_dir() and path.suffix.lower() != ".dcm"
