"""Made denoisers/series-unet.safetensors: the shipped U-Net is given frames, and learns inside the solver.

python train/series.py DATA OUTPUT --steps N [--start-from CHECKPOINT]

DATA holds train/ and train-series/. The same command resumes from OUTPUT.run.
The shipped weights come from three runs, each starting from the one before:

1. 3,300 steps. The last 700 ran a second time, from a copy of that folder and with `--seed 1`, and
   `train/average.py` averaged the two results.
2. The first 600 of `--steps 2600 --learning-rate 4e-4 --seed 2`.
3. `--steps 1900 --learning-rate 4e-4 --seed 3`.
"""

import argparse
from pathlib import Path

import lightning
from common import HELD_OUT, TRAINER
from lightning.pytorch.callbacks import ModelCheckpoint

from vamp_torch import load_denoiser, save_denoiser
from vamp_torch.training import DenoiserDataModule, SeriesTraining

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--start-from", default="unet")
    parser.add_argument("--learning-rate", type=float, default=6e-4)
    parser.add_argument("--seed", type=int, default=0)
    run = parser.parse_args()
    module = SeriesTraining(load_denoiser(run.start_from), learning_rate=run.learning_rate)
    data = DenoiserDataModule(
        run.data / "train", series=run.data / "train-series", exclude=HELD_OUT, seed=run.seed
    )
    state = Path(f"{run.output}.run", "state.ckpt")
    saving = ModelCheckpoint(state.parent, state.stem, every_n_train_steps=50, enable_version_counter=False)
    trainer = lightning.Trainer(
        max_steps=run.steps, callbacks=saving, default_root_dir=state.parent, **TRAINER
    )
    trainer.fit(module, data, ckpt_path=state if state.exists() else None, weights_only=True)
    save_denoiser(module.network, run.output)
