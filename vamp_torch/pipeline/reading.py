"""How a run reads each input, with the files that go beside it."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.io.paths import source_files
from vamp_torch.io.readers import open_scan, read_coil_maps, with_reference
from vamp_torch.io.readers.reference import refuse_both
from vamp_torch.io.readers.variables import blaming
from vamp_torch.io.scan import Scan


@dataclass(frozen=True, kw_only=True)
class Reading:
    axes: str | None = None
    variable: str | None = None
    mask: Path | None = None
    maps: Path | None = None
    reference: Path | None = None

    def __post_init__(self) -> None:
        refuse_both(self.reference, self.maps)

    def side_files(self) -> dict[str, Path]:
        files = {"mask": self.mask, "maps": self.maps, "reference": self.reference}
        return {role: file for role, file in files.items() if file is not None}

    def open(self, path: Path) -> tuple[Scan, np.ndarray | None]:
        scan = open_scan(path, axes=self.axes, mask=self.mask, variable=self.variable)
        if self.reference is not None:
            with blaming("--reference", self.reference):
                scan = with_reference(scan, partial(open_scan, self.reference), self.axes)
        return scan, None if self.maps is None else read_coil_maps(self.maps, scan)

    def record(self, path: Path) -> dict[str, Any]:
        """Enough to notice that an input has changed since its output was written."""
        stamps = {
            role: [[half.stat().st_size, half.stat().st_mtime_ns] for half in source_files(file)]
            for role, file in {"input": path, **self.side_files()}.items()
        }
        return {"axes": self.axes, "variable": self.variable, "files": stamps}
