"""Scores of files and folders, and their CSV table."""

import csv
from collections.abc import Mapping
from dataclasses import astuple, fields
from pathlib import Path

import h5py
import numpy as np

from vamp_torch.atomic import atomic_path
from vamp_torch.errors import InputError
from vamp_torch.evaluation.metrics import Scores, score
from vamp_torch.io.images import read_images
from vamp_torch.io.images.checks import as_volume, read_stored, reading
from vamp_torch.io.paths import files_below
from vamp_torch.io.readers.hdf5 import datasets
from vamp_torch.io.writers import SUFFIXES, read_reconstruction

# Single-coil fastMRI files hold the first two, and are scored against the first.
_TARGETS = ("reconstruction_esc", "reconstruction_rss", "reconstruction")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def pair_files(results: Path, truths: Path) -> dict[str, tuple[Path, Path]]:
    """Each truth by its name, as (result, truth). In folders, files pair up by relative path and stem."""
    if not _is_collection(results):
        return {results.name: (results, truths / results.name if _is_collection(truths) else truths)}
    if not truths.is_dir():
        raise InputError(f"{results} is a folder but {truths} is not. Give two files or two folders.")
    pairs = {}
    for truth in files_below(truths, _is_scorable, leave_out=results):
        name = truth.relative_to(truths)
        stem = str(name)[: -len(next(s for s in SUFFIXES if name.name.lower().endswith(s)))]
        candidates = [
            results / name,
            *(results / f"{start}{end}" for start in (name, stem) for end in SUFFIXES),
        ]
        pairs[name.as_posix()] = (next((path for path in candidates if path.exists()), candidates[0]), truth)
    if not pairs:
        raise InputError(f"{truths} holds no true images. Check the path.")
    return pairs


def score_files(result: Path, truth: Path) -> Scores:
    image, magnitudes = read_reconstruction(result)
    return score(magnitudes if image is None else image, *read_truth(truth))


def read_truth(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The true image, complex if the file has its phase, and the magnitudes that fastMRI scores against."""
    with reading(path):
        path.stat()
        arrays = datasets(path) if path.is_file() and h5py.is_hdf5(path) else {}
        names = [name for name in ("image", *_TARGETS) if name in arrays]
        volumes = [as_volume(read_stored(arrays[name])) for name in names[:2]]
    if "image" not in names:
        volumes = volumes[:1]
    if not volumes and path.suffix.lower() == ".cfl":
        image, magnitudes = read_reconstruction(path)
        return magnitudes if image is None else image, magnitudes
    volumes = volumes or [next(read_images([path]))]
    return volumes[0], np.abs(volumes[-1])


def mean_scores(scores: Mapping[str, Scores]) -> Scores:
    return Scores(*np.mean([astuple(entry) for entry in scores.values()], 0).tolist())


def write_csv(path: Path, scores: Mapping[str, Scores]) -> None:
    with (
        atomic_path(path) as staged,
        staged.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(["file", *(field.name for field in fields(Scores))])
        writer.writerows([_as_text(name), *astuple(entry)] for name, entry in scores.items())


def _as_text(name: str) -> str:
    """An apostrophe stops a spreadsheet from running a name as a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name


def _is_scorable(path: Path) -> bool:
    return path.name.lower().endswith(SUFFIXES)


def _is_collection(path: Path) -> bool:
    """A DICOM series is a folder too, but one volume."""
    return path.is_dir() and path.suffix.lower() != ".dcm"
