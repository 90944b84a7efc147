"""Average checkpoints, or states that a run saved, which cancels some of each one's noise.

python train/average.py OUTPUT CHECKPOINT_OF_THE_SAME_SHAPE FILE...
"""

import sys
from pathlib import Path

import torch
from torch import Tensor

from vamp_torch.denoisers.checkpoint import load_network, save_network


def weights_in(path: Path) -> dict[str, Tensor]:
    if path.suffix != ".ckpt":
        return load_network(path).state_dict()
    state = torch.load(path, map_location="cpu", weights_only=True)["state_dict"]
    return {name.removeprefix("network."): weights for name, weights in state.items()}


if __name__ == "__main__":
    output, like, *files = map(Path, sys.argv[1:])
    network, sets = load_network(like), list(map(weights_in, files))
    network.load_state_dict(
        {name: torch.stack([each[name] for each in sets]).float().mean(0) for name in sets[0]}
    )
    save_network(network, output)
