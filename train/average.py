"""Average the weights that a run started from and ended with, which cancels some of each one's noise.

python train/average.py START RUN_OUTPUT OUTPUT
"""

import sys
from pathlib import Path

import torch

from vamp_torch.denoisers.checkpoint import load_network, save_network
from vamp_torch.training.keeper import state_path

if __name__ == "__main__":
    start, run_output, output = map(Path, sys.argv[1:])
    network = load_network(start)
    last = torch.load(state_path(run_output), map_location="cpu", weights_only=True)["state_dict"]
    network.load_state_dict(
        {name: (first + last[f"network.{name}"]) / 2 for name, first in network.state_dict().items()}
    )
    save_network(network, output)
