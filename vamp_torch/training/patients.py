"""The patient that a file names. It serves only to group files, and is never shown or stored."""

import re
from pathlib import Path

import numpy as np

from vamp_torch.io.detect import Format, detect
from vamp_torch.io.formats import dicom, hdf5
from vamp_torch.io.scan import ScanReader

# What anonymisers give to every patient alike.
_PLACEHOLDER = re.compile(r"[\W_0x]*|anon[a-z]*|unknown|none|n/?a", re.IGNORECASE)


def patient_of(path: Path, content: object) -> str | None:
    """fastMRI's `patient_id`, or else the patient ID of a header. `content` is what `open_files` gave."""
    found, identifiers = detect(path), []
    if found is Format.HDF5:
        with hdf5.open_hdf5(path) as file:
            identifiers += np.ravel(file.attrs.get("patient_id", ())).tolist()
    elif found is Format.DICOM:
        with dicom.reading.opened(path, header_only=True) as dataset:
            identifiers.append(dataset.get("PatientID") or "")
    if isinstance(content, ScanReader):
        identifiers.append(content.layout.acquisition.personal.get("PatientID", ""))
    texts = (each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in identifiers)
    return next((text.strip() for text in texts if not _PLACEHOLDER.fullmatch(text.strip())), None)
