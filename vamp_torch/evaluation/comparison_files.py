"""What `compare` writes: a table of scores and a figure, both or neither."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from vamp_torch.atomic import staged
from vamp_torch.errors import InputError
from vamp_torch.evaluation.comparison import Outcome, Picture
from vamp_torch.evaluation.figures import check_figure, save_figure, show_image
from vamp_torch.io.tables import check_table, checksum_path, write_table

TABLE, FIGURE = "scores.csv", "figure.png"
TITLES = (
    *("file", "pattern", "acceleration", "true_acceleration", "solver", "weight"),
    *("nmse", "psnr", "ssim", "seconds"),
)
_SOFTWARE = "vamp-torch compare"
_ERROR_GAIN = 5
_WHITE_PERCENTILE = 99.9  # a few hot pixels must not darken the rest
_PANEL_INCHES, _TITLE_INCHES = 2.8, 0.45


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written, or where either name is taken by an edited or foreign file."""
    if folder.suffix.lower() in (".csv", ".png") and not folder.is_dir():
        raise InputError(f"The output is a folder for {TABLE} and {FIGURE}, not {folder}. Give -o FOLDER.")
    check_table(folder / TABLE, TITLES)
    check_figure(folder / FIGURE, _SOFTWARE)


def write_comparison(
    folder: Path, outcomes: Mapping[str, Sequence[Outcome]], pictures: Sequence[Picture]
) -> None:
    """`outcomes` are by file, and the `pictures` belong to those of the first."""
    figure = _draw(*next(iter(outcomes.items())), pictures)
    rows = (_row(name, each) for name, of_file in outcomes.items() for each in of_file)
    check_folder(folder)  # again, since a study can take hours
    with staged([folder / TABLE, checksum_path(folder / TABLE), folder / FIGURE]) as staging:
        write_table(staging / TABLE, TITLES, rows)
        save_figure(figure, staging / FIGURE, software=_SOFTWARE)


def decibels(nmse: float) -> float:
    return 10 * math.log10(nmse) if nmse else -math.inf


def _row(name: str, outcome: Outcome) -> list[object]:
    sampling, scores = outcome.sampling, outcome.scores
    return [
        *(name, sampling.pattern, sampling.acceleration, round(outcome.true_acceleration, 3)),
        *(outcome.solver, outcome.weight, scores.nmse, scores.psnr, scores.ssim, round(outcome.seconds, 3)),
    ]


def _draw(name: str, outcomes: Sequence[Outcome], pictures: Sequence[Picture]) -> Figure:
    """Two rows for each sampling: the truth and the images, and below them the mask and the errors."""
    truth, aspect = pictures[0].truth, pictures[0].aspect
    samplings = len({each.sampling for each in outcomes})
    solvers, white = len(outcomes) // samplings, float(np.percentile(truth[truth > 0], _WHITE_PERCENTILE))
    height = _PANEL_INCHES * min(1.5, aspect * truth.shape[0] / truth.shape[1]) + _TITLE_INCHES
    figure = Figure(
        figsize=(_PANEL_INCHES * (1 + solvers), 2 * samplings * height + 0.3), layout="constrained"
    )
    # The usual font has few letters beyond Latin, and a dollar sign would start a formula.
    figure.suptitle(f"One slice of {ascii(name)[1:-1]}, with the whole scan's scores", parse_math=False)
    panels = figure.subplots(2 * samplings, 1 + solvers).reshape(samplings, 2, -1)
    for index, (outcome, picture) in enumerate(zip(outcomes, pictures, strict=True)):
        (above, below), column = panels[index // solvers], 1 + index % solvers
        if column == 1:
            sampling = outcome.sampling
            title = (
                f"{sampling.pattern}, R = {sampling.acceleration:g} (true {outcome.true_acceleration:.2f})"
            )
            show_image(above[0], torch.from_numpy(truth), "fully sampled", white, aspect)
            show_image(below[0], torch.tensor(picture.mask, dtype=torch.float32), title, 1)
        title = (
            f"{outcome.solver}\nNMSE {decibels(outcome.scores.nmse):.1f} dB, SSIM {outcome.scores.ssim:.3f}"
        )
        show_image(above[column], torch.from_numpy(picture.image), title, white, aspect)
        error = torch.from_numpy(picture.image - truth)
        show_image(below[column], error, f"error x {_ERROR_GAIN}", white / _ERROR_GAIN, aspect)
    return figure
