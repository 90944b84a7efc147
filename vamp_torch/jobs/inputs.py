"""How a run reads each input, with the files that go beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.io.arrays.reference import refuse_both, with_reference
from vamp_torch.io.guards import blaming
from vamp_torch.io.listing import split_variable
from vamp_torch.io.paths import source_files, whole_digest
from vamp_torch.io.readers import open_scan, read_coil_maps
from vamp_torch.io.record import CONTENTS
from vamp_torch.io.scan import ScanReader

_SIDE_FILES = ("mask", "maps", "reference", "trajectory")


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    axes: str | None = None
    variable: str | None = None
    mask: Path | None = None
    maps: Path | None = None
    reference: Path | None = None
    trajectory: Path | None = None
    matrix: int | Sequence[int] | None = None
    trajectory_units: str | None = None
    corner_origin: bool = False
    partial_fourier: bool = False
    patient_details: bool = False

    def __post_init__(self) -> None:
        refuse_both(self.reference, self.maps)

    @classmethod
    def take_from(cls, options: dict[str, Any]) -> "InputOptions":
        """Removes its own keywords from `options`."""
        return cls(**{each.name: options.pop(each.name) for each in fields(cls) if each.name in options})

    def side_files(self) -> dict[str, Path]:
        return {role: Path(file) for role in _SIDE_FILES if (file := getattr(self, role)) is not None}

    def scan_options(self) -> dict[str, Any]:
        """The keywords of `open_scan`."""
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("maps", "reference", "patient_details")
        }

    def open(self, path: Path) -> tuple[ScanReader, np.ndarray | None]:
        return self.completed(open_scan(path, **self.scan_options()))

    def completed(self, scan: ScanReader) -> tuple[ScanReader, np.ndarray | None]:
        """The scan with its reference, and its maps."""
        if not self.patient_details:
            acquisition = replace(scan.layout.acquisition, personal={})
            scan = replace(scan, layout=replace(scan.layout, acquisition=acquisition))
        if self.reference is not None:
            file, variable = split_variable(Path(self.reference))
            opening = partial(open_scan, file, variable=variable, corner_origin=self.corner_origin)
            with blaming(f"--reference {self.reference}", own_kind=False):
                scan = with_reference(scan, opening, self.axes)
        return scan, None if self.maps is None else read_coil_maps(self.maps, scan)

    def record(self, path: Path) -> dict[str, Any]:
        """Enough to notice that an input has changed, without its time, which may be the scan's."""
        files = {"input": path, **self.side_files()}
        sizes = {role: [half.stat().st_size for half in source_files(file)] for role, file in files.items()}
        contents = {role: whole_digest(file) for role, file in files.items()}
        names = {f"{role}_variable": split_variable(file)[1] for role, file in self.side_files().items()}
        others = {
            name: value for name, value in (vars(self) | names).items() if value and name not in _SIDE_FILES
        }
        return {"axes": self.axes, "variable": self.variable, **others, "files": sizes, CONTENTS: contents}
