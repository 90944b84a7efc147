"""BART as a peer, through its command line."""

import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from vamp_torch.operators.fft import to_image, to_kspace


def bart(command: str, *inputs: Tensor, threads: int | None = None) -> tuple[Tensor, float]:
    """A command's output on (coils, H, W) arrays, and its seconds, without start-up where it reports them."""
    if not shutil.which("bart"):
        raise SystemExit("BART is not on the path. Run `make bench-install`.")
    environment = os.environ | {"OMP_NUM_THREADS": str(threads or torch.get_num_threads())}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"array{index}") for index in range(len(inputs) + 1)]
        for path, array in zip(paths, inputs, strict=False):
            coils, height, width = array.shape
            path.with_suffix(".hdr").write_text(f"# Dimensions\n{height} {width} 1 {coils}\n")
            array.to(torch.complex64).mT.numpy().tofile(path.with_suffix(".cfl"))
        start = time.perf_counter()
        done = subprocess.run(
            ["bart", *command.split(), *paths], check=True, capture_output=True, env=environment
        )
        seconds = time.perf_counter() - start
        output = np.fromfile(paths[-1].with_suffix(".cfl"), np.complex64)
    own = re.search(rb"Total Time: ([0-9.]+)", done.stdout + done.stderr)
    return torch.from_numpy(output).view(-1, width, height).mT, float(own[1]) if own else seconds


def pics(
    kspace: Tensor,
    maps: Tensor | None,
    weight: float,
    *,
    real: bool = False,
    iterations: int = 100,
    threads: int | None = None,
) -> tuple[Tensor, float]:
    """The l1-wavelet image of one slice. Several coils give the root sum of squares, samples put back."""
    command = f"pics -S -i{iterations} -R W:3:0:{weight}" + " -c" * real
    image, seconds = bart(command, kspace, torch.ones_like(kspace) if maps is None else maps, threads=threads)
    # Along an axis of odd length, BART's origin lies one pixel further on than ours.
    views = (image if maps is None else maps * image).roll([-(size % 2) for size in kspace.shape[1:]], (1, 2))
    if maps is None:
        return views[0], seconds
    predicted = to_kspace(views)
    predicted *= (predicted.conj() * kspace).sum().sgn()  # BART's centred FFT can differ by a constant phase
    return to_image(torch.where(kspace != 0, kspace, predicted)).norm(dim=0), seconds


def best_weight(
    error: Callable[[float], float], start: float = 0.004, factor: float = 2.5
) -> tuple[float, float]:
    """Walk downhill from `start` on a geometric grid, and return the best weight with its error."""
    weight, best = start, error(start)
    for step in (factor, 1 / factor):
        while 1e-5 < weight * step < 10 and (trial := error(weight * step)) < best:
            weight, best = weight * step, trial
        if weight != start:
            break
    return weight, best
