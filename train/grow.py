"""Make a recurrent U-Net with one more scale that starts out computing what a two-scale U-Net does.

python train/grow.py SMALL.safetensors GROWN.safetensors
"""

import sys
from pathlib import Path

import torch

from vamp_torch.denoisers.checkpoint import load_network, save_network
from vamp_torch.denoisers.recurrent import RecurrentUNet

torch.manual_seed(0)
small, grown = load_network(Path(sys.argv[1])).state_dict(), RecurrentUNet((64, 96, 160))
weights = grown.state_dict()
for name, tensor in small.items():
    if name == "head.weight":
        # Detail and brightness keep their weights. Those of the hints and the memory start at zero.
        weights[name][:, :8], weights[name][:, 16:20] = tensor[:, :8], tensor[:, 8:]
    else:
        name = name.replace("bottom.0", "encoders.1.0").replace("bottom.1", "decoders.1.0")
        weights[name][: len(tensor)] = tensor
weights["ups.1.weight"].zero_()
save_network(grown, Path(sys.argv[2]))
