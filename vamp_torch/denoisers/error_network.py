"""The network that turns features of a reconstruction into each pixel's expected squared error."""

import json
from pathlib import Path
from typing import Any, Self

import safetensors
import safetensors.torch
from torch import Tensor

from vamp_torch.atomic import atomic_path
from vamp_torch.denoisers.channels import pad_to_multiple, to_full_resolution, to_half_resolution
from vamp_torch.denoisers.unet import UNetLayers

_WIDTHS = (32, 40, 48)


class ErrorNetwork(UNetLayers):
    """From (batch, features, H, W), of which the first is a rough log variance, to a better one."""

    def __init__(self, features: int, calibrated_for: list[dict[str, Any]]) -> None:
        super().__init__(_WIDTHS, 1, 4 * features, 4)
        self.features, self.calibrated_for = features, calibrated_for

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.head(to_half_resolution(pad_to_multiple(features / 4, self.multiple)))
        correction = to_full_resolution(self.tail(self.between_head_and_tail(hidden, int16=False)))
        return features[:, 0] + correction[:, 0, : features.shape[2], : features.shape[3]].float()

    def save(self, path: Path) -> None:
        tensors = {name: tensor.half().contiguous() for name, tensor in self.state_dict().items()}
        metadata = {"clues": str(self.features), "calibrated_for": json.dumps(self.calibrated_for)}
        with atomic_path(path) as staged:
            staged.write_bytes(safetensors.torch.save(tensors, metadata))

    @classmethod
    def load(cls, path: Path) -> Self:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata()
        network = cls(int(metadata["clues"]), json.loads(metadata["calibrated_for"]))
        network.load_state_dict(safetensors.torch.load_file(path))
        return network.float().eval().requires_grad_(False)
