"""Made denoisers/error.safetensors and then, with --series, denoisers/series-error.safetensors.

python train/error_map.py DATA OUTPUT [--series]

The held-out subjects give two fifths of the scans, and all that set the level. They are too few to fit to
alone, and the denoiser does hardly better on the others.
"""

import argparse
import tempfile
from pathlib import Path

import lightning
import torch
from common import HELD_OUT, TRAINER

from vamp_torch.denoisers.error_network import ErrorNetwork
from vamp_torch.denoisers.loading import shipped_path
from vamp_torch.engine.error_map import SHARED_FEATURES, method_of
from vamp_torch.io.paths import is_excluded
from vamp_torch.io.readers import find_files
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.settings import Settings
from vamp_torch.training.error_examples import PRESETS, Example, SolvedScans
from vamp_torch.training.material import Survey
from vamp_torch.training.on_errors import ErrorTraining
from vamp_torch.training.sources import list_files


def examples(run: argparse.Namespace, count: int, *, held_out: bool) -> list[Example]:
    stills, series = (
        [file for file in find_files(run.data / folder) if is_excluded(file, HELD_OUT) == held_out]
        for folder in ("train", "train-series")
    )
    with tempfile.TemporaryDirectory() as scratch:
        survey = Survey(list_files(stills, []), InputOptions(), Path(scratch), print, series=series)
        real = survey.real_series() if run.series else None
        return SolvedScans(survey.sources.slices, real, run.denoiser, int(held_out)).gathered(count)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--series", action="store_true", help="it starts from the shipped network for planes")
    parser.add_argument("--scans", type=int, help="the default is 2400, or 210 series")
    parser.add_argument("--steps", type=int, help="the default is 8000, or 800 for series")
    parser.add_argument("--denoiser", help="the default is the shipped one")
    run = parser.parse_args()
    scans, steps, covered = (210, 800, 2 / 3) if run.series else (2400, 8000, 0.8)
    unseen = examples(run, 2 * (run.scans or scans) // 5, held_out=True)
    seen = examples(run, 3 * (run.scans or scans) // 5, held_out=False)
    torch.manual_seed(0)
    methods = [method_of(Settings(denoiser=run.denoiser, preset=each), run.series) for each in PRESETS]
    network = ErrorNetwork(len(seen[0][0]), methods)
    if run.series:
        weights = ErrorNetwork.load(shipped_path("error")).state_dict()
        shared = weights["head.weight"][:, : 4 * SHARED_FEATURES]  # four pixels of each
        added = network.head.in_channels - shared.shape[1]
        weights["head.weight"] = torch.nn.functional.pad(shared, (0, 0, 0, 0, 0, added))
        network.load_state_dict(weights)
    split = len(unseen) // (2 if run.series else 4)
    module = ErrorTraining(network, unseen[split:] + seen, unseen[:split], covered)
    lightning.Trainer(max_steps=run.steps or steps, logger=False, enable_checkpointing=False, **TRAINER).fit(
        module
    )
    print(f"median miss on {split} other planes: {module.median_miss:.2f} dB")
    network.cpu().save(run.output)
