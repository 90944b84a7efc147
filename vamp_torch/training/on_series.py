"""Training the network for series inside the solver, on real series and on stills that are made to move."""

from typing import Any

from numpy.random import Generator
from torch import nn

from vamp_torch.denoisers.loading import TunedNetwork
from vamp_torch.denoisers.recurrent import RecurrentUNet
from vamp_torch.denoisers.series import SeriesUNet
from vamp_torch.errors import require
from vamp_torch.operators import Operator
from vamp_torch.simulation.synthesis import log_uniform
from vamp_torch.solvers import DDVAMPPlusPlus
from vamp_torch.training.base import UnguardedSolver
from vamp_torch.training.on_iterates import IterateTraining
from vamp_torch.training.random_series import random_series_problem


class SeriesTraining(IterateTraining):
    """An `IterateTraining` on simulated scans of one series at a time, as "series-unet" was trained.

    The batches must come from a `DenoiserDataModule`, whose `series` are the real ones among them.

    Args:
        network: "series-unet" from `load_denoiser`, or "unet", which is first given layers for frames. Save
            the module's `network`, which is then a new one.
        **options: Those of `DenoiserTraining`.
    """

    STAGE = "series"
    BATCH_SIZE, GROWS_ON_A_GPU = 1, False
    WINDOW = 5

    _random_problem = staticmethod(random_series_problem)  # type: ignore[assignment]

    def __init__(self, network: nn.Module, **options: Any) -> None:
        if isinstance(network, TunedNetwork) and type(network.network) is RecurrentUNet:
            shape: dict[str, Any] = network.network.architecture
            weights = network.network.state_dict()
            network, options = SeriesUNet(shape["widths"], shape["depth"]), options | {"fine_tuning": True}
            require("memory" not in shape, "`network`", "small-unet", '"unet" or "series-unet"')
            network.load_state_dict(weights, strict=False)
        super().__init__(network, **options)

    def _random_solver(self, rng: Generator, operator: Operator) -> DDVAMPPlusPlus:
        iterations = round(log_uniform(rng, 4.5, 15.4))
        return UnguardedSolver(
            self.network,
            iterations=iterations,
            switch=iterations - (1 if iterations < 9 else int(rng.integers(1, 4))),
            relaxation=rng.uniform(0.85, 1),
            first_sigma=log_uniform(rng, 30, 70) / 255,
            sigma=log_uniform(rng, 7, 14) / 255,
            least_sigma=log_uniform(rng, 5, 8) / 255,
            probe_interval=iterations,
            final_fit=True,
        )
