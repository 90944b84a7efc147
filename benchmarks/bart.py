"""BART as a peer, through its command line."""

import functools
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

from vamp_torch.io.formats.cfl import cfl_arrays
from vamp_torch.operators.fft import to_image, to_kspace


def run_bart(command: str, *inputs: np.ndarray, threads: int | None = None) -> tuple[np.ndarray, float]:
    """A command's output on arrays with BART's axes, and its seconds, without start-up if it tells."""
    if not shutil.which("bart"):
        raise SystemExit("BART is not on the path. Run `make bench-install`.")
    environment = os.environ | {"OMP_NUM_THREADS": str(threads or torch.get_num_threads())}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"array{index}") for index in range(len(inputs) + 1)]
        for path, array in zip(paths, inputs, strict=False):
            path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
            path.with_suffix(".cfl").write_bytes(array.astype(np.complex64).tobytes("F"))
        start = time.perf_counter()
        done = subprocess.run(
            ["bart", *command.split(), *paths], check=True, capture_output=True, env=environment
        )
        seconds = time.perf_counter() - start
        output = cfl_arrays(paths[-1])[""].whole()
    own = re.search(rb"Total Time: ([0-9.]+)", done.stdout + done.stderr)
    return output, float(own[1]) if own else seconds


def bart(command: str, *inputs: Tensor, threads: int | None = None) -> tuple[Tensor, float]:
    """As `run_bart`, from (coils, H, W) or (sets, coils, H, W) to (planes, H, W)."""
    arrays = (np.moveaxis(array.numpy(force=True).T, 0, 1)[:, :, None] for array in inputs)
    output, seconds = run_bart(command, *arrays, threads=threads)
    return torch.from_numpy(output.reshape(*output.shape[:2], -1, order="F")).permute(2, 0, 1), seconds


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
    views = image if maps is None else (maps.reshape(-1, *kspace.shape) * image[:, None]).sum(0)
    # Along an axis of odd length, BART's origin lies one pixel further on than ours.
    views = views.roll([-(size % 2) for size in kspace.shape[1:]], (1, 2))
    if maps is None:
        return views[0], seconds
    predicted = to_kspace(views)
    predicted *= (predicted.conj() * kspace).sum().sgn()  # BART's centred FFT can differ by a constant phase
    return to_image(torch.where(kspace != 0, kspace, predicted)).norm(dim=0), seconds


def espirit_maps(kspace: Tensor, centre: int, flags: str) -> Tensor:
    """(sets, coils, H, W). BART's usual kernel of 6 does not fit in a few central lines."""
    kernel = min(6, max(2, (centre + 1) // 2))
    return bart(f"ecalib -k{kernel} {flags}", kspace)[0].unflatten(0, (-1, len(kspace)))


def best_error(kspace: Tensor, centre: int, error: Callable[[Tensor], float]) -> float:
    """The least `error` of one slice, whose full centre is `centre` samples across.

    With the truth in hand, BART gets the best weight, and the best of one set of maps, cropped or not,
    and two sets.
    """

    @functools.cache
    def trial(choice: int, weight: float) -> float:
        return error(pics(kspace, candidates[choice], weight)[0].nan_to_num()[None])

    candidates: list[Tensor | None] = [None]
    if len(kspace) > 1:
        try:
            candidates = [espirit_maps(kspace, centre, flags) for flags in ("-m1 -c0", "-m1", "-m2")]
        except subprocess.CalledProcessError:
            return error(to_image(kspace).norm(dim=0)[None])
    choice = min(range(len(candidates)), key=lambda choice: trial(choice, 0.004))
    return best_weight(lambda weight: trial(choice, weight))[1]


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
