"""The demo: undersample a real head scan, reconstruct it, and draw the result."""

import gzip
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from vamp_torch.engine.checks import flag_messages
from vamp_torch.engine.scans import solve_scan
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import InputError, ScanWarning
from vamp_torch.evaluation.figures import check_figure, save_figure, show_curves, show_image
from vamp_torch.evaluation.metrics import Scores, nmse_db, score
from vamp_torch.flags import planes_by_flag
from vamp_torch.operators.fft import to_image
from vamp_torch.scan import Scan
from vamp_torch.settings import Settings
from vamp_torch.simulation.scans import simulate

_SOFTWARE = "vamp-torch demo"
_ERROR_GAIN = 8


def head_slice() -> Tensor:
    """The 256 x 256 head scan among matplotlib's sample data, as a batch of one with a peak of 1."""
    with gzip.open(Path(matplotlib.get_data_path(), "sample_data", "s1045.ima.gz")) as file:
        pixels = np.frombuffer(file.read(), ">u2").reshape(1, 256, 256)
    return torch.tensor(pixels / pixels.max(), dtype=torch.float32)


def run_demo(picture: Path, settings: Settings, on_step: Callable[[int], None]) -> dict[str, Scores]:
    """Scores of the zero-filled image and the result. `on_step` is told the number of steps in all."""
    if picture.suffix.lower() != ".png":
        raise InputError(f"The demo draws a PNG picture. Give a name that ends in .png, not {picture}.")
    check_figure(picture, _SOFTWARE)
    scan, engine, curve = simulate(head_slice()), Engine(replace(settings, error_map=True)), []

    def watch(_: list[int], image: Tensor, _state: object) -> None:
        curve.append(nmse_db(image.cpu(), scan.image).item())
        on_step(engine.solver_of(None).iterations)

    solved, _ = solve_scan(engine, Scan(scan.kspace, scan.mask), watcher=watch, in_turn=True)
    for message in flag_messages(planes_by_flag(solved.flags.tolist()), settings.record()):
        warnings.warn(message, ScanWarning, 2)
    result, zero_filled = solved.image, to_image(scan.kspace)
    images = {"zero-filled": zero_filled, settings.solver_name: result}
    scores = {name: score(image.numpy(), scan.image.numpy()) for name, image in images.items()}

    figure = Figure(figsize=(18, 3.3), layout="constrained")
    truth_panel, *panels, error_panel, predicted_panel, curve_panel = figure.subplots(1, 4 + len(images))
    show_image(truth_panel, scan.image[0], "truth", 1)
    for panel, (name, image) in zip(panels, images.items(), strict=True):
        show_image(panel, image[0], f"{name}: {scores[name].median_nmse_db:.1f} dB", 1)
    show_image(
        error_panel, (result.abs() - scan.image.abs())[0], f"true error x {_ERROR_GAIN}", 1 / _ERROR_GAIN
    )
    show_image(
        predicted_panel, solved.arrays["error"][0], f"predicted error x {_ERROR_GAIN}", 1 / _ERROR_GAIN
    )
    show_curves(curve_panel, {settings.solver_name: curve}, "a quarter of the k-space lines")
    save_figure(figure, picture, software=_SOFTWARE)
    return scores
