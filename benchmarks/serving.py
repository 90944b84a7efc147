"""The time from connecting to a warm server to its first image, beside a call of a `Reconstructor`.

The server is this benchmark's own process on 127.0.0.1. Its memory is read from /proc, so that needs Linux.
"""

import argparse
import io
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import ismrmrd
import numpy as np
import torch
from ismrmrd import xsd
from support import header, row, seconds

import vamp_torch
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.operators import line_mask
from vamp_torch.simulation.scans import square_at_resolution

CONNECTIONS, WARM = 50, 5


def stream_of(size: int, coils: int, preset: str) -> bytes:
    """One slice of the demo's head, with every fourth line and the centre."""
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    maps = 1 / (x + 1j * y - 1.6 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None])
    images = maps * np.asarray(square_at_resolution(head_slice(), size)).reshape(size, size)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho"), (1, 2))
    noise = np.random.default_rng(0).normal(0, 0.005 * abs(images).max(), (*kspace.shape, 2))
    kspace = (kspace + noise @ [1, 1j]).astype(np.complex64)
    sides = {"x": size, "y": size, "z": 1}
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(**sides), fieldOfView_mm=xsd.fieldOfViewMm(**sides)
    )
    limits = xsd.encodingLimitsType(kspace_encoding_step_1=xsd.limitType(maximum=size - 1, center=size // 2))
    encoding = xsd.encodingType(
        encodedSpace=space, reconSpace=space, encodingLimits=limits, trajectory=xsd.trajectoryType.CARTESIAN
    )
    conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=0)
    serializer = ismrmrd.ProtocolSerializer(buffer := io.BytesIO())
    buffer.write(b"\1\0" + preset.encode().ljust(1024, b"\0"))  # the configuration's name
    serializer.serialize(xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding]))
    for line in np.flatnonzero(line_mask(size, 4, pattern="lattice")):
        readout = ismrmrd.Acquisition.from_array(kspace[:, line].copy(), center_sample=size // 2)
        readout.idx.kspace_encode_step_1 = line
        serializer.serialize(readout)
    serializer.close()
    return buffer.getvalue()


def seconds_to_first_image(port: int, stream: bytes) -> float:
    start = time.perf_counter()
    with socket.create_connection(("127.0.0.1", port)) as connection, connection.makefile("rb") as file:
        connection.sendall(stream)
        first = next(ismrmrd.ProtocolDeserializer(file).deserialize())
        elapsed = time.perf_counter() - start
        if not isinstance(first, ismrmrd.Image):
            raise SystemExit(f"The server answered: {first}")
        file.read()
    return elapsed


def compare(port: int, preset: str, stream: bytes, repeats: int) -> None:
    """In turns, so that both meet the same load. The call's scan is in memory already."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "scan.mrd")).write_bytes(stream)
        scan = vamp_torch.read(path)
        scan = vamp_torch.Scan(scan.kspace, scan.mask)
    reconstructor = vamp_torch.Reconstructor(preset=preset)
    pairs = [
        (seconds(lambda: reconstructor(scan), 1, warm_up=False), seconds_to_first_image(port, stream))
        for _ in range(1 + repeats)
    ][1:]
    medians = (f"{statistics.median(each):.2f}" for each in zip(*pairs, strict=True))
    row(preset, *medians, f"{statistics.median(served / called for called, served in pairs):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    repeats = parser.parse_args().repeats
    command = [sys.executable, "-m", "vamp_torch", "serve", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            assert server.stdout is not None
            port = int(server.stdout.readline().split()[-1])
            small, megabytes = stream_of(96, 4, "fast"), []
            for _ in range(CONNECTIONS):
                seconds_to_first_image(port, small)
                pages = int(Path(f"/proc/{server.pid}/statm").read_text().split()[1])
                megabytes.append(pages * os.sysconf("SC_PAGE_SIZE") / 1e6)
            header("Scans of 4 coils x 96 x 96", "Resident MB")
            for count in (WARM, CONNECTIONS // 2, CONNECTIONS):
                row(count, f"{megabytes[count - 1]:.0f}")
            print(f"\n8 coils x 256 x 256, with {torch.get_num_threads()} threads")
            header("Preset", "Call (s)", "First image (s)", "Ratio")
            for preset in ("fast", "quality"):
                compare(port, preset, stream_of(256, 8, preset), repeats)
        finally:
            server.terminate()


if __name__ == "__main__":
    main()
