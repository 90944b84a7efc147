"""3-D k-space as independent planes, by an inverse FFT along the readout."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Mapping

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.readers.axes import SLICE
from vamp_torch.io.readers.planes import Where, finite_samples

_BYTES_IN_MEMORY = 2**26


class ReadoutPlanes:
    """Keeps one transformed volume at a time, in a nameless temporary file when it is large.

    `read_row(volume, row)` gives one row of k-space as (readout, coils, W). Of the transformed readout the
    central `shape[0]` positions are kept, and `shape` is (planes, coils, H, W).
    """

    def __init__(
        self, read_row: Callable[[Mapping[str, int | slice], int], np.ndarray], shape: tuple[int, ...]
    ) -> None:
        self._read_row = read_row
        self._shape = shape
        self._volume: Where | None = None
        self._lock = threading.Lock()
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def read(self, where: Where) -> np.ndarray:
        count, coils, rows, columns = self._shape
        wanted = np.arange(count)[where[SLICE]]
        volume = {name: at for name, at in where.items() if name != SLICE}
        planes = np.empty((len(wanted), coils, rows, columns), np.complex64)
        line_bytes = coils * columns * planes.itemsize
        with self._lock:
            if volume != self._volume:
                self._transform(volume)
            for row in range(rows):
                self._file.seek((row * count + int(wanted[0])) * line_bytes)
                lines = np.frombuffer(self._file.read(len(wanted) * line_bytes), np.complex64)
                planes[:, :, row] = lines.reshape(-1, coils, columns)
        return planes

    def _transform(self, volume: Where) -> None:
        count, _, rows, _ = self._shape
        self._volume = None
        self._file.seek(0)
        for row in range(rows):
            lines = np.fft.ifftshift(self._read_row(volume, row), axes=0).astype(np.complex128)
            lines = np.fft.fftshift(np.fft.ifft(lines, axis=0, norm="ortho"), axes=0)
            first = len(lines) // 2 - count // 2
            try:
                self._file.write(finite_samples(lines[first : first + count]).tobytes())
            except OSError as error:
                raise InputError(
                    f"A 3-D scan needs temporary space for one volume ({error.strerror}). "
                    "Set TMPDIR to a folder that has room."
                ) from error
        self._volume = volume
