"""Finished outputs, read back."""

from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.images.checks import reading
from vamp_torch.io.writers.formats import format_of
from vamp_torch.io.writers.record import FORMAT_VERSION, Record


def _record(path: Path) -> Record:
    """Empty for a missing, foreign or broken file."""
    try:
        with reading(path):
            record = format_of(path).read_record(path)
    except InputError:
        return {}
    return record if isinstance(record, dict) and isinstance(record.get("format_version"), int) else {}


def stored_settings(path: Path) -> dict[str, Any] | None:
    """The settings that a finished output was written with; None if it is missing, foreign or broken."""
    record = _record(path)
    settings = record.get("settings")
    return settings if isinstance(settings, dict) and record["format_version"] == FORMAT_VERSION else None


def read_reconstruction(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    """The complex image, or None where the file has no phase, and the magnitudes: each (planes, h, w)."""
    module, version = format_of(path), _record(path).get("format_version", FORMAT_VERSION)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this release reads only {FORMAT_VERSION}. "
            "Upgrade vamp-torch."
        )
    with reading(path):
        path.stat()  # a missing file gets the same words in every format
        image, magnitudes = module.read_planes(path)
    return image if image is not None and np.iscomplexobj(image) else None, magnitudes
