"""Noise scans that came as measurements of their own, kept in memory for the scans that name them."""

import hashlib
import json
import threading
from collections import OrderedDict
from collections.abc import Sequence
from functools import partial

import numpy as np

from vamp_torch.io.formats.mrd_header import Header
from vamp_torch.io.formats.mrd_stream.messages import package, size_of_readout
from vamp_torch.io.formats.mrd_stream.scans import Readout

MOST_SCANS, MOST_BYTES = 16, 2**24  # and of each one
_OWN_ID = "measurementInformation/measurementID"
_MISSING = (
    "The noise scan that the header names has not come from this client with the same coils, so the noise "
    "is estimated from the samples. Send the noise scan first."
)


class NoiseScans:
    """Each serves only the address that it came from, and only the same coils in the same order."""

    def __init__(self) -> None:
        self._scans = OrderedDict[bytes, list[Readout]]()
        self._lock = threading.Lock()

    def keep(self, client: str, header: Header, noise: Sequence[Readout]) -> None:
        if not noise or not header.text(_OWN_ID):
            return
        key, kept, room = _key(client, header.text(_OWN_ID), header), list[Readout](), MOST_BYTES
        for readout in noise:
            size = size_of_readout(np.frombuffer(readout.head, package().hdf5.acquisition_header_dtype))
            if (room := room - size) < 0:
                break
            kept.append(Readout(readout.head, partial(_part, readout.read(readout.offset, size)), 0))
        with self._lock:
            self._scans[key] = kept
            self._scans.move_to_end(key)
            if len(self._scans) > MOST_SCANS:
                self._scans.popitem(last=False)

    def named_by(self, client: str, header: Header) -> tuple[list[Readout], list[str]]:
        """The readouts, or a warning that they are missing."""
        names = _dependencies(header)
        with self._lock:
            for key in (_key(client, name, header) for name in names):
                if key in self._scans:
                    self._scans.move_to_end(key)
                    return self._scans[key], []
        return [], [_MISSING] if names else []


def _dependencies(header: Header) -> list[str]:
    """Siemens' converter may give only the last number of an identifier."""
    listed = map(Header, header.element.findall("{*}measurementInformation/{*}measurementDependency"))
    names = [each.text("measurementID") for each in listed if each.text("dependencyType").lower() == "noise"]
    prefix = header.text(_OWN_ID).rpartition("_")[0]
    return [f"{prefix}_{name}" if prefix and "_" not in name else name for name in names[:MOST_SCANS]]


def _key(client: str, measurement: str, header: Header) -> bytes:
    """A digest, since the texts may be long."""
    labels = map(Header, header.element.findall("{*}acquisitionSystemInformation/{*}coilLabel"))
    texts = [client, measurement, *(each.text("coilName") for each in labels)]
    return hashlib.sha256(json.dumps(texts).encode()).digest()


def _part(values: bytes, offset: int, size: int) -> bytes:
    return values[offset : offset + size]
