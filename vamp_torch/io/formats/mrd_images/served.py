"""MRD images as a scanner takes them from a server: integers, with one scale for a series, and no header."""

import math
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from vamp_torch.io.formats.mrd_images.display import Display
from vamp_torch.io.formats.mrd_images.entries import Entry
from vamp_torch.io.formats.mrd_images.writing import ImageStream
from vamp_torch.io.record import PHASE
from vamp_torch.io.scan import Layout

_SERIES_AT_A_TIME = 3  # magnitude, phase and error
_MOST_BITS = 15  # of int16
_SPARE_BITS, _MOST_FIRST_BITS = 2, 11  # above a series' first peak, and in it
_OTHER_SPELLINGS = {
    "SeriesDescriptionAdditional": "SequenceDescriptionAdditional",
    "ImageComments": "ImageComment",
}


class _SeriesDisplay(Display):
    """What was sent cannot be rescaled, so a slice that would be clipped starts a new series."""

    def __init__(self, bits: int) -> None:
        super().__init__()
        self.white, self._first_bits = 2**bits - 1, min(bits - _SPARE_BITS, _MOST_FIRST_BITS)
        self.scales = 0  # so far. Empty slices need none

    def fit(self) -> None:
        if self._peak and (not self.scales or math.ldexp(self._peak, self.exponent) > self.white):
            self.exponent = self._first_bits - math.frexp(self._peak)[1]
            self.scales += 1


class ServedImages(ImageStream):
    """Pixels run from 0 to 2 ** `bits` - 1."""

    _display: _SeriesDisplay

    def __init__(self, file: IO[bytes], settings: dict[str, Any], bits: int) -> None:
        super().__init__(file, {"settings": settings}, has_receiver=True)
        self._display = _SeriesDisplay(min(bits, _MOST_BITS))
        self._no_phase = (self._display.white + 1) // 2
        self._series: dict[tuple[int, tuple[int, ...]], int] = {}  # by scale and size

    def warn(self, messages: Iterable[str]) -> None:
        self._send(*(f"WARNING {message}".encode(errors="replace").decode() for message in messages))

    def _is_scaled(self, layout: Layout) -> bool:
        return True

    def _opening(self, layout: Layout, matrix: list[int], view: list[float]) -> list[Any]:
        """Gadgetron's client fails on a header."""
        return []

    def _passed_on(self, labels: dict[str, Any], layout: Layout, elapsed: float) -> dict[str, Any]:
        """The stamps go back only to their sender, which files the images by them."""
        return labels

    def _window(self, entry: Entry, values: np.ndarray, layout: Layout) -> dict[str, Any]:
        if entry.holds == PHASE:
            return {
                "WindowCenter": self._no_phase,
                "WindowWidth": 2 * self._no_phase,
                "RealWorldValueSlope": math.pi / self._no_phase,
                "RealWorldValueIntercept": -math.pi,
            }
        window = super()._window(entry, values, layout)
        return window if self._display.scales else window | {"RealWorldValueSlope": None}

    def _image(
        self, values: np.ndarray, fields: dict[str, Any], entry: Entry, attributes: dict[str, Any]
    ) -> Any:
        if entry.holds == PHASE:
            values = self._no_phase * (1 + values / math.pi)
        pixels = np.rint(values).clip(0, self._display.white).astype(np.int16)
        image = super()._image(pixels, fields, entry, attributes | {"Keep_image_geometry": 1})
        series = self._series.setdefault((max(self._display.scales, 1), pixels.shape), len(self._series))
        image.image_series_index += _SERIES_AT_A_TIME * series
        meta = dict(image.meta)
        image.meta = meta | {other: meta[name] for name, other in _OTHER_SPELLINGS.items() if name in meta}
        return image
